"""Cut a map into tiles, the units of work."""

import math
from collections.abc import Iterator
from itertools import pairwise

import dask
import numpy as np
from scipy import ndimage

from ..cubes.window import Window

TILE_VOXELS = 1_500_000  # 12 MB for each array of a batch.
_WIDEST = 96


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


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    """A mask with a square margin around each of its pixels."""
    return ndimage.maximum_filter(mask, 2 * margin + 1, mode="constant") if margin else mask


def seeded_sample(mask: np.ndarray, size: int, seed: int) -> np.ndarray:
    """At most `size` of a mask's pixels, as a mask."""
    flat, chosen = np.flatnonzero(mask), np.zeros(mask.shape, bool)
    chosen.flat[
        flat if len(flat) <= size else np.random.default_rng(seed).choice(flat, size, replace=False)
    ] = True
    return chosen
