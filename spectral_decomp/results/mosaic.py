"""The fits of a whole map while they are being refitted."""

import numpy as np
from scipy import ndimage

from ..cubes.tiles import Window
from ..method.quality import QUALITY
from ..method.spatial.patch import Patch
from ..solvers.batch import pack
from .contents import Contents, ragged_index


class Mosaic:
    """New components go to the end of one list, so a round costs only what it changes."""

    def __init__(self, contents: Contents, rms: np.ndarray) -> None:
        """Start from a result, with its amplitudes in units of `rms`."""
        self.counts = np.where(np.isfinite(rms), contents.pixels["count"], -1).astype(np.int16)
        self.quality = np.zeros(self.counts.shape, QUALITY)
        self.quality["flags"] = contents.pixels["flags"]
        self._starts = contents.starts.copy()
        self._pool = np.column_stack([contents.components[name] for name in ("snr", "mean", "sigma")])
        self._pool[:, 0] *= np.repeat(contents.pixels["rms"] / rms, contents.pixels["count"].clip(0).ravel())
        self._used = len(self._pool)

    def components_at(self, y: np.ndarray, x: np.ndarray, spare: int = 0) -> np.ndarray:
        """The tidy components of fitted pixels, and `spare` empty rows."""
        counts = self.counts[y, x].astype(np.int64)
        flat = self._pool.take(ragged_index(self._starts[y, x], counts), axis=0)
        return pack(np.repeat(np.arange(len(counts)), counts), flat, len(counts) + spare)

    def patch(
        self, y: np.ndarray, x: np.ndarray, margin: int
    ) -> tuple[Patch, np.ndarray, np.ndarray, np.ndarray]:
        """The patch of some pixels and all within a margin, their numbers in it, and its pixels' (y, x)."""
        core = Window.around(y, x)
        top, left = core.rows.start - margin, core.columns.start - margin
        needed = np.zeros(np.add(core.shape, 2 * margin), bool)
        needed[y - top, x - left] = True
        local_y, local_x = np.nonzero(grown(needed, margin))
        all_y, all_x = local_y + top, local_x + left
        known = (all_y >= 0) & (all_y < self.counts.shape[0]) & (all_x >= 0) & (all_x < self.counts.shape[1])
        known[known] = self.counts[all_y[known], all_x[known]] >= 0
        local_y, local_x, all_y, all_x = local_y[known], local_x[known], all_y[known], all_x[known]
        counts = self.counts[all_y, all_x].astype(np.int64)
        numbers = np.full(needed.shape, len(counts))
        numbers[local_y, local_x] = np.arange(len(counts))
        components = self.components_at(all_y, all_x, spare=1)
        quality = np.append(self.quality[all_y, all_x], np.zeros(1, QUALITY))
        patch = Patch(numbers, local_y, local_x, components, np.append(counts, -1), quality)
        return patch, numbers[y - top, x - left], all_y, all_x

    def update(
        self, y: np.ndarray, x: np.ndarray, counts: np.ndarray, flat: np.ndarray, quality: np.ndarray
    ) -> None:
        if self._used + len(flat) > len(self._pool):
            self._compact(len(flat))
        self._pool[self._used : self._used + len(flat)] = flat
        self._starts[y, x] = self._used + np.cumsum(counts) - counts
        self.counts[y, x], self.quality[y, x] = counts, quality
        self._used += len(flat)

    def _compact(self, room: int) -> None:
        counts = self.counts.clip(0).astype(np.int64)
        self._used = int(counts.sum())
        pool = np.empty((self._used + self._used // 3 + room, 3))
        self._pool.take(
            ragged_index(self._starts.ravel(), counts.ravel()), axis=0, out=pool[: self._used], mode="clip"
        )
        self._pool, self._starts = pool, counts.cumsum().reshape(counts.shape) - counts


def grown(mask: np.ndarray, margin: int) -> np.ndarray:
    """A mask with a square margin around each of its pixels."""
    return ndimage.maximum_filter(mask, 2 * margin + 1, mode="constant") if margin else mask
