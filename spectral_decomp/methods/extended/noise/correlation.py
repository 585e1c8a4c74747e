"""The noise's correlation between channels and between pixels, from a sample of spectra."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ....fitting.noise_model import MAX_LAG, MAX_STRIDE, SLOW_CORRELATION, NoiseModel
from .robust_noise import robust_noise

_LOOSER_MASK = 1.25  # Masking peaks of the noise itself would bias its correlation.
LEAST_SPECTRA = 24  # For any statistic taken across the sample.
_LEAST_PIXEL_PAIRS = 2000  # Signs then give a correlation to 0.035.
_MOST_ATTEMPTS = 6


def differences(values: np.ndarray, order: int) -> np.ndarray:
    """Along the last axis, scaled so that white noise keeps its rms."""
    return np.diff(values, order) / math.sqrt(math.comb(2 * order, order))


def across_sky(blocks: list[np.ndarray], passes: int = 1) -> np.ndarray:
    """Spectra of second differences in x and y: the same noise along the band, and far less of the sky."""
    rough = [
        np.diff(np.diff(block, 2 * passes, axis=0), 2 * passes, axis=1).reshape(-1, block.shape[2])
        for block in blocks
    ]
    spectra = np.concatenate(rough)
    return spectra[np.isfinite(spectra).any(axis=1)]


def over_roughness(values: np.ndarray) -> np.ndarray:
    """The spectra that have any, each divided by it."""
    roughness = robust_noise(values, np.ones(1), 1.0).roughness
    return values[roughness > 0] / roughness[roughness > 0, None]


def measure_channels(values: np.ndarray, model: NoiseModel) -> NoiseModel:
    """Add the correlation between channels. `values` have been divided by each channel's relative noise."""
    roughness = robust_noise(values, np.ones(1), 1.0).roughness
    values, roughness = values[roughness > 0], roughness[roughness > 0]
    if not len(values):
        return model
    typical = float(np.median(roughness))
    # The line-free channels depend on the correlation. Start from a generous guess at it.
    correlation, ratio = np.array([1.0, 0.5]), _generous_ratio(values)
    least = typical * min(1.0, 20 / values.shape[1])  # A few channels say little about their own roughness.
    for attempt in range(_MOST_ATTEMPTS):
        before = ratio
        estimates = robust_noise(values, correlation, _LOOSER_MASK * ratio, least)
        usable = estimates.roughness > 0
        # Dividing each spectrum by its own roughness would bias the ratio, so only noisy ones are damped.
        scale = np.maximum(estimates.roughness[usable], 1.5 * typical)
        scaled = values[usable] / scale[:, None]
        free = estimates.free[usable]
        enough = free.sum() > 0.1 * np.isfinite(scaled).sum()
        correlation, ratio = channel_correlation(
            np.where(free if enough else _gentle(scaled), scaled, np.nan)
        )
        if attempt and ratio < 1.02 * before:
            break
    return replace(model, channel_correlation=correlation, rms_per_roughness=ratio)


def with_slow_noise(scaled: np.ndarray, model: NoiseModel) -> NoiseModel:
    """Add what varies too slowly for differences to see: sidelobes, and ripples that no baseline takes.

    Unlike emission or absorption, they widen both the positive and the negative values.
    """
    correlation, ratio = model.channel_correlation, model.rms_per_roughness
    sides = [side[side > 0] for side in (scaled, -scaled)]
    count = min(map(len, sides))
    if len(scaled) < LEAST_SPECTRA or count < 0.3 * sum(map(len, sides)):
        return model
    total = min(float(np.median(side)) for side in sides) / 0.6745
    if total < ratio * (1.2 + 5 * np.sqrt((2 * correlation @ correlation - 1) / count)):
        return model
    share = 1 - (ratio / total) ** 2
    mixed = (1 - share) * np.pad(correlation, (0, MAX_LAG - len(correlation))) + share * SLOW_CORRELATION
    return replace(model, channel_correlation=mixed, rms_per_roughness=total, slow_share=share)


def _gentle(scaled: np.ndarray) -> np.ndarray:
    """The channels away from the strong curvature of bright lines, for bands with none that are free."""
    lag = min(3, (scaled.shape[1] - 1) // 2)
    curvature = np.pad(abs(_curvature(scaled, lag)), [(0, 0), (lag, lag)], "edge")
    known = curvature[np.isfinite(curvature)]
    strong = curvature > 5 * np.median(known) if len(known) else np.zeros(scaled.shape, bool)
    return ~ndimage.maximum_filter1d(strong, 4 * lag + 1, axis=1)


def _generous_ratio(values: np.ndarray) -> float:
    some = values[:: max(1, len(values) // 100)]
    rough, smooth = np.diff(some, 3) / np.sqrt(20), _curvature(some, min(3, (values.shape[1] - 1) // 2))
    rough, smooth = (abs(part[np.isfinite(part)]) for part in (rough, smooth))
    if not len(rough) or not len(smooth) or np.median(rough) == 0:
        return 1.0
    return float(np.clip(np.median(smooth) / np.median(rough), 1, 100))


def _curvature(values: np.ndarray, lag: int) -> np.ndarray:
    return (values[:, 2 * lag :] - 2 * values[:, lag:-lag] + values[:, : -2 * lag]) / np.sqrt(6)


def _mean_square(values: np.ndarray) -> tuple[float, int]:
    count = values.size - int(np.count_nonzero(np.isnan(values)))
    return (float(np.fmax(values * values, 0).sum()) / count if count else np.nan), count


def channel_correlation(scaled: np.ndarray) -> tuple[np.ndarray, float]:
    """The noise's autocorrelation from lag 0, and its rms over its roughness.

    Second differences at a lag k have the variance 6 - 8 rho(k) + 2 rho(2k). They ignore offsets and
    slopes, and faint lines add only k**4. So the variance rises until the correlation has died out.
    """
    variances: list[float] = []
    for lag in range(1, min(MAX_LAG, (scaled.shape[1] - 1) // 2) + 1):
        variance, count = _mean_square(_curvature(scaled, lag))
        if count < 50 or not variance > 0:
            break
        if variances:
            rise = variance - variances[-1]
            level = abs(rise) < variance * (0.012 + 3.5 / np.sqrt(count))
            # Noise that is smooth also rises ever faster at first, but by far more than lines add.
            lines = len(variances) > 1 and abs(variances[-1] - variances[-2]) < rise < 0.25 * variance
            if lines:
                variances.pop()
            if level or lines:
                break
        variances.append(variance)
    if len(variances) < 2:
        return np.ones(1), 1.0
    correlation = np.zeros(2 * len(variances))
    for lag in range(len(variances) - 1, 0, -1):
        correlation[lag] = 0.75 * (1 - variances[lag - 1] / variances[-1]) + correlation[2 * lag] / 4
    correlation[0] = 1
    roughness, count = _mean_square(np.diff(scaled, 3) / np.sqrt(20))
    ratio = np.sqrt(variances[-1] / roughness) if count and roughness > 0 else 1.0
    return np.clip(correlation[: len(variances)], -0.5, 1), float(ratio)


def pixel_correlation(blocks: list[np.ndarray], beam_fwhm: float | None, order: int = 3) -> np.ndarray:
    """The noise's correlation between pixels, from (y, x, channel) blocks, or else from the beam.

    It is measured on the signs of high differences, which neither lines nor uneven noise affect.
    """
    signs = [np.nan_to_num(np.sign(np.diff(block[..., :200], order))).astype(np.int8) for block in blocks]
    correlation = [1.0]
    for lag in range(1, MAX_STRIDE + 1):
        along_axes = (sign_correlation(signs, lag, axis) for axis in (0, 1))
        measured = [value for value, pairs in along_axes if pairs >= _LEAST_PIXEL_PAIRS]
        if not measured:
            # Continue as a Gaussian: through the last point, or as wide as the beam.
            last = 0.5 ** (4 / beam_fwhm**2) if beam_fwhm else 0.0
            correlation.append(last ** (lag**2) if lag == 1 else correlation[-1] ** ((lag / (lag - 1)) ** 2))
        else:
            correlation.append(max(*measured, 0.0))
        if correlation[-1] < 0.1:
            break
    return np.array(correlation)


def sign_correlation(signs: list[np.ndarray], lag: int, axis: int) -> tuple[float, int]:
    """The correlation of normal values, from their signs (0 if unknown), and the pairs behind it."""
    products = [block[lag:] * block[:-lag] for block in (block.swapaxes(0, axis) for block in signs)]
    pairs = sum(int(np.count_nonzero(product)) for product in products)
    return float(np.sin(np.pi / 2 * sum(int(product.sum()) for product in products) / max(pairs, 1))), pairs
