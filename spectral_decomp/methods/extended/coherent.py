"""The coherent fit: in rounds, each pixel lowers the objective, given what its neighbours predict.

A pixel's own data hold it back from its neighbours, which damps the rounds.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ...fitting.batch import AMPLITUDE, Fits, same
from ...fitting.patch import Loader, Patch, Update
from ...likeness import Likeness
from ...settings import Settings
from ..recipe import Rounds
from .learning import learn
from .neighbours import MAJORITY, expected_at
from .objective import Objective
from .search import offer, settle
from .smoothed import offsets_of, start_from_smoothed

ROUNDS = 6  # By then under 3% of pixels still change their count, and twelve give the same scores.
WORTH_TRYING = 0.2  # The support from which a missing line is offered: two neighbours of eight.


def refit(rounds: Rounds, phases: Sequence[int]) -> list[str]:
    """Phase 1 starts from the smoothed cube, and phase 2 follows the neighbours."""
    rounds.sweep("fitting each alone", _refit_alone, 0)
    likeness = rounds.likeness = rounds.likeness or learn(rounds)
    rounds.coherent = True
    rounds.shaped = bool(phases and likeness.share)
    if 1 in phases and likeness.share:
        rounds.sweep(
            "smoothing",
            functools.partial(start_from_smoothed, likeness=likeness),
            int(offsets_of(likeness).max()),
        )
    if phases and likeness.share:  # Phase 1 alone needs one round too: the errors are for such a fit.
        step = functools.partial(follow_neighbours, likeness=likeness)
        rounds.iterate(
            "following neighbours", step, likeness.stride, likeness.stride, ROUNDS if 2 in phases else 1
        )
    return [f"phase {phase}" for phase in (1, 2) if phase in phases]


def _refit_alone(patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings) -> Update:
    """Bring fits in line with this call's settings, and take back what neighbours did to them before."""
    problem = load(pixels)
    return Update(
        pixels, problem.fit(Fits.whole(problem.spectra, patch.components[pixels])), patch.quality[pixels]
    )


def follow_neighbours(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, likeness: Likeness
) -> Update:
    """One round: refit each pixel under its prior, then offer it its neighbours' fit, and their lines."""
    problem = load(pixels)
    old, expected = (
        Fits.whole(problem.spectra, patch.components[pixels]),
        expected_at(problem, patch, pixels, likeness),
    )
    objective = Objective.alone(problem, old).beside(expected)
    fits = settle(objective, objective.problem.fit(old))
    slots, support, _ = expected.match(fits)
    odd = np.isfinite(fits.components[..., AMPLITUDE]) & (support < MAJORITY)
    owners = np.flatnonzero((expected.missing(slots) >= MAJORITY).any(axis=1) | odd.any(axis=1))
    theirs = np.where(expected.support[owners, :, None] >= MAJORITY, expected.lines[owners], np.nan)
    fits, _ = offer(objective, fits, owners, fits[owners].holding(theirs))
    fits = add_missing(objective, fits, expected.missing(expected.match(fits)[0]))
    return Update(pixels, fits, patch.quality[pixels], ~same(old, fits))


def add_missing(objective: Objective, fits: Fits, support: np.ndarray) -> Fits:
    """Offer whole fits the expected lines that have enough of this support."""
    assert objective.expected is not None
    owners = np.flatnonzero((support >= WORTH_TRYING).any(axis=1))
    lines = np.where(support[owners, :, None] >= WORTH_TRYING, objective.expected.lines[owners], np.nan)
    return offer(objective, fits, owners, fits[owners].adding(lines))[0]
