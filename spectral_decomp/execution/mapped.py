"""Find the file that an array maps, so that another process can map it too."""

import mmap
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_PIECES = 16
_BYTES_AT_ONCE = 1 << 24
_PROCESS = Path("/proc/self")


class Place(NamedTuple):
    path: str
    stamp: tuple[int, int, int]
    offset: int


class MappedFiles:
    """Remembers, for one call, which maps still agree with their files: that is slow to find out."""

    def __init__(self) -> None:
        self._paths: set[str] = set()
        self._starts: dict[mmap.mmap, Place | None] = {}

    def suggest(self, path: str | None) -> None:
        """Name a file that some array may map."""
        if path and Path(path).is_file():
            self._paths.add(str(Path(path).resolve()))

    def place_of(self, array: np.ndarray) -> Place | None:
        """None if the array maps no file, or was edited in memory."""
        base: Any = array
        while isinstance(base, np.ndarray | memoryview):
            base = base.base if isinstance(base, np.ndarray) else base.obj
        if not isinstance(base, mmap.mmap):
            return None
        address = np.frombuffer(base, np.uint8, 1).ctypes.data
        if base not in self._starts:
            base.flush()  # So that other machines see what was written to it.
            found = _ask_linux(address) if (_PROCESS / "smaps").exists() else self._compare(base)
            self._starts[base] = found and Place(found[0], _stamp(found[0]), found[1])
        start = self._starts[base]
        return start and start._replace(offset=start.offset + array.ctypes.data - address)

    def _compare(self, mapping: mmap.mmap) -> tuple[str, int] | None:
        """The suggested file that has the map's very bytes."""
        for path in self._paths:
            with Path(path).open("rb") as file:
                starts = range(0, len(mapping) + 1, _BYTES_AT_ONCE)
                if all(file.read(_BYTES_AT_ONCE) == mapping[at : at + _BYTES_AT_ONCE] for at in starts):
                    return path, 0
        return None


def _ask_linux(address: int) -> tuple[str, int] | None:
    """The path and offset of a map, which Linux gives without reading it."""
    text = "\n" + (_PROCESS / "smaps").read_text(errors="surrogateescape")
    found = re.search(rf"\n{address:08x}-\w+ \S+ (\w+) \S+ \d+ +(/.*)\n(?:.*\n)*?Anonymous: +(\d+)", text)
    if not found or not Path(found[2]).is_file():
        return None
    swapped = re.compile(r"\nSwap: +(\d+)").search(text, found.end())
    # An edited page no longer belongs to the file.
    return None if int(found[3]) or (swapped and int(swapped[1])) else (found[2], int(found[1], 16))


def map_array(place: Place, shape: tuple, strides: tuple, dtype: np.dtype) -> np.ndarray:
    if _stamp(place.path) != place.stamp:
        raise OSError(f"{place.path} is another file here.")
    return np.ndarray(shape, dtype, np.memmap(place.path, mode="r"), place.offset, strides)


def _stamp(path: str) -> tuple[int, int, int]:
    """A file's size, its time, and a checksum of pieces from all over it."""
    status = Path(path).stat()
    checksum = 0
    with Path(path).open("rb", buffering=0) as file:
        for piece in range(_PIECES):
            file.seek(status.st_size * piece // _PIECES)
            checksum = zlib.crc32(file.read(1024), checksum)
    return status.st_size, status.st_mtime_ns, checksum
