"""The one place that keeps a map's components between stages and rounds."""

import numpy as np

from ..cubes.window import Window
from ..fitting.batch import QUALITY, pack
from ..fitting.patch import Patch
from ..ragged import ragged_index
from .tiles import grown


class ComponentStore:
    """Put a tile's records; get a tile with its margin.

    New records go to the end of one list, so a round costs only what it changes. The first fields
    of a record are the component's parameters.
    """

    def __init__(self, counts: np.ndarray, records: np.ndarray, n_parameters: int, units: np.ndarray) -> None:
        """Start from a map of counts, which is -1 where there is no fit, and their records by y and x.

        `units` maps what the amplitudes are in units of.
        """
        self._units = units
        self.counts, self.quality = counts.astype(np.int16), np.zeros(counts.shape, QUALITY)
        self._pool, self._used, self._parameters = (
            records,
            len(records),
            (records.dtype.names or ())[:n_parameters],
        )
        self._starts = _starts_of(self.counts)

    def put(
        self, y: np.ndarray, x: np.ndarray, counts: np.ndarray, records: np.ndarray, quality: np.ndarray
    ) -> None:
        if self._used + len(records) > len(self._pool) or not self._pool.flags.writeable:
            self.counts[y, x] = 0
            kept = self.in_order()
            self._used, self._starts = len(kept), _starts_of(self.counts)
            self._pool = np.empty(len(kept) + len(kept) // 3 + 2 * len(records), kept.dtype)
            self._pool[: len(kept)] = kept
        self._pool[self._used : self._used + len(records)] = records
        self._starts[y, x] = self._used + np.cumsum(counts) - counts
        self.counts[y, x], self.quality[y, x] = counts, quality
        self._used += len(records)

    def in_order(self) -> np.ndarray:
        """All records, by y, then x, then channel."""
        return self._pool.take(
            ragged_index(self._starts.ravel(), self.counts.clip(0).ravel().astype(np.int64))
        )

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
