"""The spectrometer's response, by which every fitted line is wider than the true one."""

from typing import Any, NamedTuple

import numpy as np

from ..constants import FWHM_PER_SIGMA
from ..cubes.axis import SpectralAxis
from ..fitting.noise_model import NoiseModel, beam_area
from ..settings import Settings
from ..settings.keywords import in_channels

_CHANNEL_VARIANCE = 1 / 12
_LEAST_CORRELATION = 0.03  # Lines too faint to mask can give as much.


class Response(NamedTuple):
    variance: float  # In channels squared.
    origin: str  # "given", "noise" or "channel".

    @property
    def cards(self) -> dict[str, Any]:
        return {"RESPONSE": round(FWHM_PER_SIGMA * self.variance**0.5, 4), "RESPFROM": self.origin}

    def deconvolved(self, stddev: np.ndarray, channel_width: np.ndarray) -> np.ndarray:
        """NaN for a line that is no wider."""
        variance = stddev**2 - self.variance * channel_width**2
        return np.sqrt(np.where(variance > 0, variance, np.nan))


def response_of(settings: Settings, axis: SpectralAxis, model: NoiseModel | None, n_spectra: int) -> Response:
    """Noise that was white has the autocorrelation of the kernel that smoothed it: twice its variance."""
    if settings.response is not None:
        return Response((in_channels(settings, axis).response / FWHM_PER_SIGMA) ** 2, "given")
    if model is None or model.noiseless:
        return Response(_CHANNEL_VARIANCE, "channel")
    correlation = np.append((model.channel_correlation - model.slow_share) / (1 - model.slow_share), 0)
    n_independent = len(axis) * max(n_spectra / beam_area(model, power=2), 1)
    error = np.sqrt(2 * (2 * correlation @ correlation - 1) / n_independent)
    correlation = correlation[: np.argmax(correlation < np.clip(3 * error, _LEAST_CORRELATION, 0.5))]
    smoothing = correlation @ np.arange(len(correlation)) ** 2 / (2 * correlation.sum() - 1)
    return Response(_CHANNEL_VARIANCE + float(smoothing), "noise")
