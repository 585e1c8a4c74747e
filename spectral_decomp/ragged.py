"""Lists of lists, kept flat."""

import numpy as np


def ragged_index(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The indices of runs that begin at `starts`, one run after another."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
