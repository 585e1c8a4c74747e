"""The extended method's search: add, drop, merge and split until no move pays."""

import numpy as np

from ...fitting.batch import AMPLITUDE, MAX_GROUP, MEAN, Fits, same
from ...fitting.problem import first_of_each
from . import moves
from .filters import matched_peaks
from .objective import Objective
from .pieces import cut, cut_alike, join

MAX_PASSES = 20
MAX_MOVES = 60
_LEAST_GAIN = 0.3
# Shares of a penalty that a filter must promise for a fit to be tried.
_WORTH_ADDING, _WORTH_ADDING_ON_A_LINE = 0.65, 0.7


def search(objective: Objective, fits: Fits) -> Fits:
    """Refine one tidy fit to each spectrum."""
    return add_lines(objective, settle(objective, objective.problem.fit(fits)))


def add_lines(objective: Objective, fits: Fits) -> Fits:
    """Offer each fit the peaks of its residual, until it takes none."""
    problem, active, refused = objective.problem, np.arange(len(fits)), np.zeros(0, complex)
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
    new = settle(objective, new[differs], refit=False)
    better = objective.gain(old[differs], new) > _LEAST_GAIN
    mixed = join(parents, old.updated(differs[better], new[better]), current)
    changed = np.unique(parents[differs[better]])
    refitted = objective.problem.fit(mixed[changed])
    # Pieces that each pay may together pass the limit on components, and lose one again.
    capped = np.flatnonzero(mixed.counts[changed] > objective.problem.rules.max_count)
    kept = np.ones(len(changed), bool)
    kept[capped] = objective.gain(current[changed[capped]], refitted[capped]) > _LEAST_GAIN
    return fits.updated(owners[changed[kept]], refitted[kept]), owners[changed[kept]]


def settle(objective: Objective, fits: Fits, refit: bool = True) -> Fits:
    """Make the best move in each piece until none pays. `refit` then fits the changed ones whole."""
    parents, pieces = cut(objective.problem.spectra, fits)
    allowed = [moves.drop, moves.merge, *[moves.split] * (objective.expected is None)]
    done_parents, done, changed = [], [], np.zeros(len(fits), bool)
    for _ in range(MAX_MOVES):
        # Each move refits its whole piece, so the work would grow as the cube of a crowded one.
        hopeless = (pieces.counts > MAX_GROUP) | objective.problem.spectra.exhausted[pieces.rows]
        pieces, movable = pieces.stalling(hopeless), np.flatnonzero(~hopeless)
        open_pieces = pieces[movable]
        proposals = [move(objective, open_pieces) for move in allowed]
        owners = movable[np.concatenate([owners for owners, _ in proposals])]
        if not len(owners):
            break
        candidates = objective.problem.rough().fit(Fits.chain([guesses for _, guesses in proposals]))
        gain = objective.gain(pieces[owners], candidates)
        best = first_of_each(owners, gain > _LEAST_GAIN, -gain)
        if not len(best):
            break
        unmoved = np.ones(len(pieces), bool)
        unmoved[owners[best]] = False
        done_parents.append(parents[unmoved])
        done.append(pieces[unmoved])
        moved = parents[owners[best]]
        changed[moved] = True
        source, pieces = cut(objective.problem.spectra, candidates[best])
        parents = moved[source]
    else:
        pieces = pieces.stalling(np.arange(len(pieces)))
    fits = join(np.concatenate([*done_parents, parents]), Fits.chain([*done, pieces]), fits)
    index = np.flatnonzero(changed & refit)
    return fits.updated(index, objective.problem.fit(fits[index]).stalling(fits.stalled[index]))
