"""A cube with artificial sources added to it as it is read."""

from dataclasses import dataclass, field

import numpy as np

from ..profiles.base import Profile
from .blanks import blank_fillers
from .source import Source


@dataclass(frozen=True, eq=False)
class Additions:
    """Lines that are Gaussian on the sky. Each is confined to a square about its pixel."""

    profile: Profile
    y: np.ndarray
    x: np.ndarray
    lines: np.ndarray  # (source, parameter), in channels and the cube's unit.
    image: np.ndarray  # The square, with 1 in its middle.

    def block(self, channels: np.ndarray, rows: range, columns: range) -> np.ndarray:
        """Their (channel, y, x) sum."""
        reach = len(self.image) // 2
        padded = np.zeros((len(channels), len(rows) + 4 * reach, len(columns) + 4 * reach))
        y = self.y - rows.start + reach
        x = self.x - columns.start + reach
        for source in np.flatnonzero(
            (y >= 0) & (y < len(rows) + 2 * reach) & (x >= 0) & (x < len(columns) + 2 * reach)
        ):
            spectrum = self.profile.values(self.lines[source], channels)
            used = np.flatnonzero(abs(spectrum) > 1e-6 * abs(self.lines[source, 0]))
            square = padded[
                :, y[source] : y[source] + len(self.image), x[source] : x[source] + len(self.image)
            ]
            square[used] += spectrum[used, None, None] * self.image
        return padded[:, 2 * reach : 2 * reach + len(rows), 2 * reach : 2 * reach + len(columns)]


@dataclass(frozen=True, eq=False)
class WithAdditions(Source):
    additions: Additions = field(kw_only=True)
    has_fillers: bool = field(kw_only=True)  # Whether runs of zeros stand for blanks.

    def block(self, view: tuple[slice, ...]) -> np.ndarray:
        block = super().block(view).astype(float, order="C")
        channels, rows, columns = (
            range(size)[part] for size, part in zip(self.data.shape, view, strict=True)
        )
        if self.has_fillers:  # They would not be recognised afterwards.
            blank_fillers(block.reshape(len(block), -1).T)
        return block + self.additions.block(np.array(channels), rows, columns)
