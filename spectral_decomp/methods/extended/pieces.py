"""Cut fits into pieces that do not overlap, so that each can be refined alone and at once."""

import math
from dataclasses import replace

import numpy as np

from ...fitting.baselines import projections
from ...fitting.batch import AMPLITUDE, MEAN, Fits, Spectra, pack, tidy
from ...fitting.model import count_present
from ...jit import kernel

_NEGLIGIBLE = 0.03  # A piece ends where its wings fall to this share of the noise.


def cut(spectra: Spectra, fits: Fits) -> tuple[np.ndarray, Fits]:
    """The pieces of tidy fits, and the fit that each came from. Their windows meet in the gaps."""
    parents, windows = _windows(spectra, fits)
    return parents, _beside_the_rest(spectra, _parts(fits, parents, windows), parents)


def cut_alike(spectra: Spectra, one: Fits, other: Fits) -> tuple[np.ndarray, Fits, Fits]:
    """Cut two tidy fits of the same spectra at the gaps that they share."""
    parents, windows = _windows(spectra, one.holding(tidy(one.adding(other.components).components)))
    old = _beside_the_rest(spectra, _parts(one, parents, windows), parents)
    return parents, old, replace(_parts(other, parents, windows), outside=old.outside)


def _beside_the_rest(spectra: Spectra, pieces: Fits, parents: np.ndarray) -> Fits:
    """Tell each piece how the others of its fit pull on the baseline."""
    if not spectra.n_modes:
        return pieces
    own = projections(spectra, pieces)
    totals = np.column_stack([np.bincount(parents, column) for column in own.T])
    return replace(pieces, outside=pieces.outside + totals[parents] - own)


def _windows(spectra: Spectra, fits: Fits) -> tuple[np.ndarray, np.ndarray]:
    table = np.empty((int(fits.counts.sum()), 3), np.int64)
    count = _find_gaps(
        fits.components,
        fits.windows,
        *spectra.profile.extent(),
        np.empty((2, fits.components.shape[1] + 1)),
        table,
    )
    return table[:count, 0].copy(), table[:count, 1:].copy()


def _parts(fits: Fits, parents: np.ndarray, windows: np.ndarray) -> Fits:
    """Deal each fit's components to its windows. The outer two take those beyond them."""
    owners, slots = np.nonzero(np.isfinite(fits.components[..., AMPLITUDE]))
    flat, width = fits.components[owners, slots], int(fits.windows.max(initial=0))
    channels = np.clip(flat[:, MEAN], fits.windows[owners, 0], fits.windows[owners, 1] - 1).astype(np.int64)
    pieces = np.searchsorted(parents * width + windows[:, 0], owners * width + channels, "right") - 1
    return Fits(
        fits.rows[parents],
        pack(pieces, flat, len(parents)),
        windows,
        fits.stalled[parents],
        fits.outside[parents],
    )


def join(parents: np.ndarray, pieces: Fits, whole: Fits) -> Fits:
    """Put pieces back together, as fits to the spectra and windows of `whole`."""
    order = np.argsort(parents, kind="stable")
    components = pieces.components[order]
    piece, slot = np.nonzero(np.isfinite(components[..., AMPLITUDE]))
    joined = tidy(pack(parents[order][piece], components[piece, slot], len(whole)))
    return Fits(
        whole.rows, joined, whole.windows, np.bincount(parents, pieces.stalled, len(whole)) > 0, whole.outside
    )


@kernel
def _find_gaps(
    components: np.ndarray,
    windows: np.ndarray,
    before: float,
    after: float,
    scratch: np.ndarray,
    table: np.ndarray,
) -> int:
    """Fill rows of (fit, low, high), and return their number."""
    starts, reaches, n_pieces = scratch[0], scratch[1], 0
    for fit in range(len(components)):
        values = components[fit]
        count = count_present(values)
        starts[count] = np.inf
        for slot in range(count - 1, -1, -1):
            reaches[slot] = 1 + values[slot, 2] * math.sqrt(
                2 * math.log(max(values[slot, 0] / _NEGLIGIBLE, 30.0))
            )
            starts[slot] = min(starts[slot + 1], values[slot, 1] + before - reaches[slot])
        low, end = windows[fit, 0], -np.inf
        for slot in range(count):
            end = max(end, values[slot, 1] + after + reaches[slot])
            high = int(min(max((end + starts[slot + 1]) / 2 + 1, low), windows[fit, 1]))
            if slot == count - 1 or (end < starts[slot + 1] and low < high < windows[fit, 1]):
                table[n_pieces, 0], table[n_pieces, 1], table[n_pieces, 2] = fit, low, high
                n_pieces, low = n_pieces + 1, high
    return n_pieces
