"""The sample from which the noise and the baselines are learned."""

from typing import NamedTuple

import numpy as np

from ....fitting.noise_model import NoiseModel
from ..constants import FITTED_SPECTRA, SAMPLE_VALUES


class SampleNoise(NamedTuple):
    """What is known of a sample's noise."""

    model: NoiseModel
    rms: np.ndarray  # Of each spectrum.
    free: np.ndarray  # The (spectrum, channel) mask of the values that hold no line.
    slow_variance: float  # As the model's, but without what may be a baseline.
    is_confirmed: bool  # Whether line-free channels, or differences of a higher order, confirm the rms.


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """No more than so many, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def sample_of(spectra: np.ndarray) -> np.ndarray:
    return thinned(spectra, max(SAMPLE_VALUES // spectra.shape[1], FITTED_SPECTRA))


def part_of(spectra: np.ndarray) -> np.ndarray:
    """A smaller sample, for the steps that cost more."""
    return thinned(spectra, max(SAMPLE_VALUES // 3 // spectra.shape[1], FITTED_SPECTRA))


def over_own(levels: np.ndarray, freedom: float) -> np.ndarray:
    """Each spectrum's level of noise, or the typical one where they agree.

    Dividing a spectrum by its own estimate would bias what is then measured of it.
    """
    typical = np.nanmedian(levels)
    return np.where(abs(np.log(levels / typical)) < 2 / np.sqrt(max(freedom, 1)), typical, levels)
