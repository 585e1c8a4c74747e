"""Share the precision of the rms between pixels."""

import math

import numpy as np
from scipy import ndimage, special

from ..constants import CLIP
from .rms import median_unbiased


def pool_with_neighbours(rms: np.ndarray, freedom: np.ndarray, stride: int) -> tuple[np.ndarray, float]:
    """Draw each pixel's rms towards its neighbours', as far as the map's real scatter allows.

    Returns the map, and the typical number of independent channels behind it.
    """
    known = np.isfinite(rms)
    if known.sum() < 9:
        return rms, float(np.median(freedom[known])) if known.any() else math.inf
    freedom = np.maximum(freedom, 1)
    variance = 0.5 / freedom
    own = np.log(median_unbiased(rms, freedom))
    local = _local_median(own, stride)
    deviation = own - local
    typical = float(np.median(variance[known]))
    # The 80th percentile, since each pixel is itself among those whose median is taken.
    real = max(float(np.quantile(abs(deviation[known]), 0.8) / special.ndtri(0.9)) ** 2 - typical, 0.0)
    # The cube root of a variance is nearly normal, where its logarithm has a long low tail.
    score = 1.5 * np.expm1(deviation / 1.5) / np.sqrt(real + variance)
    kept = np.where(abs(score) > CLIP, 1.0, real / (real + variance))
    left = typical * (real + typical / 12) / (real + typical)
    return np.exp(local + kept * deviation), 0.5 / left


def _local_median(image: np.ndarray, stride: int) -> np.ndarray:
    """The median of 5 by 5 pixels, `stride` apart, ignoring NaN."""
    reach = 2 * stride
    padded = np.pad(image, reach, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (2 * reach + 1,) * 2)[..., ::stride, ::stride]
    result = np.empty(image.shape)
    for row, line in enumerate(windows):
        near = line.reshape(len(line), -1)
        result[row], count = _row_medians(near)
        # Noise climbs towards a map's edge, where all neighbours lie inward. Opposite pairs see no slope.
        edge = np.flatnonzero(count < near.shape[1])
        paired, n_paired = _row_medians(near[edge] + near[edge, ::-1])
        result[row, edge] = np.fmax(result[row, edge], np.where(n_paired >= 3, paired / 2, np.nan))
    if stride == 1:
        return result
    # Each of the interleaved grids has medians of its own, which would show as a pattern.
    known = np.isfinite(image)
    sums, counts = (ndimage.uniform_filter(np.where(known, part, 0), stride | 1) for part in (result, 1.0))
    return sums / np.where(known, counts, np.nan)


def _row_medians(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ordered, count, rows = np.sort(values, axis=1), np.isfinite(values).sum(axis=1), np.arange(len(values))
    return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2, count
