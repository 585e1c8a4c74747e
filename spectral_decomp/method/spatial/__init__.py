"""Refitting with the help of neighbours. A round reads only the previous round's fits."""
