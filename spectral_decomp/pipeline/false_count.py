"""Count the false components of a seeded sample of spectra."""

import numpy as np

from ..fitting.batch import Fits
from ..fitting.patch import Patch
from ..fitting.problem import Problem
from ..methods.likeness import Likeness
from .call import Call


def false_counts(
    call: Call,
    problem: Problem,
    fits: Fits,
    chosen: np.ndarray,
    patch: Patch | None = None,
    pixels: np.ndarray | None = None,
    likeness: Likeness | None = None,
) -> np.ndarray:
    """For the `chosen` ones among one fit to each spectrum."""
    rows = np.flatnonzero(chosen)
    if not len(rows):
        return rows
    problem = problem.subset(rows)
    own = Fits.whole(problem.spectra, fits.components[rows])
    return call.recipe.count_false(problem, own, patch, rows if pixels is None else pixels[rows], likeness)
