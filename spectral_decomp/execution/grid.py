"""Cut a map into tiles, the units of work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import dask
import numpy as np
from scipy import ndimage

from ..cubes.window import Window

TILE_VOXELS = 1_500_000  # 12 MB for each array of a batch.
_WIDEST = 128


def tile_side(n_channels: int, slow: bool = False) -> int:
    """Pixels along a tile. Slow solvers get small tiles, so that progress and Ctrl-C stay prompt."""
    usual = 3 if slow else min(math.isqrt(TILE_VOXELS // n_channels), _WIDEST)
    return max(int(dask.config.get("spectral_decomp.tile_side", usual)), 1)


@dataclass(frozen=True)
class Grid:
    """The tiles of a map, numbered row by row as a FITS file stores them."""

    shape: tuple[int, ...]
    rows: tuple[int, ...]  # The tiles' edges.
    columns: tuple[int, ...]
    cell: int = 1  # The cube's pixels along one of this map's, if it is binned.

    @classmethod
    def of(cls, shape: tuple[int, ...], side: int, cell: int = 1) -> "Grid":
        """Tiles of nearly equal size. A narrow map gets long ones."""
        height = max(side, side * side // shape[1])
        width = max(side, side * side // min(height, shape[0]))
        return cls(shape, _edges(shape[0], height), _edges(shape[1], width), cell)

    @classmethod
    def whole(cls, shape: tuple[int, ...], cell: int = 1) -> "Grid":
        return cls.of(shape, max(shape), cell)

    def __len__(self) -> int:
        return (len(self.rows) - 1) * (len(self.columns) - 1)

    def __getitem__(self, number: int) -> Window:
        row, column = divmod(number, len(self.columns) - 1)
        return Window(slice(*self.rows[row : row + 2]), slice(*self.columns[column : column + 2]))

    def __iter__(self) -> Iterator[Window]:
        return (self[number] for number in range(len(self)))

    def numbers(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The tile of each of some pixels. One that lies in none raises ValueError."""
        row = np.searchsorted(self.rows, y, "right") - 1
        column = np.searchsorted(self.columns, x, "right") - 1
        return np.ravel_multi_index((row, column), (len(self.rows) - 1, len(self.columns) - 1))

    def counts(self, mask: np.ndarray | None) -> np.ndarray:
        """How many pixels each tile has, in all or in a mask of the cube's map."""
        if mask is None:
            return np.outer(np.diff(self.rows), np.diff(self.columns)).ravel()
        return np.array([np.count_nonzero(mask[window.unbinned(self.cell)]) for window in self])

    def near(self, chosen: np.ndarray, margin: int) -> np.ndarray:
        """A mask of the tiles that may lie within a margin of some chosen ones."""
        narrowest = min(np.diff(self.rows).min(), np.diff(self.columns).min())
        return grown(chosen.reshape(len(self.rows) - 1, -1), math.ceil(margin / narrowest)).ravel()


def _edges(size: int, most: int) -> tuple[int, ...]:
    return tuple(np.linspace(0, size, math.ceil(size / most) + 1).astype(int).tolist())


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    """A mask with a square margin around each of its pixels."""
    return ndimage.maximum_filter(mask, 2 * margin + 1, mode="constant") if margin else mask


def seeded_sample(mask: np.ndarray, size: int, seed: int) -> np.ndarray:
    """The flat numbers, rising, of at most `size` of a mask's pixels."""
    flat = np.flatnonzero(mask)
    if len(flat) <= size:
        return flat
    return np.sort(np.random.default_rng(seed).choice(flat, size, replace=False))
