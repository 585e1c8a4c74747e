"""Each channel's noise over a typical one's, from two measures that no line can raise.

Beside lines, it shows both in the negative values, which emission cannot deepen, and in the
roughness, which absorption does not raise. Under a line, it is what is rough both along the
spectrum and across the sky.
"""

import math

import numpy as np
from scipy import ndimage

from .correlation import LEAST_SPECTRA, differences

_LEAST_VALUES = 8
_SYMMETRIC = 0.4  # The share of negative values from which a channel counts as free of emission.
_LEAST_CHANGE = 0.12  # In the logarithm. Less changes no error by more than its own uncertainty.
_SURE = 4.5  # Standard deviations: one band in a hundred has such a channel by chance.
_HIGH_ORDER = 6  # Its differences of a line of sigma 2 are a thousandth of the peak.


def noisy_channels(scaled: np.ndarray, across_sky: np.ndarray) -> np.ndarray:
    """1 unless a channel differs significantly. Both samples are in units of each spectrum's roughness."""
    n_channels = scaled.shape[1]
    if len(scaled) < LEAST_SPECTRA or n_channels <= _HIGH_ORDER:
        return np.ones(n_channels)
    depth, count = _typical_size(np.where(scaled < 0, -scaled, np.nan))
    rough = _roughness(scaled, 2)
    if np.isfinite(rough).sum() < _LEAST_VALUES:
        return np.ones(n_channels)
    smooth = ndimage.median_filter(np.fmin(rough, np.inf), 9, mode="mirror")
    quiet = np.isfinite(rough) & (
        smooth <= 1.2 * np.quantile(smooth[np.isfinite(rough)], 0.25, method="lower")
    )
    known, level = (count >= _LEAST_VALUES) & np.isfinite(rough), np.full(n_channels, np.nan)
    symmetric = known & quiet & (count >= _SYMMETRIC * np.isfinite(scaled).sum(axis=0))
    if symmetric.sum() >= _LEAST_VALUES / 2:
        # One noisy channel among quiet ones has only 0.8 of its excess in a second difference.
        both = depth / np.median(depth[symmetric]), 1.4 * rough / np.median(rough[quiet]) - 0.4
        level[known] = np.clip(1, np.fmin(*both), np.fmax(*both))[known]
    if len(across_sky) >= LEAST_SPECTRA:
        measures = (
            rough,
            _roughness(scaled, _HIGH_ORDER),
            _roughness(across_sky, 0),
            _roughness(across_sky, _HIGH_ORDER),
        )
        sizes = np.array([size / _median_of(size[quiet]) for size in measures])
        level = np.fmax(level, np.clip(1, sizes.min(axis=0), sizes.max(axis=0)))  # All must agree.
    known = level > 0
    if known.sum() < _LEAST_VALUES:
        return np.ones(n_channels)
    values = np.log(level[known])
    # Neighbouring channels' estimates share their data, so compare those a few apart.
    scatter = max(1.48 * np.median(abs(values[3:] - values[:-3])) / math.sqrt(2), 1 / math.sqrt(len(scaled)))
    steps, lengths = _steps(values, (_SURE * scatter) ** 2)
    steps -= np.quantile(np.repeat(steps, lengths), 0.5, method="lower")
    steps[abs(steps) < np.maximum(_LEAST_CHANGE, _SURE * scatter / np.sqrt(lengths))] = 0
    gain = np.ones(n_channels)
    gain[known] = np.exp(np.repeat(steps, lengths))
    return gain


def _roughness(sample: np.ndarray, order: int) -> np.ndarray:
    return np.pad(_typical_size(abs(differences(sample, order)))[0], order // 2, mode="edge")


def _steps(values: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
    """The heights and lengths of a staircase: runs are joined while that adds less than `penalty`."""
    sums, lengths = values, np.ones(len(values), int)
    while len(sums) > 1:
        costs = np.diff(sums / lengths) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])
        beside = np.pad(costs, 1, constant_values=np.inf)
        joined = (costs < penalty) & (costs < beside[:-2]) & (costs <= beside[2:])
        if not joined.any():
            break
        starts = np.flatnonzero(np.append(True, ~joined))
        sums, lengths = np.add.reduceat(sums, starts), np.add.reduceat(lengths, starts)
    return sums / lengths, lengths


def _typical_size(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 80th percentile of each column, ignoring NaN, and the number of its values."""
    ordered, count = np.sort(sizes.T.astype(np.float32, order="C"), axis=1), np.isfinite(sizes).sum(axis=0)
    size = ordered[np.arange(len(ordered)), (0.8 * count).astype(int)].astype(float)
    return np.where(size > 0, size, np.nan), count


def _median_of(values: np.ndarray) -> float:
    return float(np.median(known)) if len(known := values[np.isfinite(values)]) else np.nan
