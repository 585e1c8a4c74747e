"""The default method's noise estimator: the steps that make the noise model, and each spectrum's rms."""

from dataclasses import replace

import numpy as np

from ....exceptions import warn
from ....fitting.baselines import combined
from ....fitting.noise_model import FREE_BASELINE, NoiseModel, whitened_modes
from ....settings import Settings
from ...recipe import NoiseEstimator, Sample
from ..baseline.first_estimate import first_estimate, polynomials
from ..baseline.modes import learned_modes
from . import correlation
from .crowded_band import too_few_negatives, with_quiet_channels
from .filled_band import with_filled_band
from .noisy_channels import noisy_channels
from .robust_noise import noise_of, pool_with_neighbours, robust_noise
from .tails import with_tails


def _describe(sample: Sample, model: NoiseModel, settings: Settings) -> NoiseModel:
    n_channels = len(model.channel_noise)
    if isinstance(settings.baseline, int):
        model = replace(model, baseline_modes=FREE_BASELINE * polynomials(n_channels, settings.baseline + 1))
    if sample.clipped:
        return replace(model, pixel_correlation=correlation.pixel_correlation([], sample.beam_fwhm))
    if not sample.channels_given:
        scaled = map(correlation.over_roughness, (sample.values, correlation.across_sky(sample.blocks)))
        model = replace(model, channel_noise=model.channel_noise * noisy_channels(*scaled))
    values, blocks = (
        sample.values / model.channel_noise,
        [block / model.channel_noise for block in sample.blocks],
    )
    model = with_quiet_channels(sample.values, correlation.measure_channels(values, model))
    if not len(model.quiet_channels):
        model = with_filled_band(values, blocks, model)
    pixels = correlation.pixel_correlation(blocks, sample.beam_fwhm, model.difference_order)
    model = replace(model, pixel_correlation=pixels)
    if settings.baseline == "auto":
        rms = [
            noise_of(block.reshape(-1, n_channels), model)[0].reshape(*block.shape[:2], 1) for block in blocks
        ]
        model = replace(
            model,
            baseline_modes=learned_modes(
                [block / level for block, level in zip(sample.blocks, rms, strict=True)], model
            ),
        )
    level = levelled(sample.values, model) / model.channel_noise
    if model.difference_order == 3 and not len(model.quiet_channels):
        roughness = robust_noise(level, model.channel_correlation, model.rms_per_roughness).roughness
        slow = correlation.with_slow_noise(level[roughness > 0] / roughness[roughness > 0, None], model)
        model = replace(
            slow, baseline_modes=model.baseline_modes * model.rms_per_roughness / slow.rms_per_roughness
        )
    standard = level / noise_of(level, model)[0][:, None]
    if not sample.rms_given and too_few_negatives(standard):
        warn(
            "Lines fill the band, and the measured noise is probably too high. Give noise=, or a wider band."
        )
    return with_tails(standard, model)


def levelled(values: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Values less a first estimate of their baseline."""
    if not len(model.baseline_modes):
        return values
    rms = noise_of(values / model.channel_noise, model)[0]
    baselines = combined(start_of(values, rms, model.channel_noise, model), whitened_modes(model))
    return values - np.nan_to_num(rms)[:, None] * baselines


def start_of(values: np.ndarray, rms: np.ndarray, channel_noise: np.ndarray, model: NoiseModel) -> np.ndarray:
    """The first estimate of each spectrum's baseline, as coefficients of the whitened modes."""
    data, weight = values / rms[:, None], 1 / channel_noise
    valid = abs(data * weight) < 1e12
    return first_estimate(np.where(valid, data, 0.0), np.where(valid, weight, 0.0), whitened_modes(model))


def _rms(values: np.ndarray, model: NoiseModel, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    return noise_of(levelled(values, model) / model.channel_noise, model)


def _pool(rms: np.ndarray, freedom: np.ndarray, model: NoiseModel) -> tuple[np.ndarray, NoiseModel]:
    rms, pooled = pool_with_neighbours(rms, freedom, model.stride)
    return rms, replace(model, freedom=pooled)


def _unmeasured(rms: np.ndarray, freedom: np.ndarray, average: float) -> np.ndarray:
    """Real noise can vary tenfold over a mosaic, and this estimate is not misled by lines."""
    return np.isnan(rms)


ROBUST = NoiseEstimator(
    _describe, _rms, _pool, _unmeasured, measures_correlation=True, unused=("pad_channels",)
)
