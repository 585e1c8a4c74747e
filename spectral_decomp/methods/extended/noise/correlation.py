"""The noise's correlation between channels, and its rms over its roughness, from a sample.

Both come from line-free channels. Where lines leave few, they come from a view of the sample that has less
signal and the same noise. Signal only adds variance, so a view that gives a far higher rms is passed over.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....fitting.baselines import combined, polynomials
from ....fitting.noise_model import FREE_BASELINE, NoiseModel
from .. import constants
from ..baseline.first_estimate import first_estimate
from ..baseline.shapes import most_polynomials
from .masks import line_free
from .rms import median_unbiased, noise_of, roughness_of
from .sample import SampleNoise, over_own, part_of
from .variogram import Variogram, variogram_of


class _Calibration(NamedTuple):
    """What one view says of the noise."""

    variogram: Variogram
    order: int
    rms_per_roughness: float
    rms: float  # Of a typical spectrum, over its roughness.
    is_settled: bool  # Whether a higher order confirms it.


class _Roughness(NamedTuple):
    """That of a typical spectrum at each order, over its own at the first."""

    orders: list[int]
    levels: np.ndarray
    tolerance: float

    def calibrated(self, variogram: Variogram) -> _Calibration:
        """With the lowest order that lines do not raise, which is the most precise."""
        ratios = np.array([variogram.rms_per_roughness(order) for order in self.orders])
        levels = ratios * self.levels
        place = int(np.argmax(levels <= self.tolerance * np.nanmin(levels)))
        return _Calibration(
            variogram, self.orders[place], ratios[place], levels[place], place + 1 < len(levels)
        )

    def is_white(self) -> bool:
        """Whether it stops falling at high orders, as no smoothed noise does."""
        return (
            self.orders[-1] == constants.ORDERS[-1]
            and self.levels[2] < constants.WHITE_FALL * self.levels[-1]
        )


def with_correlation(
    values: np.ndarray, blocks: list[np.ndarray], overlap: float, model: NoiseModel, has_baselines: bool
) -> SampleNoise:
    """From spectra less their baselines, and (y, x, channel) blocks. `overlap` spectra share their noise.

    Unless the model `has_baselines` to learn, whatever varies slowly on both sides of zero is noise.
    """
    values = values / model.channel_noise
    scale = _scale_of(values)
    scaled = values / scale
    free = line_free(scaled)
    share = free.sum() / max(np.isfinite(scaled).sum(), 1)
    # What is left under a faint line that fills the band, or on an offset, lies on one side of zero.
    sides = np.count_nonzero(free & (scaled < 0)), np.count_nonzero(free & (scaled > 0))
    is_seen = share > constants.LEAST_SEEN and 3 * min(sides) > max(sides)
    orders = [3, *(order for order in constants.ORDERS if 2 * order <= values.shape[1] and share < 0.5)]
    levels = [1.0, *(np.nanmedian(roughness_of(scaled, order)) for order in orders[1:])]
    roughness = _Roughness(
        orders, np.array(levels), 1 + constants.AGREEMENT + math.sqrt(overlap / scaled.size)
    )
    found = []
    if share < constants.ENOUGH_FREE or not is_seen:
        found = _from_views(scaled, [block / model.channel_noise for block in blocks], overlap, roughness)
    own = variogram_of(np.where(free, scaled, np.nan), overlap, not has_baselines) if is_seen else None
    if own:
        # A mask that leaves little may cut into the noise, whose rms is not under its least roughness.
        least = min(levels) / roughness.tolerance if share < constants.ENOUGH_FREE else 0.0
        found.append(roughness.calibrated(own)._replace(rms=max(own.rms, least)))
    elif not found or roughness.is_white():
        found.append(roughness.calibrated(Variogram(None, np.ones(1), 1.0)))
    least = np.nanmin([calibration.rms for calibration in found])
    best = next(calibration for calibration in found if not calibration.rms > constants.FAR_HIGHER * least)
    model = replace(
        model,
        channel_correlation=best.variogram.correlation,
        rms_per_roughness=float(best.rms_per_roughness),
        difference_order=best.order,
        slow_share=best.variogram.slow_share,
        quiet_channels=np.zeros(0, int),
    )
    rms, freedom = noise_of(values, model)
    quiet = np.flatnonzero(free.mean(axis=0) > 0.5)
    excess = np.nanmedian(median_unbiased(rms, freedom) / scale[:, 0]) / best.rms
    # Narrow lines raise differences of every order.
    if best.variogram is own and best.rms == own.rms and len(quiet) > 2 and excess**2 > roughness.tolerance:
        model = replace(model, quiet_channels=quiet)
        rms, freedom = noise_of(values, model)
    slow_variance = min(model.slow_variance, best.variogram.most_slow_variance)
    is_confirmed = bool(is_seen) or best.is_settled
    return SampleNoise(model, over_own(rms, np.median(freedom)), free, slow_variance, is_confirmed)


def _scale_of(spectra: np.ndarray) -> np.ndarray:
    return over_own(roughness_of(spectra), spectra.shape[1] / 2)[:, None]


def _from_views(
    scaled: np.ndarray, blocks: list[np.ndarray], overlap: float, roughness: _Roughness
) -> list[_Calibration]:
    """From the best difference across the sky, and from the spectra less a polynomial."""

    def calibrated(view: np.ndarray) -> list[_Calibration]:
        noise = np.where(line_free(view), view, np.nan)
        if np.isfinite(noise).sum() < constants.ENOUGH_FREE * np.isfinite(view).sum():
            return []
        return [roughness.calibrated(variogram_of(noise, overlap))]

    found: list[_Calibration] = []
    for view in _across_sky(blocks):
        better = calibrated(view / _scale_of(view))
        if found and not (better and better[0].rms * (1 + constants.LEVEL_RISE) < found[0].rms):
            break
        found = better
    scaled = part_of(scaled)
    shapes = FREE_BASELINE * polynomials(scaled.shape[1], most_polynomials(scaled.shape[1]))
    return found + calibrated(
        scaled - combined(first_estimate(scaled, np.ones(scaled.shape[1]), shapes), shapes)
    )


def _across_sky(blocks: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Spectra of ever higher differences in x and y."""
    for _ in range(3):
        blocks = [np.diff(np.diff(block, 2, axis=0), 2, axis=1) for block in blocks]
        spectra = np.concatenate([block.reshape(-1, block.shape[2]) for block in blocks])
        spectra = spectra[np.isfinite(spectra).any(axis=1)]
        if len(spectra) >= constants.FEW_SPECTRA:
            yield part_of(spectra)
