"""The extended method's search: add, drop, merge and split until no move pays."""

import numpy as np

from ...fitting.batch import AMPLITUDE, MAX_GROUP, MEAN, Fits, no_components, same
from ...fitting.problem import first_of_each
from . import moves
from .chi2 import delta_chi2
from .filters import matched_peaks
from .objective import Objective
from .pieces import cut, cut_alike, join

MAX_PASSES = 20  # This and the next two are bounds on work.
MAX_MOVES = 60
_MOST_IDLE = 2
_LEAST_GAIN = 0.3  # In chi-square: three times what a rough fit leaves.
_UNCHANGED = 0.3  # Of amplitude and sigma.
_HOPEFUL = 1.0  # Of the least penalty.
# Shares of a penalty that a filter must promise for a fit to be tried.
_WORTH_ADDING, _WORTH_ADDING_ON_A_LINE = 0.65, 0.7


def search(objective: Objective, fits: Fits) -> Fits:
    """Refine one tidy fit to each spectrum."""
    return add_lines(objective, settle(objective, objective.problem.fit(fits)))


def add_lines(objective: Objective, fits: Fits) -> Fits:
    """Offer each fit the peaks of its residual, until it takes none."""
    problem, active, refused = objective.problem, np.arange(len(fits)), np.zeros(0, complex)
    most, idle = fits.counts, np.zeros(len(fits), int)
    for _ in range(MAX_PASSES):
        current = fits[active]
        alone = _WORTH_ADDING * (objective.levels.alone - objective.discount[current.rows])
        peaks = matched_peaks(
            *problem.plain(current), alone, _WORTH_ADDING_ON_A_LINE * objective.levels.blended
        )
        # A peak that is just as it was has been offered already. In a long spectrum, most are.
        marks = active[:, None] * problem.spectra.n_channels + peaks[..., MEAN] + 1j * peaks[..., AMPLITUDE]
        peaks[np.isin(marks, refused)], refused = np.nan, marks[np.isfinite(marks)]
        found = np.isfinite(peaks[..., MEAN]).any(axis=1) & ~problem.spectra.exhausted[current.rows]
        fits, active = offer(objective, fits, active[found], current[found].adding(peaks[found]))
        # Fits of one size can take each other's place for ever, since each pair is judged on its own scale.
        idle[active] += fits.counts[active] <= most[active]
        most, active = np.maximum(most, fits.counts), active[idle[active] < _MOST_IDLE]
        if not len(active):
            return fits
    return fits.stalling(active)


def offer(objective: Objective, fits: Fits, owners: np.ndarray, guesses: Fits) -> tuple[Fits, np.ndarray]:
    """Fit and settle one guess for each owner, and take every piece of it that is better.

    Also returns the fits that changed.
    """
    if not len(owners):
        return fits, owners
    current = fits[owners]
    parents, old, new = cut_alike(objective.problem.spectra, current, objective.problem.rough().fit(guesses))
    differs = np.flatnonzero(~same(old, new))
    differs = differs[_may_pay(objective, old[differs], new[differs])]
    if not len(differs):
        return fits, owners[:0]
    new = settle(objective, new[differs], refit=False, tried=old[differs].components)
    better = objective.gain(old[differs], new) > _LEAST_GAIN
    mixed = join(parents, old.updated(differs[better], new[better]), current)
    changed = np.unique(parents[differs[better]])
    refitted = objective.problem.fit(mixed[changed])
    # Pieces that each pay may together pass the limit on components, and lose one again.
    kept = mixed.counts[changed] <= objective.problem.rules.max_count
    if not kept.all():
        kept[~kept] = objective.gain(current[changed[~kept]], refitted[~kept]) > _LEAST_GAIN
    return fits.updated(owners[changed[kept]], refitted[kept]), owners[changed[kept]]


def _may_pay(objective: Objective, old: Fits, new: Fits) -> np.ndarray:
    """Whether pieces are worth settling. If all they add fits little better, no part of it will."""
    if not len(old):
        return np.zeros(0, bool)
    before, after = (objective.penalties(fits) for fits in (old, new))
    cheapest = np.where(after > 0, after, np.inf).min(axis=1)
    excess = after.cumsum(axis=1)[:, -1] - before.cumsum(axis=1)[:, -1]
    return delta_chi2(objective.problem, old, new) > np.minimum(_HOPEFUL * cheapest, excess)


def settle(objective: Objective, fits: Fits, refit: bool = True, tried: np.ndarray | None = None) -> Fits:
    """Make the best move in each piece until none pays. `refit` then fits the changed ones whole.

    No move is made on a component that is as it was when its moves failed, or as one of each fit's `tried`.
    """
    parents, pieces = cut(objective.problem.spectra, fits)
    tried = no_components(len(pieces), 3) if tried is None else tried[parents]
    allowed = [moves.drop, moves.merge, *[moves.split] * (objective.expected is None)]
    done_parents, done, changed = [], [], np.zeros(len(fits), bool)
    for _ in range(MAX_MOVES):
        # Each move refits its whole piece, so the work would grow as the cube of a crowded one.
        hopeless = (pieces.counts > MAX_GROUP) | objective.problem.spectra.exhausted[pieces.rows]
        pieces, untried = pieces.stalling(hopeless), ~_among(pieces.components, tried) & ~hopeless[:, None]
        owners, slots, guesses = zip(*(move(objective, pieces, untried) for move in allowed), strict=True)
        owners, slots = np.concatenate(owners), np.concatenate(slots)
        if not len(owners):
            break
        candidates = objective.problem.rough().fit(Fits.chain(guesses))
        gain = objective.gain(pieces[owners], candidates)
        best = first_of_each(owners, gain > _LEAST_GAIN, -gain)
        if not len(best):
            break
        unmoved = np.ones(len(pieces), bool)
        unmoved[owners[best]] = False
        done_parents.append(parents[unmoved])
        done.append(pieces[unmoved])
        moved, tried = parents[owners[best]], pieces.components.copy()
        changed[moved], tried[owners[gain > 0], slots[gain > 0]] = True, np.nan
        source, pieces = cut(objective.problem.spectra, candidates[best])
        parents, tried = moved[source], tried[owners[best][source]]
    else:
        pieces = pieces.stalling(np.arange(len(pieces)))
    if not changed.any() and not pieces.stalled.any():
        return fits
    fits = join(np.concatenate([*done_parents, parents]), Fits.chain([*done, pieces]), fits)
    index = np.flatnonzero(changed & refit)
    return fits.updated(index, objective.problem.fit(fits[index]).stalling(fits.stalled[index]))


def _among(components: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A (fit, slot) mask of the components that have their like among a fit's others."""
    one, other = components[:, :, None, :3], others[:, None, :, :3]
    return (abs(one - other) < _UNCHANGED * one[..., [0, 2, 2]]).all(axis=3).any(axis=2)
