"""The default method's noise estimator: a loop that learns the noise and the baselines from a sample."""

from dataclasses import replace

import numpy as np
from scipy import special

from ....exceptions import warn
from ....fitting.baselines import combined
from ....fitting.noise_model import NoiseModel, whitened_modes
from ....settings import Settings
from ...recipe import NoiseEstimator, Sample
from .. import constants
from ..baseline.first_estimate import first_estimate
from ..baseline.learning import with_baselines_learned
from .correlation import with_correlation
from .noisy_channels import faded_ends, noisy_channels, noisy_channels_under_lines
from .pixel_correlation import pixel_correlation
from .pooling import pool_with_neighbours
from .rms import noise_of, roughness_of
from .sample import SampleNoise, over_own, sample_of, thinned
from .tails import with_tails


def _describe(sample: Sample, model: NoiseModel, settings: Settings) -> NoiseModel:
    pixels = pixel_correlation([] if sample.clipped else sample.blocks, sample.beam_fwhm)
    model = replace(model, pixel_correlation=pixels)
    values = sample_of(sample.values)
    roughness = roughness_of(values / model.channel_noise)
    values = values[roughness > 0]
    if sample.clipped or not len(values):
        return model
    independent = float(np.clip(len(sample.values) / (2 * pixels @ pixels - 1) ** 2, 1, len(values)))
    overlap = len(values) / independent
    learns_channels = not sample.channels_given and len(values) >= constants.FEW_SPECTRA and independent > 3
    unweighted = model.channel_noise
    if learns_channels:
        unweighted = np.where(faded_ends(values), np.nan, unweighted)
        values = np.where(np.isfinite(unweighted), values, np.nan)
        scaled = values / over_own(roughness[roughness > 0], values.shape[1] / 2)[:, None]
        model = replace(model, channel_noise=unweighted * noisy_channels(scaled, independent))

    def measure(model: NoiseModel, rms: np.ndarray | None) -> SampleNoise:
        return with_correlation(
            levelled(values, model, rms), sample.blocks, overlap, model, settings.baseline == "auto"
        )

    noise = measure(model, None)
    if settings.baseline == "auto":
        noise = with_baselines_learned(values, noise, independent, measure)
    model = noise.model
    standard = levelled(values, model, noise.rms) / noise.rms[:, None]
    if learns_channels:
        gain = noisy_channels_under_lines(standard, independent, model)
        model = replace(model, channel_noise=unweighted * gain)
    if model.difference_order > 3:
        pixels = pixel_correlation(sample.blocks, sample.beam_fwhm, model.difference_order)
    standard /= model.channel_noise
    if not sample.rms_given and (not noise.is_confirmed or _has_too_few_negatives(standard)):
        warn(
            "Lines fill the band, and the measured noise is probably too high. Give noise=, or a wider band."
        )
    return with_tails(standard, overlap, replace(model, pixel_correlation=pixels))


def _has_too_few_negatives(standard: np.ndarray) -> bool:
    """Whether a sample dips below zero far less often than its estimated noise would make it."""
    standard = thinned(standard, constants.FITTED_SPECTRA)
    standard = standard[np.isfinite(standard)]
    expected = special.ndtr(-abs(standard)).sum()
    least = max(2 * constants.FEW_SPECTRA, 2 * constants.LEAST_SEEN * len(standard))
    return bool(expected > least and 3 * (standard <= 0).sum() < expected)


def levelled(values: np.ndarray, model: NoiseModel, rms: np.ndarray | None = None) -> np.ndarray:
    """Values less a first estimate of their baseline. Their rms is measured unless it is given."""
    if not len(model.baseline_modes):
        return values
    if rms is None:
        rms = model.rms_per_roughness * roughness_of(values / model.channel_noise, model.difference_order)
    modes = whitened_modes(model)
    baselines = combined(first_estimate(values / rms[:, None], model.channel_noise, modes), modes)
    return values - np.nan_to_num(rms)[:, None] * baselines


def _rms(values: np.ndarray, model: NoiseModel, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    return noise_of(levelled(values, model) / model.channel_noise, model)


def _pool(rms: np.ndarray, freedom: np.ndarray, model: NoiseModel) -> tuple[np.ndarray, NoiseModel]:
    rms, pooled = pool_with_neighbours(rms, freedom, model.stride)
    return rms, replace(model, freedom=pooled)


def _unmeasured(rms: np.ndarray, freedom: np.ndarray, average: float) -> np.ndarray:
    """Real noise can vary tenfold over a mosaic, and this estimate is not misled by lines."""
    return np.isnan(rms)


ROBUST = NoiseEstimator(
    _describe, _rms, _pool, _unmeasured, measures_correlation=True, omitted_steps=("paper's noise",)
)
