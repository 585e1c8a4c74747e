"""Standing waves: narrow peaks in the mean power spectrum of a sample's residuals."""

import math

import numpy as np
from scipy import fft, ndimage

_MOST_WAVES = 3
_OVERSAMPLING = 8  # So that a period is known to a sixteenth of a cycle across the band.
_SURROUNDINGS = 12  # Cycles across the band, each way, which give the level that a peak stands on.
_LEAST_RISE, _SURE = 1.0, 6.0  # Over that level: as a share of it, and in standard deviations.


def standing_waves(residual: np.ndarray, n_terms: int, independent: float) -> np.ndarray:
    """A sine and a cosine for each wave that is too short for `n_terms` polynomials to follow."""
    n_channels = residual.shape[1]
    # The mean power at any frequency follows from the mean autocorrelation.
    coarse = (abs(fft.rfft(residual.astype(np.float32), 2 * n_channels)) ** 2).mean(axis=0)
    lags = fft.irfft(coarse)[:n_channels]
    power = 2 * fft.rfft(lags, _OVERSAMPLING * n_channels).real - lags[0]
    level = ndimage.median_filter(coarse, 4 * _SURROUNDINGS + 1, mode="mirror")
    cycles = np.arange(len(power)) / _OVERSAMPLING
    rise = power / np.maximum(np.interp(cycles, np.arange(len(level)) / 2, level), 1e-30) - 1
    tops = (
        (power == ndimage.maximum_filter1d(power, 4 * _OVERSAMPLING + 1))
        & (cycles > n_terms / 3)
        & (cycles < n_channels / 2 - 1)
    )
    tops = np.flatnonzero(tops & (rise > max(_LEAST_RISE, _SURE / math.sqrt(independent))))
    phases = (
        2
        * np.pi
        * cycles[tops[np.argsort(-rise[tops])[:_MOST_WAVES]], None]
        * np.arange(n_channels)
        / n_channels
    )
    return math.sqrt(2) * np.vstack([np.sin(phases), np.cos(phases)])
