"""A rectangle of pixels."""

from typing import NamedTuple

import numpy as np


class Window(NamedTuple):
    """A rectangle of pixels. As a tuple of slices, it indexes a map."""

    rows: slice
    columns: slice

    @classmethod
    def around(cls, y: np.ndarray, x: np.ndarray) -> "Window":
        return cls(slice(int(y.min()), int(y.max()) + 1), slice(int(x.min()), int(x.max()) + 1))

    @classmethod
    def whole(cls, shape: tuple[int, ...]) -> "Window":
        return cls(slice(0, shape[0]), slice(0, shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    def grown(self, margin: int, shape: tuple[int, ...]) -> "Window":
        """With a margin, as far as a map of this shape reaches."""
        return Window(
            *(
                slice(max(s.start - margin, 0), min(s.stop + margin, n))
                for s, n in zip(self, shape, strict=True)
            )
        )

    def inside(self, outer: "Window") -> "Window":
        """This window, in the pixels of a larger one."""
        return Window(*(slice(s.start - o.start, s.stop - o.start) for s, o in zip(self, outer, strict=True)))

    def binned(self, cell: int) -> "Window":
        """The square cells that this window touches."""
        return Window(*(slice(part.start // cell, -(-part.stop // cell)) for part in self))

    def unbinned(self, cell: int) -> "Window":
        """The pixels of this window of cells."""
        return Window(*(slice(part.start * cell, part.stop * cell) for part in self))

    def local(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where in this window some pixels of the map lie."""
        return y - self.rows.start, x - self.columns.start

    def pixels(self, mask: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The (y, x) on the map of this window's pixels, or of those in a mask of its own shape."""
        y, x = np.nonzero(np.ones(self.shape, bool) if mask is None else mask)
        return y + self.rows.start, x + self.columns.start
