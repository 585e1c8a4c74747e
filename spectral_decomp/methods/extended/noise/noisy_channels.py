"""Each channel's noise over a typical one's.

Two measures must agree on it: the depth of the negative values, which emission cannot raise, and the
roughness, which absorption and baselines do not. Where lines hide the negative values, they are fitted first.
"""

import math

import numpy as np

from ....constants import MAD_PER_SIGMA
from ....fitting.noise_model import NoiseModel
from ..constants import AGREEMENT, CLIP, FADED, FAR_HIGHER, FEW_SPECTRA, FITTED_SPECTRA, SIGNIFICANT
from ..trial_fit import trial_fit
from .sample import thinned


def noisy_channels(standard: np.ndarray, independent: float) -> np.ndarray:
    """From (spectrum, channel) values on one scale, of which so many spectra are independent."""
    return _agreed(_depth(standard), _roughness(standard, independent), independent)


def noisy_channels_under_lines(standard: np.ndarray, independent: float, model: NoiseModel) -> np.ndarray:
    """The same for levelled values in units of their rms. Lines that hide rough channels are fitted."""
    depth = _depth(standard)
    rough = _roughness(standard, independent)
    gain = _agreed(depth, rough, independent)
    is_hidden = np.isnan(depth) & (rough > 1 + 2 * AGREEMENT + SIGNIFICANT / math.sqrt(independent))
    some = thinned(standard, FITTED_SPECTRA)
    # Under too low a noise its peaks are fitted too, so it is approached from below.
    for _ in range(4 if is_hidden.any() else 0):
        before = gain
        residual = trial_fit(some, NoiseModel(gain, model.channel_correlation)).residual
        gain = _agreed(
            np.where(rough > 1 + 2 * AGREEMENT, np.fmax(depth, _depth(residual)), depth), rough, independent
        )
        if np.mean(gain[is_hidden] / before[is_hidden]) < 1 + AGREEMENT:
            break
    return gain


def faded_ends(values: np.ndarray) -> np.ndarray:
    """The band's first or last channel, if it is far quieter than any other, as regridding can leave it."""
    sizes = _typical_size(values)
    known = np.flatnonzero(np.isfinite(sizes))
    faded = np.zeros(len(sizes), bool)
    if len(known) > 2:
        faded[known[[0, -1]]] = FADED * sizes[known[[0, -1]]] < sizes[known[1:-1]].min()
    return faded


def _roughness(standard: np.ndarray, independent: float) -> np.ndarray:
    """Each channel's, over that of the quieter ones."""
    rough = np.pad(_typical_size(np.diff(standard, 2)), 1, mode="edge")
    known = rough[rough > 0]
    if not len(known):
        return rough
    quiet = known[known <= np.quantile(known, 0.25) * (1 + AGREEMENT + SIGNIFICANT / math.sqrt(independent))]
    # One noisy channel among quiet ones has only 0.8 of its excess in a second difference.
    return 1 + (rough / np.median(quiet) - 1) / 0.8


def _depth(standard: np.ndarray) -> np.ndarray:
    """The size of each channel's negative values, or NaN if they are too few."""
    is_negative = standard < 0
    is_seen = 3 * np.count_nonzero(is_negative, axis=0) > 2 * np.count_nonzero(standard > 0, axis=0)
    return np.where(is_seen, _typical_size(np.where(is_negative, standard, np.nan)), np.nan)


def _agreed(depth: np.ndarray, rough: np.ndarray, independent: float) -> np.ndarray:
    """1, unless both differ from it significantly in a run of channels."""
    known = np.isfinite(depth + rough)
    quiet = known & (rough < 1 + AGREEMENT)
    if quiet.sum() < 4:
        return np.ones(len(depth))
    depth = depth / np.median(depth[quiet])
    level = np.clip(1, np.minimum(depth, rough), np.maximum(depth, rough))
    # Emission lowers the depth and raises the roughness, so where both show the noise their mean is better.
    level = np.where((depth > FAR_HIGHER) & (2 * depth > rough), (level + rough) / 2, level)
    # The cube root of a variance is nearly normal (Wilson & Hilferty 1931).
    values = 1.5 * level[known] ** (2 / 3)
    # Neighbouring channels' estimates share their data, so compare those a few apart.
    scatter = np.median(abs(values[3:] - values[:-3])) / MAD_PER_SIGMA / math.sqrt(2)
    least = (SIGNIFICANT + 0.5) * max(scatter, 1 / math.sqrt(independent))
    steps, lengths = _staircase(values, least**2)
    typical = np.quantile(np.repeat(steps, lengths), 0.5, method="lower")
    is_typical = abs(steps - typical) < np.maximum(AGREEMENT * typical / 1.5, least / np.sqrt(lengths))
    gain = np.repeat(np.where(is_typical, 1, steps / typical) ** 1.5, lengths)
    # Under a line, the noise is at least that on either side of it.
    return np.interp(np.arange(len(known)), np.flatnonzero(known), gain)


def _staircase(values: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The heights and lengths of its steps: runs are joined while that adds less than `penalty`."""
    sums = values
    lengths = np.ones(len(values), int)
    while len(sums) > 1:
        costs = np.diff(sums / lengths) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])
        beside = np.concatenate([[np.inf], costs, [np.inf]])
        joined = (costs < penalty) & (costs < beside[:-2]) & (costs <= beside[2:])
        if not joined.any():
            break
        starts = np.flatnonzero(np.append(True, ~joined))
        sums = np.add.reduceat(sums, starts)
        lengths = np.add.reduceat(lengths, starts)
    return sums / lengths, lengths


def _typical_size(sizes: np.ndarray) -> np.ndarray:
    """The clipped rms of each column, ignoring NaN. Unlike a quantile, it is smooth for rounded data."""
    squares = sizes * sizes
    level = np.full(sizes.shape[1], np.inf)
    for _ in range(3):
        kept = squares <= (CLIP - 1) ** 2 * level
        count = np.count_nonzero(kept, axis=0)
        level = np.sum(squares, axis=0, where=kept) / np.maximum(count, 1)
    return np.where((count >= FEW_SPECTRA / 2) & (level > 0), np.sqrt(level), np.nan)
