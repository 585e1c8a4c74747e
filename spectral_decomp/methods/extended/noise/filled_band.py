"""Noise where bright lines fill the band, so that every estimate from the spectra alone is too high.

Differences across the sky keep the noise's correlation between channels, and lose most of the sky.
Differences of high order along the spectrum lose the lines. Once the ratio of the two kinds has
settled, it carries the rms of the first over to each spectrum.
"""

from dataclasses import replace

import numpy as np

from ....fitting.noise_model import NoiseModel
from .correlation import LEAST_SPECTRA, across_sky, measure_channels
from .robust_noise import noise_of, roughness_of

_FEW_NEGATIVES = 0.35  # Noise alone has a half.
_ORDERS = (4, 6, 8, 10, 12, 14)  # The last leaves 1e-8 of a line of sigma 2.
_SETTLED = 1.08  # About three errors of the ratio in a sample.
_CLEARLY_LOWER = 0.8  # Of the usual estimate: far beyond its error in a sample.
_MOST_SPECTRA = 1000
_LONE_SETTLED, _LONE_FALL = 1.3, 2.0  # For a few spectra, whose errors are larger.


def with_filled_band(values: np.ndarray, blocks: list[np.ndarray], model: NoiseModel) -> NoiseModel:
    """Both samples have been divided by each channel's relative noise."""
    orders = [order for order in _ORDERS if 3 * order <= values.shape[1]]
    if len(orders) < 2 or (values < 0).sum() > _FEW_NEGATIVES * np.isfinite(values).sum():
        return model
    values = values[:: -(-len(values) // _MOST_SPECTRA)]
    own = _by_order(values, orders)
    best, least = model, _CLEARLY_LOWER * np.nanmedian(noise_of(values, model)[0])
    rougher = [spectra for passes in (1, 2, 3) if len(spectra := across_sky(blocks, passes)) >= LEAST_SPECTRA]
    for spectra in (spectra[:: -(-len(spectra) // _MOST_SPECTRA)] for spectra in rougher):
        theirs, measured = _by_order(spectra, orders), measure_channels(spectra, model)
        if (place := _first_settled(own / theirs, _SETTLED)) is not None:
            ratio = float(np.nanmedian(noise_of(spectra, measured)[0]) / theirs[place])
            if ratio * own[place] < least:
                best = replace(measured, rms_per_roughness=ratio, difference_order=orders[place])
                least = ratio * own[place] / _SETTLED
    # With no sky to compare, a level that stops falling is that of white noise.
    place = _first_settled(own, _LONE_SETTLED)
    if not rougher and place is not None and own[0] > _LONE_FALL * own[place]:
        return replace(
            model, channel_correlation=np.ones(1), rms_per_roughness=1.0, difference_order=orders[place + 1]
        )
    return best


def _by_order(values: np.ndarray, orders: list[int]) -> np.ndarray:
    return np.array([np.nanmedian(roughness_of(values, order)[0]) for order in orders])


def _first_settled(levels: np.ndarray, tolerance: float) -> int | None:
    settled = np.flatnonzero(levels[:-1] < tolerance * levels[1:])
    return int(settled[0]) if len(settled) else None
