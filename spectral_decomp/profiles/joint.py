"""A line that several cubes show: one velocity and one width, and in each its own amplitude and opacity.

Its parameters are a height, a mean and a sigma; the opacities of the cubes whose profile has one; and a
ratio for each cube. A cube's amplitude is the height times its ratio. The greatest ratio is 1, so the height
is the amplitude where the line is most significant, and the search can treat it as it does any amplitude.

The mean and sigma are on a common axis of rising radio velocity, with the finest of the cubes' channels.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..limits import MAX_CHANNELS
from .base import Extra, Profile
from .gaussian import Gaussian

WING = 3.0  # Sigmas: a line whose centre is further outside a band adds nothing to it.
LEAST_RATIO = -1e3  # It only keeps the ratios finite where a height fades to nothing.


class Band(NamedTuple):
    """One cube's part in a joint line."""

    profile: Profile
    velocities: np.ndarray  # Of the gas whose line has its mean in each channel.
    weight: float  # Of the cube's chi-square.
    typical_unit: float  # Of its amplitudes, which are in units of each pixel's noise.

    @property
    def falls(self) -> bool:
        return bool(self.velocities[-1] < self.velocities[0])


@dataclass(frozen=True, eq=False)
class Joint:
    """See `Profile`. On its own axis it is a Gaussian that is as significant as all its cubes together."""

    bands: tuple[Band, ...]
    n_derived = 1

    @functools.cached_property
    def velocities(self) -> np.ndarray:
        """The common axis."""
        low = min(band.velocities.min() for band in self.bands)
        extent = max(band.velocities.max() for band in self.bands) - low
        finest = min(float(np.median(abs(np.diff(band.velocities)))) for band in self.bands)
        step = max(finest, extent / (MAX_CHANNELS - 1))
        return low + step * np.arange(round(extent / step) + 1)

    @functools.cached_property
    def channels(self) -> np.ndarray:
        """(band, common channel): the band's own channel there, counted by rising velocity."""
        return np.array([_index_in(self.velocities, np.sort(band.velocities)) for band in self.bands])

    @functools.cached_property
    def stretches(self) -> np.ndarray:
        """Each band's channels in a common one."""
        step = self.velocities[1] - self.velocities[0]
        return np.array([step / np.median(abs(np.diff(band.velocities))) for band in self.bands])

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """Each band's amplitude, over its noise, that is as significant as a unit height."""
        powers = [band.weight * np.sum(band.profile.pattern()[1] ** 2) for band in self.bands]
        return 1 / np.sqrt(powers * self.stretches)

    @property
    def first_ratio(self) -> int:
        return self.size() - len(self.bands)

    def opacity_columns(self, band: int) -> list[int]:
        first = 3 + sum(len(other.profile.extras) for other in self.bands[:band])
        return list(range(first, first + len(self.bands[band].profile.extras)))

    def units_and_depths(self, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the (pixel, band) units of amplitudes, which are infinite where a cube shows nothing.

        Returns each pixel's unit of height, and its bands' sensitivities over that of its deepest.
        """
        relative = units / [band.typical_unit for band in self.bands]
        least = np.nan_to_num(relative.min(axis=1), posinf=1.0)
        return least, least[:, None] / relative

    def place(self, band: int, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The band's own channel at common means, and its derivative."""
        table = self.channels[band]
        below = np.nan_to_num(mean).clip(0, len(table) - 2).astype(int)
        slope = np.diff(table)[below]
        channel = table[below] + (mean - below) * slope
        own = self.bands[band]
        return (len(own.velocities) - 1 - channel, -slope) if own.falls else (channel, slope)

    def common_mean(self, band: int, channel: np.ndarray) -> np.ndarray:
        """The inverse of `place`."""
        own = self.bands[band]
        return _index_in(len(own.velocities) - 1 - channel if own.falls else channel, self.channels[band])

    def lines_in(self, band: int, lines: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A band's own (pixel, slot, parameter) lines, given (pixel, band) depths.

        Also returns their derivatives by height times ratio, by mean, by sigma and by opacity.
        """
        own = self.bands[band]
        mean, slope = self.place(band, lines[..., 1])
        sigma = lines[..., 2] * abs(slope)
        before, after = own.profile.extent()
        outside = np.maximum(-(mean + after), mean + before - (len(own.velocities) - 1))
        gain = self.gains[band] * depths[:, band, None] * (outside < WING * sigma)
        amplitude = gain * lines[..., 0] * lines[..., self.first_ratio + band]
        opacities = [lines[..., column] for column in self.opacity_columns(band)]
        slopes = [gain, slope, abs(slope), *map(np.ones_like, opacities)]
        return np.stack([amplitude, mean, sigma, *opacities], axis=-1), np.stack(slopes, axis=-1)

    @functools.cached_property
    def extras(self) -> tuple[Extra, ...]:
        opacities = [
            extra._replace(name=f"{extra.name}_{number}")
            for number, band in enumerate(self.bands)
            for extra in band.profile.extras
        ]
        ratios = [
            Extra(f"ratio_{number}", "Amplitude over height", 1.0, LEAST_RATIO, math.inf, is_opacity=False)
            for number in range(len(self.bands))
        ]
        return *opacities, *ratios

    def size(self) -> int:
        return 3 + len(self.extras)

    def extent(self) -> tuple[float, float]:
        ends = np.array([band.profile.extent() for band in self.bands]) / self.stretches[:, None]
        ends *= [[-1 if band.falls else 1] for band in self.bands]
        return float(ends.min()), float(ends.max())

    def values(self, lines: np.ndarray, channels: np.ndarray) -> np.ndarray:
        return Gaussian().values(lines, channels) * np.linalg.norm(lines[..., self.first_ratio :], axis=-1)

    def derived(self, lines: np.ndarray) -> tuple[np.ndarray, Any]:
        """The area over sqrt(2 pi). Its error comes from `joint_errors`, so it has no derivatives."""
        norm = np.linalg.norm(lines[..., self.first_ratio :], axis=-1)
        return (lines[..., 0] * lines[..., 2] * norm)[..., None], None


def _index_in(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The fractional index of values in a rising table, continued straight past its ends."""
    below = (np.searchsorted(table, values) - 1).clip(0, len(table) - 2)
    return below + (values - table[below]) / np.diff(table)[below]
