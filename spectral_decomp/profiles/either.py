"""A Gaussian or a comb, chosen as a kernel runs, so that one kernel serves any mix of cubes."""

from typing import Any, NamedTuple

import numpy as np

from .base import add, derivatives
from .gaussian import Gaussian
from .hyperfine import Hyperfine

MOST_PARAMETERS = 4


class Either(NamedTuple):
    """The compiled part of `Profile`. It has the fields of `Hyperfine`, and no transitions if a Gaussian."""

    offsets: np.ndarray
    strengths: np.ndarray
    main: float

    @classmethod
    def of(cls, profile: Any) -> "Either":
        return cls(*profile) if isinstance(profile, Hyperfine) else cls(np.zeros(0), np.zeros(0), 1.0)

    def size(self) -> int:
        return MOST_PARAMETERS if len(self.offsets) else 3

    def extent(self) -> tuple[float, float]:
        return (self.offsets[0], self.offsets[-1]) if len(self.offsets) else (0.0, 0.0)

    def add(self, total: np.ndarray, line: np.ndarray, sign: float, start: int, stop: int) -> None:
        if len(self.offsets):
            add(Hyperfine(self.offsets, self.strengths, self.main), total, line, sign, start, stop)
        else:
            add(Gaussian(), total, line, sign, start, stop)

    def derivatives(
        self, line: np.ndarray, weight: np.ndarray, start: int, stop: int, rows: np.ndarray
    ) -> None:
        if len(self.offsets):
            derivatives(Hyperfine(self.offsets, self.strengths, self.main), line, weight, start, stop, rows)
        else:
            derivatives(Gaussian(), line, weight, start, stop, rows)
