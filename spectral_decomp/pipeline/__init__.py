"""One function for each stage: a cube goes in, and a result comes out."""
