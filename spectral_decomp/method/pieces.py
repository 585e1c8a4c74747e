"""Cut fits into pieces that do not overlap, so that each can be refined alone and at once."""

import math

import numpy as np

from ..solvers.batch import AMPLITUDE, Fits, no_components, pack, tidy
from ..solvers.jit import kernel
from ..solvers.profile import count_present
from .shapes import within

_NEGLIGIBLE = 0.03  # A piece ends where its wings fall to this share of the noise.


def cut(fits: Fits) -> tuple[np.ndarray, Fits]:
    """The pieces of tidy fits, and the fit that each came from. Their windows meet in the gaps."""
    most = int(fits.counts.sum())
    table = np.empty((most, 5), np.int64)
    table = table[
        : _find_pieces(fits.components, fits.windows, np.empty(fits.components.shape[1] + 1), table)
    ]
    parents, sizes = table[:, 0].copy(), table[:, 2]
    components = no_components(len(table), max(1, sizes.max(initial=0)))
    _copy_pieces(fits.components, table, components)
    return parents, Fits(fits.rows[parents], components, table[:, 3:].copy(), fits.stalled[parents])


def cut_alike(one: Fits, other: Fits) -> tuple[np.ndarray, Fits, Fits]:
    """Cut two fits of the same spectra at the gaps that they share."""
    parents, both = cut(one.holding(tidy(one.adding(other.components).components)))
    low, high = np.where(both.windows == one.windows[parents], [-np.inf, np.inf], both.windows).T

    def part(fits: Fits) -> Fits:
        components = fits.components[parents]
        components[~within(components, low, high)] = np.nan
        return Fits(both.rows, tidy(components), both.windows, fits.stalled[parents])

    return parents, part(one), part(other)


def join(parents: np.ndarray, pieces: Fits, whole: Fits) -> Fits:
    """Put pieces back together, as fits to the spectra and windows of `whole`."""
    order = np.argsort(parents, kind="stable")
    components = pieces.components[order]
    piece, slot = np.nonzero(np.isfinite(components[..., AMPLITUDE]))
    joined = tidy(pack(parents[order][piece], components[piece, slot], len(whole)))
    return Fits(whole.rows, joined, whole.windows, np.bincount(parents, pieces.stalled, len(whole)) > 0)


@kernel
def _find_pieces(components: np.ndarray, windows: np.ndarray, starts: np.ndarray, table: np.ndarray) -> int:
    """Rows of (fit, first slot, count, low, high)."""
    n_pieces = 0
    for fit in range(len(components)):
        values = components[fit]
        count = count_present(values)
        starts[count] = np.inf
        for slot in range(count - 1, -1, -1):
            sigmas = math.sqrt(2 * math.log(max(values[slot, 0] / _NEGLIGIBLE, 30.0)))
            starts[slot] = min(starts[slot + 1], values[slot, 1] - sigmas * values[slot, 2] - 1)
        first, low, end = 0, windows[fit, 0], -np.inf
        for slot in range(count):
            sigmas = math.sqrt(2 * math.log(max(values[slot, 0] / _NEGLIGIBLE, 30.0)))
            end = max(end, values[slot, 1] + sigmas * values[slot, 2] + 1)
            high = int(min(max((end + starts[slot + 1]) / 2 + 1, low), windows[fit, 1]))
            if slot == count - 1 or (end < starts[slot + 1] and low < high < windows[fit, 1]):
                row = table[n_pieces]
                row[0], row[1], row[2], row[3], row[4] = fit, first, slot + 1 - first, low, high
                n_pieces, first, low = n_pieces + 1, slot + 1, high
    return n_pieces


@kernel
def _copy_pieces(components: np.ndarray, table: np.ndarray, pieces: np.ndarray) -> None:
    for piece in range(len(table)):
        for slot in range(table[piece, 2]):
            for parameter in range(3):
                pieces[piece, slot, parameter] = components[
                    table[piece, 0], table[piece, 1] + slot, parameter
                ]
