"""Send a worker process the way to the data, in place of the data."""

import functools
import io
import mmap
import pickle
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import numpy as np

_MOST_BYTES = 8_000_000
_PIECES = 16
Item = TypeVar("Item")


class UnreachableError(OSError):
    """A worker cannot see the file, so it must be sent the data."""


@dataclass(frozen=True)
class Reference:
    """An object, such as a `Source`, in which mapped arrays have become file names and offsets."""

    recipe: bytes

    @classmethod
    def to(cls, item: Any, allowance: int) -> "Reference | None":
        """None if over `allowance` bytes of its arrays exist only in this process's memory."""
        buffer = io.BytesIO()
        try:
            _Pickler(buffer, min(_MOST_BYTES, allowance)).dump(item)
        except (pickle.PicklingError, TypeError):
            return None
        return cls(buffer.getvalue())

    def open(self) -> Any:
        # These bytes come from `to`, in the process that runs the work, and never from a user's file.
        try:
            return pickle.loads(self.recipe)
        except (OSError, ValueError, ImportError) as error:
            raise UnreachableError(str(error)) from None


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, allowance: int) -> None:
        super().__init__(file)
        self.allowance = allowance

    def reducer_override(self, item: Any) -> Any:
        if type(item) not in (np.ndarray, np.memmap):
            return super().reducer_override(item)
        if place := _place_in_file(item):
            return _map_array, (*place, item.shape, item.strides, item.dtype)
        if item.size > 1 and any(
            stride == 0 and size > 1 for stride, size in zip(item.strides, item.shape, strict=True)
        ):
            return np.broadcast_to, (
                item[tuple(slice(None if stride else 1) for stride in item.strides)],
                item.shape,
            )
        self.allowance -= item.nbytes
        if self.allowance < 0:
            raise pickle.PicklingError
        return NotImplemented


def _map_array(
    path: str, stamp: tuple, offset: int, shape: tuple, strides: tuple, dtype: np.dtype
) -> np.ndarray:
    if _stamp(path) != stamp:
        raise OSError(f"{path} is another file here.")
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


def _stamp(path: str) -> tuple[int, int, int]:
    """A file's size, its time, and a checksum of pieces from all over it."""
    status, checksum = Path(path).stat(), 0
    with Path(path).open("rb", buffering=0) as file:
        for piece in range(_PIECES):
            file.seek(status.st_size * piece // _PIECES)
            checksum = zlib.crc32(file.read(1024), checksum)
    return status.st_size, status.st_mtime_ns, checksum


def _place_in_file(array: np.ndarray) -> tuple[str, tuple, int] | None:
    """The path, stamp and offset of the file that an array maps, if the two still agree.

    A memory map does not know its file, so this asks the kernel, which only Linux answers.
    """
    base: Any = array
    while isinstance(base, np.ndarray | memoryview):
        base = base.base if isinstance(base, np.ndarray) else base.obj
    maps = Path("/proc/self/smaps")
    if not isinstance(base, mmap.mmap) or not maps.exists():
        return None
    base.flush()  # So that other machines see what was written to it.
    address = array.__array_interface__["data"][0]
    for start, stop, offset, path, changed in _mapping().findall(maps.read_text(errors="surrogateescape")):
        if int(start, 16) <= address < int(stop, 16) and int(changed) == 0 and Path(path).is_file():
            return path, _stamp(path), int(offset, 16) + address - int(start, 16)
    return None


@functools.cache
def _mapping() -> re.Pattern:
    # "Anonymous" counts the pages that were changed in memory and no longer match the file.
    return re.compile(r"^(\w+)-(\w+) \S+ (\w+) \S+ \d+ +(/.*)\n(?:.*\n)*?Anonymous: +(\d+)", re.MULTILINE)


def opened(reader: Item | Reference) -> Item:
    return reader.open() if isinstance(reader, Reference) else reader
