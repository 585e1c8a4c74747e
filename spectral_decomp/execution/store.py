"""The one place that keeps a map's components between stages and rounds."""

import numpy as np

from ..cubes.window import Window
from ..files import release
from ..fitting.batch import QUALITY, pack
from ..fitting.patch import Patch
from ..ragged import ragged_index
from .scratch import Scratch
from .tiles import grown

_PIXELS_AT_ONCE = 50_000


class ComponentStore:
    """Put a tile's records; get a tile with its margin.

    New records go to the end of one list, so a round costs only what it changes. The first fields
    of a record are the component's parameters.
    """

    def __init__(
        self,
        counts: np.ndarray,
        records: np.ndarray,
        n_parameters: int,
        units: np.ndarray,
        scratch: Scratch | None = None,
    ) -> None:
        """Start from a map of counts, which is -1 where there is no fit, and their records by y and x.

        `units` maps what the amplitudes are in units of.
        """
        self._scratch = scratch = scratch or Scratch()
        self._units, self._parameters = scratch.copy(units), (records.dtype.names or ())[:n_parameters]
        self.counts, self.quality = (
            scratch.copy(counts.astype(np.int16)),
            scratch.array(counts.shape, QUALITY),
        )
        self._pool, self._used, self._starts = records, len(records), scratch.copy(_starts_of(self.counts))
        if scratch.shared:
            self._repack(0)

    def __getstate__(self) -> dict:
        """A copy in another process can only be read."""
        return vars(self) | {"_scratch": None}

    def put(
        self, y: np.ndarray, x: np.ndarray, counts: np.ndarray, records: np.ndarray, quality: np.ndarray
    ) -> None:
        if self._used + len(records) > len(self._pool) or not self._pool.flags.writeable:
            self.counts[y, x] = 0
            self._repack(int(self.counts.clip(0).sum()) + 2 * len(records))
        self._pool[self._used : self._used + len(records)] = records
        self._starts[y, x] = self._used + np.cumsum(counts) - counts
        self.counts[y, x], self.quality[y, x] = counts, quality
        self._used += len(records)
        release(self._pool, self.quality, self._starts)

    def _repack(self, spare: int) -> None:
        self._pool, self._used = self.in_order(spare), int(self.counts.clip(0).sum())
        self._starts[...] = _starts_of(self.counts)

    def in_order(self, spare: int = 0) -> np.ndarray:
        """All records, by y, then x, then channel; and room for more."""
        counts, starts, done = self.counts.clip(0).ravel(), self._starts.ravel(), 0
        ordered = self._scratch.array((int(counts.sum()) + spare,), self._pool.dtype)
        for first in range(0, len(counts), _PIXELS_AT_ONCE):
            part = slice(first, first + _PIXELS_AT_ONCE)
            index = ragged_index(starts[part], counts[part].astype(np.int64))
            ordered[done : done + len(index)], done = self._pool.take(index), done + len(index)
            release(ordered, self._pool)
        return ordered

    def components_at(self, y: np.ndarray, x: np.ndarray, spare: int = 0) -> np.ndarray:
        """The tidy components of fitted pixels, and `spare` empty rows."""
        counts = self.counts[y, x].astype(np.int64)
        records = self._pool.take(ragged_index(self._starts[y, x], counts))
        flat = np.column_stack([records[name] for name in self._parameters])
        return pack(np.repeat(np.arange(len(counts)), counts), flat, len(counts) + spare)

    def get(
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
        patch = Patch(
            numbers,
            local_y,
            local_x,
            components,
            np.append(counts, -1),
            quality,
            np.append(self._units[all_y, all_x], 1.0),
        )
        return patch, numbers[y - top, x - left], all_y, all_x


def _starts_of(counts: np.ndarray) -> np.ndarray:
    counts = counts.clip(0)
    return counts.cumsum(dtype=np.int64).reshape(counts.shape) - counts
