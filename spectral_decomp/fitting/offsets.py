"""Recognise spectra whose baseline is not at zero."""

import math

import numpy as np

from ..jit import kernel
from ..numerics import ZERO, span
from ..profiles.base import Profile
from .batch import SIGMA, Fits, Spectra
from .model import fill_residual
from .noise_model import SLOW_CORRELATION, NoiseModel

_SEGMENTS = 24
_SEGMENT_SIGMA = np.array(10.0)
_LEAST_OFFSET = 0.25  # In units of the noise.


def baseline_offset(spectra: Spectra, fits: Fits, model: NoiseModel) -> np.ndarray:
    """Which spectra, less their lines, lie off zero: mostly, or below it at an end.

    A component as wide as the band is no line here: it is how a fit absorbs an offset.
    """
    lines = fits.without(fits.components[..., SIGMA] > spectra.n_channels / 3.5).components
    sums, counts = np.empty((2, len(fits), min(_SEGMENTS, spectra.n_channels // 3)))
    _sum_segments(
        spectra.profile, spectra.data, spectra.weight, lines, np.empty(spectra.n_channels), sums, counts
    )
    # Slow ripples count as noise in the fit, but here they are what is sought.
    slow = NoiseModel(model.channel_noise, SLOW_CORRELATION).variance_factor(_SEGMENT_SIGMA)
    spread = math.sqrt(max(model.variance_factor(_SEGMENT_SIGMA) - model.slow_share * slow, 0.1))
    with np.errstate(all="ignore"):
        means = np.sort(sums / counts, axis=1)
        middle = means[np.arange(len(means)), np.isfinite(means).sum(axis=1) // 2]
        off = abs(middle) > np.maximum(_LEAST_OFFSET, 5.5 * spread / np.sqrt(counts.sum(axis=1)))
        for end in (slice(3), slice(-3, None)):
            count = counts[:, end].sum(axis=1)
            off |= sums[:, end].sum(axis=1) / count < -np.maximum(
                2 * _LEAST_OFFSET, 4.5 * spread / np.sqrt(count)
            )
    return off | (2 * np.count_nonzero(spectra.spikes, axis=1) > spectra.n_channels)


@kernel
def _sum_segments(
    profile: Profile,
    data: np.ndarray,
    weights: np.ndarray,
    lines: np.ndarray,
    residual: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
) -> None:
    size, segments = data.shape[1], sums.shape[1]
    for row in range(len(data)):
        weight = weights[row]
        fill_residual(profile, residual, data[row], weight, lines[row], ZERO, size)
        for segment in range(segments):
            total, count = 0.0, 0
            for channel in span(segment * size // segments, (segment + 1) * size // segments):
                total, count = total + residual[channel], count + (weight[channel] > 0)
            sums[row, segment], counts[row, segment] = total, count
