"""Evaluate any profile in a kernel. Its kind is chosen as the kernel runs."""

import numpy as np

from ..jit import helper
from .base import GAUSSIAN, HYPERFINE, Shape
from .gaussian import add_gaussian, gaussian_derivatives
from .hyperfine import add_hyperfine, hyperfine_derivatives

MOST_PARAMETERS = 4  # Of a line.


@helper
def n_parameters(shape: Shape) -> int:
    return 3 if shape.kind == GAUSSIAN else MOST_PARAMETERS


@helper
def extent(shape: Shape) -> tuple[float, float]:
    """See `Profile.extent`."""
    return (shape.offsets[0], shape.offsets[-1]) if len(shape.offsets) else (0.0, 0.0)


@helper
def add(shape: Shape, total: np.ndarray, line: np.ndarray, sign: float, start: int, stop: int) -> None:
    """Add `sign` times a line to the channels [start, stop) of `total`."""
    if shape.kind == HYPERFINE:
        add_hyperfine(shape, total, line, sign, start, stop)
    else:
        add_gaussian(total, line, sign, start, stop)


@helper
def derivatives(
    shape: Shape, line: np.ndarray, weight: np.ndarray, start: int, stop: int, rows: np.ndarray
) -> None:
    """Set those channels of `rows` to the weighted derivatives by each parameter."""
    if shape.kind == HYPERFINE:
        hyperfine_derivatives(shape, line, weight, start, stop, rows)
    else:
        gaussian_derivatives(line, weight, start, stop, rows)
