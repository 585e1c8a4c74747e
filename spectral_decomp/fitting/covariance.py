"""One-sigma errors from the covariance A^-1 (J' R J + what the priors leave open) A^-1.

J holds the weighted derivatives, the baseline's among them; R is the covariance of the weighted noise; A is
J'J plus the curvature of the baseline's prior and of the neighbours' terms.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..numerics import ZERO, cholesky, dot, span, substitute
from ..profiles.base import Shape
from ..profiles.evaluation import derivatives, length, n_parameters
from .baselines import plain
from .batch import GROUP_REACH, MAX_GROUP, Fits, Spectra
from .model import count_present, fill_residual, group_end, support

CLEAR_MISFIT = 4.0  # Standard deviations of chi-square, which noise passes in one group of 30,000.
ABSURD = 1e4  # Times the amplitude and the band: an error past this says only that a parameter is free.
_SEEN_WITHIN = 2.0  # Sigmas: a peak shows in data that are this near to it.


class Errors(NamedTuple):
    values: np.ndarray  # (fit, slot, error), NaN if undetermined: each parameter's, then each derived one's.
    prior_share: np.ndarray  # (fit, slot): the prior's share of the mean's precision.


class Smoothing(NamedTuple):
    """How neighbours hold each (fit, slot, parameter)."""

    stiffness: np.ndarray
    scatter: np.ndarray  # Of the truth about the mean of the neighbours'.
    noise_gain: np.ndarray  # What their noise multiplies a variance by, as their share rises from 0 to 1.


def parameter_errors(
    spectra: Spectra,
    fits: Fits,
    correlation: np.ndarray,
    noise_weight: np.ndarray | None = None,
    smoothing: Smoothing | None = None,
) -> Errors:
    """`correlation` is the noise's, from lag 0. `noise_weight` is its own weight, if the fit's is lower.

    Where the residual under a group is clearly larger than the noise, the errors grow with it.
    """
    (n_fits, slots, each), modes = fits.components.shape, spectra.baselines.modes
    gradients = spectra.profile.derived(fits.components)[1]
    found = Errors(np.full((n_fits, slots, each + gradients.shape[2]), np.nan), np.zeros((n_fits, slots)))
    size = each * min(slots, MAX_GROUP) + len(modes)
    buffers = np.empty((size + 3, spectra.n_channels)), np.empty((2, size, size)), np.empty((4, size))
    smoothing = smoothing or Smoothing(np.zeros((n_fits, 0, 0)), np.zeros((n_fits, 0, 0)), np.ones(1))
    noise = np.ones((len(spectra.data), 0))
    if noise_weight is not None:
        noise = np.divide(
            spectra.weight, noise_weight, out=np.ones(spectra.weight.shape), where=noise_weight > 0
        )
    flat, own = plain(spectra, fits)
    arrays = flat.data, flat.weight, own.rows, spectra.weight, fits.rows, modes, fits.components
    _errors(
        spectra.profile.shape, *arrays, gradients, noise, smoothing, np.array(correlation), *buffers, *found
    )
    return found


def has_data_under(spectra: Spectra, lines: np.ndarray) -> np.ndarray:
    """Whether each (spectrum, slot, peak) of some lines lies in the band, by channels that have weight."""
    n_channels = spectra.n_channels
    centres = lines[..., 1, None] + spectra.profile.pattern()[0]
    reach = np.maximum(_SEEN_WITHIN * lines[..., 2, None], 0.5)
    n_used = np.pad(np.cumsum(spectra.weight > 0, axis=1), ((0, 0), (1, 0)))
    rows = np.arange(len(lines))[:, None, None]
    first = np.ceil(centres - reach).clip(0, n_channels).astype(int)
    stop = (np.floor(centres + reach) + 1).clip(0, n_channels).astype(int)
    is_inside = abs(centres - (n_channels - 1) / 2) <= n_channels / 2 + 1e-6
    return is_inside & (n_used[rows, stop] > n_used[rows, first])


@helper
def _fill_jacobian(
    shape: Shape,
    values: np.ndarray,
    weight: np.ndarray,
    modes: np.ndarray,
    mode_weight: np.ndarray,
    jacobian: np.ndarray,
) -> tuple[int, int]:
    """Returns the channels under the lines. With a baseline, the rows are filled over the whole band."""
    low, high, each = len(weight), ZERO, n_parameters(shape)
    for component in range(len(values)):
        start, stop = support(shape, values[component, 1], values[component, 2], ZERO, len(weight))
        low, high = min(low, start), max(high, stop)
    start, stop = (ZERO, len(weight)) if len(modes) else (low, high)
    for component in range(len(values)):
        derivatives(shape, values[component], weight, start, stop, jacobian[each * component :])
    for mode in range(len(modes)):
        for channel in range(len(weight)):
            jacobian[each * len(values) + mode, channel] = modes[mode, channel] * mode_weight[channel]
    return low, high


@helper
def _misfit(
    residual: np.ndarray, weight: np.ndarray, size: int, low: int, high: int, scatter: float
) -> float:
    """Reduced chi-square under a group if it is clearly above 1, or else 1."""
    freedom = -float(size)
    for channel in span(low, high):
        freedom += weight[channel] > 0
    ratio = dot(residual, residual, low, high) / max(freedom, 1.0)
    return ratio if ratio > 1 + CLEAR_MISFIT * math.sqrt(2 * scatter / max(freedom, 1.0)) else 1.0


@helper
def _fill_matrices(
    jacobian: np.ndarray,
    size: int,
    low: int,
    high: int,
    correlation: np.ndarray,
    noise: np.ndarray,
    smooth: np.ndarray,
    matrices: np.ndarray,
) -> None:
    """The lower triangle of J'J, and all of J'RJ. `noise` is that of the weighted data, unless it is 1."""
    normal = matrices[0]
    covariance = matrices[1]
    for row in range(size):
        for column in range(row + 1):
            normal[row, column] = dot(jacobian[row], jacobian[column], low, high)
    for row in range(size):
        for channel in span(low, min(high, len(noise))):
            jacobian[row, channel] *= noise[channel]
    for row in range(size):
        one = jacobian[row]
        for channel in span(low, high):
            smooth[channel] = one[channel]
        for lag in range(1, len(correlation)):
            share, ahead, smooth_ahead = correlation[lag], one[lag:], smooth[lag:]
            for channel in span(low, high - lag):
                smooth[channel] += share * ahead[channel]
            for channel in span(low, high - lag):
                smooth_ahead[channel] += share * one[channel]
        for column in range(row + 1):
            product = (
                dot(smooth, jacobian[column], low, high)
                if len(correlation) > 1 or len(noise)
                else normal[row, column]
            )
            covariance[row, column] = covariance[column, row] = product


@kernel
def _errors(
    shape: Shape,
    data: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    mode_weights: np.ndarray,
    mode_rows: np.ndarray,
    modes: np.ndarray,
    components: np.ndarray,
    gradients: np.ndarray,
    noise: np.ndarray,
    smoothing: Smoothing,
    correlation: np.ndarray,
    jacobian: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
    errors: np.ndarray,
    prior_share: np.ndarray,
) -> None:
    residual, normal, covariance = jacobian[-1], matrices[0], matrices[1]
    vector, stiffness, left_open = vectors[0], vectors[1], vectors[2]
    wanted_vector = vectors[3]
    scatter, slow_variance, each = -1.0, -1.0, n_parameters(shape)
    for value in correlation:
        scatter, slow_variance = scatter + 2 * value * value, slow_variance + 2 * value
    for fit in range(len(rows)):
        weight, count, end = weights[rows[fit]], count_present(components[fit]), ZERO
        if count:
            fill_residual(shape, residual, data[rows[fit]], weight, components[fit], end, len(weight))
            for channel in range(noise.shape[1]):
                residual[channel] /= noise[mode_rows[fit], channel]
        while end < count:
            first, end = (
                end,
                min(group_end(components[fit, :count], end, GROUP_REACH, length(shape)), end + MAX_GROUP),
            )
            values, n_line = components[fit, first:end], each * (end - first)
            size = n_line + len(modes)
            low, high = _fill_jacobian(shape, values, weight, modes, mode_weights[mode_rows[fit]], jacobian)
            start, stop = (ZERO, len(weight)) if len(modes) else (low, high)
            _fill_matrices(
                jacobian, size, start, stop, correlation, noise[mode_rows[fit]], jacobian[-2], matrices
            )
            for row in range(size):
                stiffness[row], left_open[row] = (
                    (0.0, 0.0) if row < n_line else (1.0, max(slow_variance, 0.5))
                )
                if row < n_line and smoothing.stiffness.shape[1]:
                    stiffness[row] = smoothing.stiffness[fit, first + row // each, row % each]
                    left_open[row] = (
                        stiffness[row] * smoothing.scatter[fit, first + row // each, row % each]
                    ) ** 2
                normal[row, row] += stiffness[row]
            if not cholesky(normal, size):
                continue
            misfit = _misfit(residual, weight, n_line, low, high, scatter)
            for wanted in range(errors.shape[2] * len(values)):
                component, kind = wanted // errors.shape[2], wanted % errors.shape[2]
                for row in range(size):
                    vector[row] = kind < each and row == each * component + kind
                for parameter in range(each if kind >= each else 0):
                    vector[each * component + parameter] = gradients[
                        fit, first + component, kind - each, parameter
                    ]
                for row in range(size):
                    wanted_vector[row] = vector[row]
                substitute(normal, vector, size)
                held = 0.0
                for row in range(n_line):
                    held += stiffness[row] * vector[row] * vector[row]
                share = min(held / (dot(wanted_vector, vector, ZERO, size) + 1e-300), 1.0)
                if kind == 1:
                    prior_share[fit, first + component] = share
                gain = misfit * smoothing.noise_gain[int(share * (len(smoothing.noise_gain) - 1) + 0.5)]
                variance = 0.0
                for row in range(size):
                    variance += vector[row] * (
                        gain * dot(covariance[row], vector, ZERO, size) + left_open[row] * vector[row]
                    )
                if 0 < variance < (ABSURD * (values[component, 0] + 1) * len(weight)) ** 2:
                    errors[fit, first + component, kind] = math.sqrt(variance)
