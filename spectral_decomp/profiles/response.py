"""The spectrometer's response: each channel integrates over its width, and channels may then be smoothed.

A line's sigma is always the one observed: its variance includes the response's. So a wide line is its own
profile as it stands, and only a narrow one is worked out by smoothing a narrower, higher line. A `share`
blends the two, so that the model has no step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..constants import FWHM_PER_SIGMA

CHANNEL_VARIANCE = 1 / 12
# Gauss and Legendre's three points across a channel, in its standard deviations.
PHASES = np.array([0.0, -math.sqrt(9 / 5), math.sqrt(9 / 5)])
PHASE_WEIGHTS = np.array([8, 5, 5]) / 18
NARROWEST = 0.25  # Channels. Three points cannot integrate a line of a smaller sigma.
FADE = 0.75  # Of the sigmas between which the share falls to 0, as lines grow wide.
UNDER = 0.97  # The same as they grow narrower than the response, which real ones cannot.
WELL_SAMPLED = 2.0  # The sigma from which one point in a channel gives an opacity to 0.5%.


class Response(NamedTuple):
    variance: float  # In channels squared.
    origin: str  # "given", "noise" or "channel".
    kernel: tuple[float, ...] = ()  # The smoothing between channels, if it is known.

    @property
    def cards(self) -> dict[str, Any]:
        return {"RESPONSE": round(FWHM_PER_SIGMA * self.variance**0.5, 4), "RESPFROM": self.origin}

    def deconvolved(self, stddev: np.ndarray, channel_width: np.ndarray) -> np.ndarray:
        """NaN for a line that is no wider."""
        variance = stddev**2 - self.variance * channel_width**2
        return np.sqrt(np.where(variance > 0, variance, np.nan))


class Smoothing(NamedTuple):
    """A response, as it is applied to one profile."""

    kernel: np.ndarray
    variance: float  # With that of the channel.
    widest: float  # The sigma from which it no longer changes the profile.

    @classmethod
    def none(cls) -> "Smoothing":
        return cls(np.zeros(0), 0.0, 0.0)

    @property
    def least(self) -> float:
        """The sigma of the narrowest line that is wholly smoothed."""
        return math.sqrt(self.variance + NARROWEST**2)

    def share(self, sigma: Any) -> np.ndarray:
        """Of the smoothed line in the blend."""
        edges = UNDER * self.least, self.least, FADE * self.widest, self.widest
        return np.interp(np.nan_to_num(sigma), edges, [0, 1, 1, 0])

    def narrowed(self, sigma: Any) -> tuple[np.ndarray, np.ndarray]:
        """The sigma of the line that is smoothed, and the variance that is spread across a channel."""
        net = np.sqrt(np.maximum(sigma**2 - self.variance, NARROWEST**2))
        box = min(self.variance, CHANNEL_VARIANCE)
        spread = box * np.interp(net, [FADE * WELL_SAMPLED, WELL_SAMPLED], [1, 0])
        return np.sqrt(net**2 + box - spread), spread

    def applied(self, values: Callable[[Any, Any], Any], sigma: Any) -> Any:
        """To a line whose `values` take a shift and a sigma, in channels."""
        plain = values(0.0, sigma)
        share = self.share(sigma)
        if not share.any():
            return plain
        net, spread = self.narrowed(sigma)
        smoothed = sum(
            tap * weight * values(place - (len(self.kernel) - 1) / 2 + phase * np.sqrt(spread), net)
            for place, tap in enumerate(self.kernel)
            for phase, weight in zip(PHASES, PHASE_WEIGHTS, strict=True)
        )
        return plain + share * (smoothed * sigma / net - plain)
