"""Errors that include the neighbours' own, and flags where a fit truly disagrees with them."""

import numpy as np

from ...fitting.batch import AMPLITUDE, Fits
from ...fitting.patch import Patch
from ...fitting.problem import Problem
from ...flags import Flag, bit
from ...likeness import Likeness
from ..gausspyplus.measure import measure
from ..recipe import Measured
from . import moves
from .neighbours import expected_at
from .objective import Objective
from .penalties import penalty_levels, strength
from .pieces import cut

_UNANIMOUS, _ALONE = 0.8, 0.1  # Supports: all neighbours but one, and none.
_UNMISSABLE = 3.0  # Times the threshold: noise hides such a line once in ten thousand times.
_MARGIN = 0.5  # In chi-square: the solver's tolerance must not decide a flag.


def review(
    problem: Problem, fits: Fits, patch: Patch, pixels: np.ndarray, likeness: Likeness, coherent: np.ndarray
) -> Measured:
    """`coherent` says which of these fits the neighbours have shaped."""
    if not likeness.share:
        return measure(problem, fits)
    expected = expected_at(problem, patch, pixels, likeness)
    slots, support, _ = expected.match(fits)
    priors = expected.priors(fits) * (coherent & expected.informs)[:, None, None]
    measured = measure(
        problem, fits, priors, np.nan_to_num(expected.doubt[np.arange(len(fits))[:, None], slots])
    )
    if coherent.any():
        measured.flags[...] |= bit(Flag.FROM_NEIGHBOURS, needs_neighbours(problem, fits) & coherent[:, None])
    least = _UNMISSABLE * penalty_levels(problem).alone
    missing = ((expected.missing(slots) > _UNANIMOUS) & (strength(problem, expected.lines) > least)).sum(
        axis=1
    )
    surplus = (
        (support < _ALONE) & (strength(problem, fits.components) > least) & (expected.trust[:, None] >= 1)
    )
    odd_count = (missing != surplus.sum(axis=1)) & problem.settings.flag_ncomps
    measured.quality["flags"] |= bit(Flag.NCOMPS, odd_count) | bit(Flag.CENTROID, missing > 0)
    return measured


def needs_neighbours(problem: Problem, fits: Fits) -> np.ndarray:
    """A (fit, slot) mask of the components that their own spectrum would not keep."""
    objective, (_, pieces), rough = (
        Objective.alone(problem, fits),
        cut(problem.spectra, fits),
        problem.rough(),
    )
    owners, slots = moves.doubtful(objective, pieces)
    doubted, index = np.unique(owners, return_inverse=True)
    unpaid = np.zeros(pieces.components.shape[:2], bool)
    unpaid[owners, slots] = (
        objective.gain(rough.solve(pieces[doubted])[index], rough.solve(pieces[owners].without(slots)))
        > _MARGIN
    )
    mask = np.isfinite(fits.components[..., AMPLITUDE])
    mask[mask] = unpaid[np.isfinite(pieces.components[..., AMPLITUDE])]
    return mask
