"""One-sigma errors from the covariance (J'J)^-1 J'RJ (J'J)^-1, with R the noise's correlation."""

import math

import numpy as np

from ..jit import helper, kernel
from ..numerics import ZERO, cholesky, dot, span, substitute
from ..profiles.base import Profile, derivatives
from ..profiles.base import size as n_parameters
from .batch import GROUP_REACH, MAX_GROUP, Fits, Spectra
from .model import count_present, fill_residual, group_end, support


def parameter_errors(spectra: Spectra, fits: Fits, correlation: np.ndarray) -> np.ndarray:
    """Errors of each parameter, then of amplitude times sigma: (fit, slot, error), NaN if undetermined.

    Each parameter is a linear function of the data near the minimum, so its variance is that of its
    response to the noise, whose autocorrelation from lag 0 is `correlation`. Where the residual
    under a group is clearly larger than the noise, the errors grow with it.
    """
    errors = np.full(np.add(fits.components.shape, (0, 0, 1)), np.nan)
    size = spectra.profile.size() * min(fits.components.shape[1], MAX_GROUP)
    buffers = np.empty((size + 2, spectra.n_channels)), np.empty((size, size)), np.empty(size)
    _errors(
        spectra.profile,
        spectra.data,
        spectra.weight,
        fits.rows,
        fits.components,
        correlation,
        *buffers,
        errors,
    )
    return errors


@helper
def _fill_jacobian(
    profile: Profile, values: np.ndarray, weight: np.ndarray, jacobian: np.ndarray
) -> tuple[int, int]:
    low, high = len(weight), ZERO
    for component in range(len(values)):
        start, stop = support(profile, values[component, 1], values[component, 2], ZERO, len(weight))
        low, high = min(low, start), max(high, stop)
    for component in range(len(values)):
        derivatives(
            profile, values[component], weight, low, high, jacobian[n_parameters(profile) * component :]
        )
    return low, high


@helper
def _misfit(
    residual: np.ndarray, weight: np.ndarray, size: int, low: int, high: int, scatter: float
) -> float:
    """Reduced chi-square under a group if it is four deviations above 1, or else 1."""
    freedom = -float(size)
    for channel in span(low, high):
        freedom += weight[channel] > 0
    ratio = dot(residual, residual, low, high) / max(freedom, 1.0)
    return ratio if ratio > 1 + 4 * math.sqrt(2 * scatter / max(freedom, 1.0)) else 1.0


@kernel
def _errors(
    profile: Profile,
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
    scatter, each = -1.0, n_parameters(profile)
    for value in correlation:
        scatter += 2 * value * value
    for fit in range(len(rows)):
        weight, count, end = weights[rows[fit]], count_present(components[fit]), ZERO
        if count:
            fill_residual(profile, residual, data[rows[fit]], weight, components[fit], end, len(weight))
        while end < count:
            first, end = (
                end,
                min(group_end(profile, components[fit], end, count, GROUP_REACH), end + MAX_GROUP),
            )
            values, size = components[fit, first:end], each * (end - first)
            low, high = _fill_jacobian(profile, values, weight, jacobian)
            for row in range(size):
                for column in range(row + 1):
                    normal[row, column] = dot(jacobian[row], jacobian[column], low, high)
            if not cholesky(normal, size):
                continue
            misfit = _misfit(residual, weight, size, low, high, scatter)
            for wanted in range((each + 1) * len(values)):
                component, kind = wanted // (each + 1), wanted % (each + 1)
                for row in range(size):
                    vector[row] = kind < each and row == each * component + kind
                if kind == each:
                    vector[each * component], vector[each * component + 2] = (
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
                    product = dot(response, response[lag:], low, high - lag)
                    variance += (2 if lag else 1) * correlation[lag] * product
                # An error past these sizes says only that the parameter is free.
                absurd = 1e4 * (values[component, 0] + 1) * len(weight)
                if 0 < variance < absurd * absurd:
                    errors[fit, first + component, kind] = math.sqrt(variance * misfit)
