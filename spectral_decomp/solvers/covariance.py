"""One-sigma errors from the full covariance of a fit."""

import math

import numpy as np

from .batch import GROUP_REACH, MAX_GROUP, Fits, Spectra
from .jit import helper, kernel
from .profile import (
    ZERO,
    cholesky,
    count_present,
    fill_residual,
    gaussian,
    group_end,
    span,
    substitute,
    support,
)


def parameter_errors(spectra: Spectra, fits: Fits, correlation: np.ndarray) -> np.ndarray:
    """Errors of amplitude, mean, sigma and amplitude times sigma: (fit, slot, 4), NaN if undetermined.

    Each parameter is a linear function of the data near the minimum, so its variance is that of its
    response to the noise, whose autocorrelation from lag 0 is `correlation`. Where the residual
    under a group is clearly larger than the noise, the errors grow with it.
    """
    errors = np.full((*fits.components.shape[:2], 4), np.nan)
    size = 3 * min(fits.components.shape[1], MAX_GROUP)
    buffers = np.empty((size + 2, spectra.n_channels)), np.empty((size, size)), np.empty(size)
    _errors(spectra.data, spectra.weight, fits.rows, fits.components, correlation, *buffers, errors)
    return errors


@helper
def _fill_jacobian(values: np.ndarray, weight: np.ndarray, jacobian: np.ndarray) -> tuple[int, int]:
    low, high = len(weight), ZERO
    for component in range(len(values)):
        start, stop = support(values[component, 1], values[component, 2], ZERO, len(weight))
        low, high = min(low, start), max(high, stop)
    for component in range(len(values)):
        amplitude, mean, sigma = values[component, 0], values[component, 1], values[component, 2]
        shape, shift, stretch = (
            jacobian[3 * component],
            jacobian[3 * component + 1],
            jacobian[3 * component + 2],
        )
        for channel in span(low, high):
            offset = (channel - mean) / sigma
            shape[channel] = weight[channel] * gaussian(offset)
            shift[channel] = amplitude / sigma * offset * shape[channel]
            stretch[channel] = offset * shift[channel]
    return low, high


@helper
def _dot(one: np.ndarray, other: np.ndarray, low: int, high: int) -> float:
    total = 0.0
    for channel in span(low, high):
        total += one[channel] * other[channel]
    return total


@helper
def _misfit(
    residual: np.ndarray, weight: np.ndarray, size: int, low: int, high: int, scatter: float
) -> float:
    """Reduced chi-square under a group if it is four deviations above 1, or else 1."""
    freedom = -float(size)
    for channel in span(low, high):
        freedom += weight[channel] > 0
    ratio = _dot(residual, residual, low, high) / max(freedom, 1.0)
    return ratio if ratio > 1 + 4 * math.sqrt(2 * scatter / max(freedom, 1.0)) else 1.0


@kernel
def _errors(
    data: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    components: np.ndarray,
    correlation: np.ndarray,
    jacobian: np.ndarray,
    normal: np.ndarray,
    vector: np.ndarray,
    errors: np.ndarray,
) -> None:
    residual, response = jacobian[-1], jacobian[-2]
    scatter = -1.0
    for value in correlation:
        scatter += 2 * value * value
    for fit in range(len(rows)):
        weight, count, end = weights[rows[fit]], count_present(components[fit]), ZERO
        if count:
            fill_residual(residual, data[rows[fit]], weight, components[fit], end, len(weight))
        while end < count:
            first, end = end, min(group_end(components[fit], end, count, GROUP_REACH), end + MAX_GROUP)
            values, size = components[fit, first:end], 3 * (end - first)
            low, high = _fill_jacobian(values, weight, jacobian)
            for row in range(size):
                for column in range(row + 1):
                    normal[row, column] = _dot(jacobian[row], jacobian[column], low, high)
            if not cholesky(normal, size):
                continue
            misfit = _misfit(residual, weight, size, low, high, scatter)
            for wanted in range(4 * len(values)):
                component, kind = wanted // 4, wanted % 4
                for row in range(size):
                    vector[row] = kind < 3 and row == 3 * component + kind
                if kind == 3:
                    vector[3 * component], vector[3 * component + 2] = (
                        values[component, 2],
                        values[component, 0],
                    )
                substitute(normal, vector, size)
                for channel in span(low, high):
                    response[channel] = 0.0
                for row in range(size):
                    share, derivative = vector[row], jacobian[row]
                    for channel in span(low, high):
                        response[channel] += share * derivative[channel]
                variance = 0.0
                for lag in range(min(len(correlation), high - low)):
                    product = _dot(response, response[lag:], low, high - lag)
                    variance += (2 if lag else 1) * correlation[lag] * product
                # An error past these sizes says only that the parameter is free.
                absurd = 1e4 * (values[component, 0] + 1) * len(weight)
                if 0 < variance < absurd * absurd:
                    errors[fit, first + component, kind] = math.sqrt(variance * misfit)
