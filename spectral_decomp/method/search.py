"""The extended method's search: add, drop, merge and split until no move pays."""

import numpy as np

from ..solvers.batch import AMPLITUDE, MAX_GROUP, MEAN, Fits, widened
from . import moves
from .bench import first_of_each
from .filters import matched_peaks
from .pieces import cut, cut_alike, join
from .pricing import Judge

MAX_PASSES = 20
MAX_MOVES = 60
_LEAST_BENEFIT = 0.3
# Shares of a price that a filter must promise for a fit to be tried.
_WORTH_ADDING, _WORTH_ADDING_ON_A_LINE = 0.65, 0.7


def search(judge: Judge, fits: Fits) -> Fits:
    """Refine one tidy fit to each spectrum."""
    return add_lines(judge, settle(judge, judge.bench.fit(fits)))


def add_lines(judge: Judge, fits: Fits) -> Fits:
    """Offer each fit the peaks of its residual, until it takes none."""
    bench, active, refused = judge.bench, np.arange(len(fits)), np.zeros(0, complex)
    for _ in range(MAX_PASSES):
        current = fits[active]
        alone = _WORTH_ADDING * (judge.tariff.alone - judge.relief[current.rows])
        peaks = matched_peaks(bench, current, alone, _WORTH_ADDING_ON_A_LINE * judge.tariff.blended)
        # A peak that is just as it was has been offered already. In a long spectrum, most are.
        marks = active[:, None] * bench.spectra.n_channels + peaks[..., MEAN] + 1j * peaks[..., AMPLITUDE]
        peaks[np.isin(marks, refused)], refused = np.nan, marks[np.isfinite(marks)]
        found = np.isfinite(peaks[..., MEAN]).any(axis=1) & ~bench.spectra.exhausted[current.rows]
        fits, active = offer(judge, fits, active[found], current[found].adding(peaks[found]))
        if not len(active):
            return fits
    return fits.stalling(active)


def offer(judge: Judge, fits: Fits, owners: np.ndarray, guesses: Fits) -> tuple[Fits, np.ndarray]:
    """Fit and settle one guess for each owner, and take every piece of it that is better.

    Also returns the fits that changed.
    """
    if not len(owners):
        return fits, owners
    current = fits[owners]
    parents, old, new = cut_alike(current, judge.bench.rough().fit(guesses))
    differs = np.flatnonzero(~same(old, new))
    new = settle(judge, new[differs], refit=False)
    better = judge.benefit(old[differs], new) > _LEAST_BENEFIT
    mixed = join(parents, old.updated(differs[better], new[better]), current)
    changed = np.unique(parents[differs[better]])
    refitted = judge.bench.fit(mixed[changed])
    # Pieces that each pay may together pass the limit on components, and lose one again.
    capped = np.flatnonzero(mixed.counts[changed] > judge.bench.rules.max_count)
    kept = np.ones(len(changed), bool)
    kept[capped] = judge.benefit(current[changed[capped]], refitted[capped]) > _LEAST_BENEFIT
    return fits.updated(owners[changed[kept]], refitted[kept]), owners[changed[kept]]


def settle(judge: Judge, fits: Fits, refit: bool = True) -> Fits:
    """Make the best move in each piece until none pays. `refit` then fits the changed ones whole."""
    parents, pieces = cut(fits)
    allowed = [moves.drop, moves.merge, *[moves.split] * judge.may_split]
    done_parents, done, changed = [], [], np.zeros(len(fits), bool)
    for _ in range(MAX_MOVES):
        # Each move refits its whole piece, so the work would grow as the cube of a crowded one.
        hopeless = (pieces.counts > MAX_GROUP) | judge.bench.spectra.exhausted[pieces.rows]
        pieces, movable = pieces.stalling(hopeless), np.flatnonzero(~hopeless)
        open_pieces = pieces[movable]
        proposals = [move(judge, open_pieces) for move in allowed]
        owners = movable[np.concatenate([owners for owners, _ in proposals])]
        if not len(owners):
            break
        candidates = judge.bench.rough().fit(Fits.chain([guesses for _, guesses in proposals]))
        benefit = judge.benefit(pieces[owners], candidates)
        best = first_of_each(owners, benefit > _LEAST_BENEFIT, -benefit)
        if not len(best):
            break
        unmoved = np.ones(len(pieces), bool)
        unmoved[owners[best]] = False
        done_parents.append(parents[unmoved])
        done.append(pieces[unmoved])
        moved = parents[owners[best]]
        changed[moved] = True
        source, pieces = cut(candidates[best])
        parents = moved[source]
    else:
        pieces = pieces.stalling(np.arange(len(pieces)))
    fits = join(np.concatenate([*done_parents, parents]), Fits.chain([*done, pieces]), fits)
    index = np.flatnonzero(changed & refit)
    return fits.updated(index, judge.bench.fit(fits[index]).stalling(fits.stalled[index]))


def same(old: Fits, new: Fits) -> np.ndarray:
    """Whether two tidy fits have the same components, to well within any error."""
    slots = max(old.components.shape[1], new.components.shape[1])
    one, other = widened(old.components, slots), widened(new.components, slots)
    apart = (abs(one - other) > 0.03 * one[..., [0, 2, 2]]).reshape(len(old), 3 * slots)
    return (old.counts == new.counts) & ~apart.any(axis=1)
