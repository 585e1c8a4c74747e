"""A call's large arrays and queues, in files. None outlasts what refers to it."""

import contextlib
import itertools
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import files
from .checkpoint import Result

_PREFIX = "spectral_decomp-scratch-"


class Scratch:
    """Files have names only while the call runs, so that other processes can map them."""

    def __init__(self, parent: Any = None, shared: bool = False) -> None:
        self.parent, self.shared = parent and Path(parent).expanduser(), shared
        self._folder: Path | None = None
        self._numbers = itertools.count()

    def new_path(self) -> Path:
        if self._folder is None and self.parent:
            self.parent.mkdir(parents=True, exist_ok=True)
            for leftover in self.parent.glob(f"{_PREFIX}*"):  # Of a run that was killed.
                shutil.rmtree(leftover, ignore_errors=True)
        self._folder = self._folder or Path(tempfile.mkdtemp(prefix=_PREFIX, dir=self.parent))
        return self._folder / str(next(self._numbers))

    def array(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Zeros, which stay valid after the call."""
        is_large = np.prod(shape) * np.dtype(dtype).itemsize > files.IN_MEMORY_BYTES
        if not (self.shared or (self.parent and is_large)):
            return files.scratch_array(shape, dtype)
        array = files.scratch_array(shape, dtype, path := self.new_path())
        weakref.finalize(array, _remove, path)
        return array

    def copy(self, values: np.ndarray) -> np.ndarray:
        array = self.array(values.shape, values.dtype)
        array[...] = values
        return array

    @contextlib.contextmanager
    def queue(self) -> Iterator["Queue"]:
        with tempfile.SpooledTemporaryFile(
            files.IN_MEMORY_BYTES, dir=str(self.parent) if self.parent else None
        ) as file:
            yield Queue(file, self.parent or tempfile.gettempdir())

    def close(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


class Queue:
    """Results that must wait until a round is over."""

    def __init__(self, file: IO[bytes], place: Path | str) -> None:
        self._file, self._place = file, place
        self._layouts: list[dict[str, tuple[np.dtype, tuple[int, ...], int]]] = []

    def put(self, result: Result) -> None:
        self._layouts.append(
            {name: (array.dtype, array.shape, array.nbytes) for name, array in result.items()}
        )
        try:
            self._file.write(b"".join(array.tobytes() for array in result.values()))
            self._file.flush()
        except OSError as error:
            raise OSError(f"Cannot keep fits in {self._place}: {error.strerror}. Make room there.") from None

    def __iter__(self) -> Iterator[Result]:
        self._file.seek(0)
        for layout in self._layouts:
            yield {
                name: np.frombuffer(self._file.read(size), dtype).reshape(shape)
                for name, (dtype, shape, size) in layout.items()
            }
