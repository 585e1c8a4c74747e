"""The Gaussian profile and the small linear algebra that kernels share."""

import math
from typing import cast

import numpy as np

from .jit import helper

REACH = 5.0  # Standard deviations past which a Gaussian counts as zero.
ZERO = cast(int, np.int64(0))  # A literal 0 would compile each helper that takes it a second time.


@helper
def span(start: int, stop: int) -> range:
    """An unsigned range. It needs no check for negative indices, so loops over it vectorise."""
    return range(np.uint64(max(start, 0)), np.uint64(max(stop, 0)))


@helper
def gaussian(offset: float) -> float:
    """exp(-offset**2 / 2) to 1e-9. Unlike `exp`, a polynomial vectorises."""
    square = offset * offset
    x = (square if square < 49 else 49.0) * (-1 / 64)
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    value *= value
    value *= value
    value *= value
    value *= value
    return value * value


@helper
def support(mean: float, sigma: float, low: int, high: int) -> tuple[int, int]:
    """The channels of [low, high) within `REACH` of a component, filled up to whole vectors of eight."""
    start = int(min(max(np.ceil(mean - REACH * sigma), low), high))
    stop = int(min(max(np.floor(mean + REACH * sigma) + 1, start), high))
    return start, min(start + (stop - start + 7) // 8 * 8, high)


@helper
def add_model(total: np.ndarray, components: np.ndarray, sign: float, low: int, high: int) -> None:
    """Add `sign` times the components' sum to `total`, within [low, high)."""
    for component in range(len(components)):
        amplitude, mean, sigma = components[component, 0], components[component, 1], components[component, 2]
        if not math.isnan(amplitude):
            start, stop = support(mean, sigma, low, high)
            height, inverse = sign * amplitude, 1 / sigma
            for channel in span(start, stop):
                total[channel] += height * gaussian((channel - mean) * inverse)


@helper
def fill_residual(
    residual: np.ndarray, data: np.ndarray, weight: np.ndarray, components: np.ndarray, low: int, high: int
) -> None:
    """Set `residual` to the weighted difference of data and model, within [low, high)."""
    for channel in span(low, high):
        residual[channel] = data[channel]
    add_model(residual, components, -1.0, low, high)
    for channel in span(low, high):
        residual[channel] *= weight[channel]


@helper
def count_present(components: np.ndarray) -> int:
    """The number of components in a tidy row, where the absent ones come last."""
    count = 0
    while count < len(components) and not math.isnan(components[count, 0]):
        count += 1
    return count


@helper
def group_end(components: np.ndarray, first: int, count: int, reach: float) -> int:
    """Where the group that starts at `first` ends: no later component comes within `reach` sigmas."""
    end = first + 1
    edge = components[first, 1] + reach * components[first, 2]
    for component in range(first + 1, count):
        if components[component, 1] - reach * components[component, 2] < edge:
            for member in range(end, component + 1):
                edge = max(edge, components[member, 1] + reach * components[member, 2])
            end = component + 1
    return end


@helper
def cholesky(matrix: np.ndarray, size: int) -> bool:
    """Factor the lower triangle in place, with reciprocals on the diagonal. False if singular."""
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column]
            for inner in range(column):
                value -= matrix[row, inner] * matrix[column, inner]
            if column < row:
                matrix[row, column] = value * matrix[column, column]
            elif value > 1e-13 * matrix[row, row] and value > 1e-300:
                matrix[row, row] = 1 / math.sqrt(value)
            else:
                return False
    return True


@helper
def substitute(factor: np.ndarray, vector: np.ndarray, size: int) -> None:
    """Solve in place, given the factor from `cholesky`."""
    for row in range(size):
        value = vector[row]
        for inner in range(row):
            value -= factor[row, inner] * vector[inner]
        vector[row] = value * factor[row, row]
    for row in range(size - 1, -1, -1):
        value = vector[row] * factor[row, row]
        vector[row] = value
        for inner in range(row):
            vector[inner] -= factor[row, inner] * value


@helper
def middle_value(values: np.ndarray, count: int, rank: int) -> float:
    """The value of a given rank among the first `count`, which are left partitioned about it."""
    low, high = 0, count
    while high - low > 1:
        first, centre, last = values[low], values[(low + high) // 2], values[high - 1]
        pivot = max(min(first, centre), min(max(first, centre), last))
        below = low
        for index in span(low, high):  # No branch: noise would mispredict half of them.
            value = values[index]
            values[index] = values[np.uint64(below)]
            values[np.uint64(below)] = value
            below += value < pivot
        if rank < below:
            high = below
        elif below > low:
            low = below
        else:
            for index in span(low, high):
                value = values[index]
                values[index] = values[np.uint64(below)]
                values[np.uint64(below)] = value
                below += not value > pivot
            if rank < below:
                return pivot
            low = below
    return values[rank]
