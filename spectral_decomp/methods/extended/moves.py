"""The moves of the extended search: drop, merge and split. Each proposes for tidy pieces."""

from typing import NamedTuple

import numpy as np

from ...fitting.batch import AMPLITUDE, MEAN, SIGMA, Fits
from ...profiles.base import started
from .filters import distortion
from .objective import Objective
from .penalties import strength

# Two components in place of one, as (amplitude, shift, width) in units of the old one's.
_LEFT_TAIL, _RIGHT_TAIL = [[0.95, 0.25, 0.8], [0.35, -1.3, 0.7]], [[0.95, -0.25, 0.8], [0.35, 1.3, 0.7]]
_EVEN, _CORE_AND_WINGS = [[0.75, -0.7, 0.7], [0.75, 0.7, 0.7]], [[0.6, 0.0, 0.6], [0.45, 0.0, 1.5]]
_SPLITS = np.array([[_LEFT_TAIL, _RIGHT_TAIL], [_EVEN, _CORE_AND_WINGS]])
# The share of a split's penalty that the residual must already show: less in a blend, whose other
# members have absorbed some of it.
_WORTH_SPLITTING = {"alone": 0.5, "blended": 0.2}
_SURELY_PAYS = 2.0


class Proposal(NamedTuple):
    """Guesses, each in place of some neighbouring components of one piece."""

    owners: np.ndarray
    slots: np.ndarray  # The first of those components.
    guesses: Fits


def drop(objective: Objective, pieces: Fits, untried: np.ndarray) -> Proposal:
    """Leave out each component that may not pay."""
    owners, slots = doubtful(objective, pieces)
    owners, slots = owners[untried[owners, slots]], slots[untried[owners, slots]]
    return Proposal(owners, slots, pieces[owners].without(slots))


def _at_stake(objective: Objective, pieces: Fits) -> np.ndarray | float:
    """The most that leaving out each component can save."""
    return objective.levels.alone if objective.expected is None else objective.penalties(pieces)


def doubtful(objective: Objective, pieces: Fits) -> tuple[np.ndarray, np.ndarray]:
    """The pieces and slots of all components but those that clearly pay."""
    doubt = (
        1
        + (objective.problem.settings.error_floor * np.fmax.reduce(pieces.components[..., AMPLITUDE], axis=1))
        ** 2
    )
    margin = np.where(pieces.counts > 1, 10 * doubt, _SURELY_PAYS)[:, None]
    weights = objective.problem.spectra.weight
    centres = np.nan_to_num(pieces.components[..., MEAN]).round().astype(int).clip(0, weights.shape[1] - 1)
    # At a blank or noisy channel, or at the band's edge, a component is weaker than it looks.
    seen = weights[pieces.rows[:, None], centres] ** 2 * np.where(centres % (weights.shape[1] - 1), 1, 0)
    weak = strength(objective.problem, pieces.components) * seen < margin * _at_stake(objective, pieces)
    owners, slots = np.nonzero(weak | (pieces.components[..., SIGMA] < 1))
    return owners, slots


def merge(objective: Objective, pieces: Fits, untried: np.ndarray) -> Proposal:
    """Replace each overlapping pair of neighbours by one component with their area, centre and spread."""
    left, right = pieces.components[:, :-1], pieces.components[:, 1:]
    close = right[..., MEAN] - left[..., MEAN] < 2.2 * (left[..., SIGMA] + right[..., SIGMA])
    close &= untried[:, :-1] | untried[:, 1:]
    if objective.expected is not None and close.any():  # A pair that the neighbours have too saves little.
        dear = objective.penalties(pieces) > objective.levels.blended
        close &= dear[:, :-1] | dear[:, 1:]
    owners, slots = np.nonzero(close)
    amplitude, mean, sigma = np.stack([left[owners, slots], right[owners, slots]]).transpose(2, 0, 1)[:3]
    areas = amplitude * sigma
    area = areas.sum(axis=0)
    centre = (areas * mean).sum(axis=0) / area
    spread = np.sqrt((areas * (sigma**2 + (mean - centre) ** 2)).sum(axis=0) / area)
    merged = pieces[owners].without(slots)
    merged.components[np.arange(len(owners)), slots + 1, :3] = np.column_stack(
        [area / spread, centre, spread]
    )
    return Proposal(owners, slots, merged)


def split(objective: Objective, pieces: Fits, untried: np.ndarray) -> Proposal:
    """Split each component whose shape the residual disputes, in the two ways that it points to."""
    problem = objective.problem
    share = np.where(pieces.counts > 1, _WORTH_SPLITTING["blended"], _WORTH_SPLITTING["alone"])[:, None]
    # The distortions vary about twice as fast as the component itself.
    noise = problem.noise.variance_factor(pieces.components[..., SIGMA] / 2.5)
    scores = distortion(*problem.plain(pieces))
    disputed = scores[..., 0] ** 2 + scores[..., 1] ** 2 > share * objective.levels.blended * noise
    owners, slots = np.nonzero(disputed & untried & (pieces.counts < problem.rules.max_count)[:, None])
    old = pieces.components[owners, slots, :3][:, None, None]
    pairs = _SPLITS[[0, 1], (scores[owners, slots] > 0).astype(int)] * old[
        ..., [AMPLITUDE, SIGMA, SIGMA]
    ] + old * [0, 1, 0]
    owners, slots = np.repeat(owners, 2), np.repeat(slots, 2)
    halves = started(problem.spectra.profile, pairs.reshape(-1, 2, 3))
    return Proposal(owners, slots, pieces[owners].without(slots).adding(halves))
