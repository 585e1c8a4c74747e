"""Send a worker process the way to its data, or else just the part that it needs."""

import io
import pickle
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
import numpy as np

from ..cubes.source import Source
from ..cubes.window import Window
from .mapped import MappedFiles, map_array
from .tiles import Tiles

_MOST_BYTES = 2_000_000  # Of arrays that every task is sent whole.


class UnreachableError(Exception):
    """A worker cannot see some files. The argument is the class that reads them."""


@dataclass(frozen=True, eq=False)
class OnMap:
    """An input with a value for each pixel, or the part of it that starts at `origin`."""

    values: Any  # Its first axes are the map's.
    origin: tuple[int, int] = (0, 0)

    def at(self, y: np.ndarray, x: np.ndarray) -> Any:
        return self.values[y - self.origin[0], x - self.origin[1]]

    def cut(self, window: Window) -> "OnMap":
        return OnMap(self.values[window], (window.rows.start, window.columns.start))


class Packer:
    """Pickles a call's tasks. These bytes go from the caller to its workers, and never to a file."""

    def __init__(self) -> None:
        self.mapped = MappedFiles()
        self.unreachable: set[type] = set()

    def whole(self, item: Any) -> bytes | None:
        """For any task. None if a worker would be sent much data, or a path that it cannot see."""
        try:
            return _Pickler(self, None).packed(item)
        except (pickle.PicklingError, TypeError):
            return None

    def for_window(self, item: Any, window: Window, known: dict[int, bytes | None]) -> bytes:
        """With the maps that can't go whole cut to a window. `known` remembers which, for one step."""
        return _Pickler(self, window, known).packed(item)


def unpacked(content: bytes) -> Any:
    try:
        return pickle.loads(content)
    except (OSError, ValueError, ImportError):
        raise UnreachableError(Source) from None


class _Pickler(cloudpickle.Pickler):
    def __init__(self, packer: Packer, window: Window | None, known: dict | None = None) -> None:
        self.buffer = io.BytesIO()
        super().__init__(self.buffer)
        self.packer = packer
        self.window = window
        self.known = {} if known is None else known
        self.n_bytes = 0

    def packed(self, item: Any) -> bytes:
        self.dump(item)
        return self.buffer.getvalue()

    def reducer_override(self, item: Any) -> Any:
        if self.window is not None and isinstance(item, Source | OnMap | Tiles):
            if id(item) not in self.known:
                self.known[id(item)] = self.packer.whole(item)
            if self.known[id(item)]:
                return unpacked, (self.known[id(item)],)
            part = item.cut(self.window)
            return type(part), tuple(vars(part).values())
        if isinstance(item, Tiles):
            if item.folders and Tiles in self.packer.unreachable:
                raise pickle.PicklingError
            return _reachable, (item.grid, item.blank, item.in_memory, item.steps, item.folders)
        if isinstance(item, Source):
            if Source in self.packer.unreachable:
                raise pickle.PicklingError
            self.packer.mapped.suggest(item.path)
        if type(item) in (np.ndarray, np.memmap):
            return self._reduced_array(item)
        return super().reducer_override(item)

    def _reduced_array(self, array: np.ndarray) -> Any:
        may_refer = self.window is None and Source not in self.packer.unreachable
        if may_refer and (place := self.packer.mapped.place_of(array)):
            return map_array, (place, array.shape, array.strides, array.dtype)
        distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
        if distinct.size < array.size:
            return np.broadcast_to, (distinct, array.shape)
        self.n_bytes += array.nbytes
        if self.window is None and self.n_bytes > _MOST_BYTES:
            raise pickle.PicklingError
        return NotImplemented


def _reachable(*fields: Any) -> Tiles:
    tiles = Tiles(*fields)
    folders = tuple(folder for folder in tiles.folders if folder.is_reachable())
    if tiles.folders and not folders:
        raise UnreachableError(Tiles)
    return replace(tiles, folders=folders)
