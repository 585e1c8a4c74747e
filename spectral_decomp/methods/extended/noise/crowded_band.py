"""Noise in a band so short that a line roughens most of it, in most of the spectra."""

from dataclasses import replace

import numpy as np
from scipy import special

from ....fitting.noise_model import NoiseModel
from .correlation import LEAST_SPECTRA, sign_correlation
from .robust_noise import noise_of

_LEAST_PAIRS = 100  # Signs then give a correlation to 0.16.


def with_quiet_channels(values: np.ndarray, model: NoiseModel) -> NoiseModel:
    """If a sample's channels without emission show less noise than was estimated, measure it there."""
    if len(values) < LEAST_SPECTRA:
        return model
    standard = _in_noise_units(values, model)
    count = np.isfinite(standard).sum(axis=0)
    quiet = (count >= LEAST_SPECTRA) & (abs((standard < 0).sum(axis=0) - count / 2) <= 0.17 * count)
    sizes = abs(standard[:, quiet])
    sizes = sizes[sizes > 0]
    if not len(sizes) or np.median(sizes) / 0.6745 > 0.85 - 3 / np.sqrt(len(sizes)):
        return model
    correlation = _correlation_of(np.where(quiet, np.nan_to_num(np.sign(standard)), 0))
    # Third differences have the variance 20 - 30 rho(1) + 12 rho(2) - 2 rho(3).
    roughness = np.sqrt(max(np.pad(correlation, (0, 3))[:4] @ [1, -1.5, 0.6, -0.1], 0.05))
    return replace(
        model,
        channel_correlation=correlation,
        rms_per_roughness=1 / roughness,
        slow_share=0.0,
        quiet_channels=np.flatnonzero(quiet),
    )


def too_few_negatives(standard: np.ndarray) -> bool:
    """Whether a sample dips below zero far less often than its estimated noise would make it."""
    standard = standard[np.isfinite(standard)]
    expected = special.ndtr(-abs(standard)).sum()
    return bool(expected > max(20, 0.1 * len(standard)) and (standard < 0).sum() < 0.3 * expected)


def _in_noise_units(values: np.ndarray, model: NoiseModel) -> np.ndarray:
    values = values / model.channel_noise
    return values / noise_of(values, model)[0][:, None]


def _correlation_of(signs: np.ndarray) -> np.ndarray:
    correlation = [1.0]
    for lag in range(1, 4):
        value, pairs = sign_correlation([signs], lag, axis=1)
        if pairs < _LEAST_PAIRS or value < np.sin(np.pi / 2 * 2.5 / np.sqrt(pairs)):  # 2.5 deviations.
            break
        correlation.append(value)
    return np.array(correlation)
