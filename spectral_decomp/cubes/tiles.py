"""Cut a map into tiles, the units of work."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import dask
import numpy as np

TILE_VOXELS = 1_500_000
_WIDEST = 96


class Window(NamedTuple):
    """A rectangle of pixels. As a tuple of slices, it indexes a map."""

    rows: slice
    columns: slice

    @classmethod
    def around(cls, y: np.ndarray, x: np.ndarray) -> "Window":
        return cls(slice(int(y.min()), int(y.max()) + 1), slice(int(x.min()), int(x.max()) + 1))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def grown(self, margin: int, shape: tuple[int, ...]) -> "Window":
        """With a margin, as far as a map of this shape reaches."""
        return Window(
            *(
                slice(max(s.start - margin, 0), min(s.stop + margin, n))
                for s, n in zip(self, shape, strict=True)
            )
        )

    def inside(self, outer: "Window") -> "Window":
        """This window, in the pixels of a larger one."""
        return Window(*(slice(s.start - o.start, s.stop - o.start) for s, o in zip(self, outer, strict=True)))

    def pixels(self, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (y, x) of this window's pixels in a mask of the whole map."""
        y, x = np.nonzero(mask[self])
        return y + self.rows.start, x + self.columns.start


def tile_side(n_channels: int, slow: bool = False) -> int:
    """Pixels along a tile. Slow solvers get small tiles, so that progress and Ctrl-C stay prompt."""
    usual = 3 if slow else min(math.isqrt(TILE_VOXELS // n_channels), _WIDEST)
    return max(int(dask.config.get("spectral_decomp.tile_side", usual)), 1)


def tiles(shape: tuple[int, ...], side: int) -> Iterator[Window]:
    """Tiles of nearly equal size, row by row, as a FITS file stores them. A narrow map gets long ones."""
    height = max(side, side * side // shape[1])
    width = max(side, side * side // min(height, shape[0]))
    rows, columns = (
        np.linspace(0, n, -(-n // most) + 1).astype(int).tolist()
        for n, most in zip(shape, (height, width), strict=True)
    )
    for top, bottom in pairwise(rows):
        for left, right in pairwise(columns):
            yield Window(slice(top, bottom), slice(left, right))
