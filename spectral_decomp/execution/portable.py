"""Send a worker process the way to the data, in place of the data."""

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
    def to(cls, item: Any, allowance: int, unchanged: dict[str, bool] | None = None) -> "Reference | None":
        """None if over `allowance` bytes of its arrays exist only in this process's memory.

        `unchanged` remembers, for one call, which maps still match their files: that is slow to find out.
        """
        buffer = io.BytesIO()
        try:
            _Pickler(buffer, min(_MOST_BYTES, allowance), {} if unchanged is None else unchanged).dump(item)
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
    def __init__(self, file: io.BytesIO, allowance: int, unchanged: dict[str, bool]) -> None:
        super().__init__(file)
        self.allowance, self.unchanged = allowance, unchanged

    def reducer_override(self, item: Any) -> Any:
        if type(item) not in (np.ndarray, np.memmap):
            return super().reducer_override(item)
        if place := _place_in_file(item, self.unchanged):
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


def _place_in_file(array: np.ndarray, unchanged: dict[str, bool]) -> tuple[str, tuple, int] | None:
    """The path, stamp and offset of the file that an array maps, if the two still agree.

    A memory map does not know its file, so this asks the kernel, which only Linux answers.
    """
    base: Any = array
    while isinstance(base, np.ndarray | memoryview):
        base = base.base if isinstance(base, np.ndarray) else base.obj
    if not isinstance(base, mmap.mmap) or not Path("/proc/self/smaps").exists():
        return None
    base.flush()  # So that other machines see what was written to it.
    first = np.frombuffer(base, np.uint8, 1).__array_interface__["data"][0]
    mapping = re.search(rf"\n{first:08x}-\w+ ...(.) (\w+) \S+ \d+ +(/.*)", _kernel_says("maps"))
    if not mapping or not Path(path := mapping[3]).is_file():
        return None
    if mapping[1] == "p" and mapping[0] not in unchanged:  # Its pages may have been changed in memory alone.
        copied = re.search(re.escape(mapping[0]) + r"\n(?:.*\n)*?Anonymous: +(\d+)", _kernel_says("smaps"))
        unchanged[mapping[0]] = copied is not None and int(copied[1]) == 0
    offset = int(mapping[2], 16) + array.__array_interface__["data"][0] - first
    return (path, _stamp(path), offset) if unchanged.get(mapping[0], True) else None


def _kernel_says(name: str) -> str:
    return "\n" + Path("/proc/self", name).read_text(errors="surrogateescape")


def opened(reader: Item | Reference) -> Item:
    return reader.open() if isinstance(reader, Reference) else reader
