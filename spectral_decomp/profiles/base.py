"""What a line shape provides.

A *line* is one component's parameters in one band: amplitude, mean and sigma, then the profile's `extras`.
The profile must be proportional to the amplitude.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from .response import Smoothing

REACH = 5.0  # Sigmas past which a Gaussian counts as zero: it is under 4e-6 of its peak there.
GAUSSIAN, HYPERFINE, TABULATED = range(3)  # The kinds of `Shape`.
MOST_PARAMETERS = 6  # Of a line.
AT_ONCE = 128  # Channels that are smoothed.


class Extra(NamedTuple):
    """A parameter beyond the first three. It becomes a column of the table."""

    name: str
    meaning: str
    start: float
    lower: float
    upper: float
    is_opacity: bool = False  # Neighbours are compared in those.
    ucd: str = "stat.fit.param"  # The IVOA's name for its meaning.
    undetermined: int = 0  # The `Flag` under which it has no error.
    is_width: bool = False  # Then it is in channels, and its start and bounds are in sigmas.


class Shape(NamedTuple):
    """A profile as kernels evaluate it. Every profile gives this one type, so they are compiled once."""

    kind: int  # Its branch in `evaluation`.
    offsets: np.ndarray  # Of the transitions, as `Hyperfine` has them. A Gaussian has none.
    strengths: np.ndarray
    main: float  # Or for a table, the direction of z.
    smoothing: Smoothing = Smoothing.none()
    scratch: np.ndarray = np.zeros((0, 0))  # See `scratch_for`.
    reach: float = REACH
    table: np.ndarray = np.zeros((0, 0))  # See `tabulated.Table`.
    axes: np.ndarray = np.zeros((0, 5))

    def under(self, smoothing: Smoothing) -> "Shape":
        return self._replace(smoothing=smoothing, scratch=scratch_for(len(smoothing.kernel)))


def scratch_for(n_taps: int) -> np.ndarray:
    """Rows for a line's derivatives and for their smoothed sums; then a line, and weights of 1."""
    return np.ones((2 * MOST_PARAMETERS + 2, AT_ONCE + n_taps))


class Profile(Protocol):
    """A line shape. `evaluation` has its compiled twin."""

    @property
    def shape(self) -> Shape: ...

    @property
    def extras(self) -> tuple[Extra, ...]: ...

    @property
    def derived_names(self) -> tuple[str, ...]:
        """Of what `derived` gives: "area" first, "peak" unless that is the amplitude, and any "source"."""

    def flags(self, lines: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The profile's own `Flag` bits, for (fit, slot, parameter) lines."""

    def model(self, *parameters: Any, channel: Any = 1.0, origin: float = 0.0) -> Any:
        """The twin in astropy.modeling, on an axis whose channels have the signed width `channel`.

        Its mean lies `origin` channels from the line's.
        """

    def values(self, lines: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """In plain NumPy. Parameters lie along the last axis, and the rest broadcast with `channels`."""

    def pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets in channels of a faint line's Gaussians, and their heights over the amplitude."""

    def mirrored(self) -> "Profile":
        """The same on an axis that runs the other way."""

    def derived(self, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Along a last axis, each line's `derived_names`. The area is over sqrt(2 pi).

        Also returns their derivatives, along a further axis of parameters.
        """

    def share_within(self, lines: np.ndarray, low: float, high: float) -> np.ndarray:
        """The share of each line's area that lies between two fractional channels."""

    def size(self) -> int:
        """The number of parameters."""

    def extent(self) -> tuple[float, float]:
        """The channels from the mean to the first and the last peak of the line."""


def started(extras: Sequence[Extra], gaussians: np.ndarray) -> np.ndarray:
    """Lines from guesses along the last axis: amplitude, mean, sigma, and any extras that are not NaN."""
    if not extras:
        return gaussians[..., :3]
    units = np.where([extra.is_width for extra in extras], gaussians[..., 2:3], 1.0)
    starts = np.where(np.isnan(gaussians[..., :1]), np.nan, units * [extra.start for extra in extras])
    if gaussians.shape[-1] > 3:
        starts = np.where(np.isnan(gaussians[..., 3:]), starts, gaussians[..., 3:])
    return np.concatenate([gaussians[..., :3], starts], axis=-1)


def is_within_band(channel: np.ndarray, n_channels: int) -> np.ndarray:
    return abs(channel - (n_channels - 1) / 2) <= n_channels / 2 + 1e-6
