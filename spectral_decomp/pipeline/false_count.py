"""Count the false components of a seeded sample of spectra."""

from dataclasses import replace

import numpy as np

from ..execution.tiles import seeded_sample
from ..fitting.batch import Fits
from ..fitting.patch import Patch
from ..fitting.problem import Problem
from ..likeness import Likeness
from .call import Plan

_SAMPLE = 2000  # Spectra. At one false component in a hundred, they give the number to a quarter.


def sample_for_counting(fitted: np.ndarray, plan: Plan) -> np.ndarray:
    return seeded_sample(fitted, _SAMPLE, plan.settings.random_seed)


def false_counts(
    plan: Plan,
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
    problem = replace(problem, spectra=problem.spectra[rows])
    own = Fits.whole(problem.spectra, fits.components[rows])
    return plan.recipe.count_false(problem, own, patch, rows if pixels is None else pixels[rows], likeness)
