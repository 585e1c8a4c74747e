"""A baseline from before any line is known, by least squares in which lines count for ever less."""

import math

import numpy as np

from ....fitting.baselines import combined
from ....fitting.noise_model import NoiseModel
from ....jit import helper, kernel
from ....numerics import ZERO, cholesky, dot, middle_value, span, substitute
from ..noise.robust_noise import line_free

CHANNELS_PER_TERM = 10  # More terms would follow lines as well as baselines.
SURE = 4.0  # Standard deviations, for every test of a baseline.
# The running mean's length, and the deviations at which it is half a line.
_RUN, _LINE_LIKE = 5, 3.0


def polynomials(n_channels: int, count: int) -> np.ndarray:
    """Legendre's, each with an rms of 1."""
    band = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_channels), max(count - 1, 0))[:, :count]
    return np.ascontiguousarray((band * np.sqrt(2 * np.arange(count) + 1)).T)


def first_estimate(data: np.ndarray, weight: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Coefficients from before any line is known: channels count for less, the more they stand out."""
    found, n_modes = np.zeros((len(data), len(modes))), len(modes)
    if n_modes:
        _clip_lines(
            data,
            weight,
            np.array(modes),
            np.empty((4, data.shape[1] + _RUN)),
            np.empty((n_modes, n_modes)),
            found,
        )
    return found


def free_of_lines(
    standard: np.ndarray, modes: np.ndarray, model: NoiseModel
) -> tuple[np.ndarray, np.ndarray]:
    """The residual of the first estimate, and where that holds no line."""
    residual = standard - combined(first_estimate(*weighted_data(standard, model), modes), modes)
    return residual, line_free(residual / model.channel_noise, model.channel_correlation)


def weighted_data(
    standard: np.ndarray, model: NoiseModel, free: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Data and weights, under the variance that the noise has on long scales."""
    slow = math.sqrt(max(2 * model.channel_correlation.sum() - 1, 0.5))
    used = np.isfinite(standard) if free is None else free
    return np.where(used, standard, 0.0), np.where(used, 1 / (slow * model.channel_noise), 0.0)


@helper
def _fill_deviations(
    data: np.ndarray,
    weight: np.ndarray,
    modes: np.ndarray,
    found: np.ndarray,
    padded: np.ndarray,
    deviations: np.ndarray,
) -> None:
    """The running mean of the residual, in its own standard deviations."""
    size, residual = len(data), padded[_RUN // 2 :]
    for place in range(len(padded)):
        padded[place] = 0.0
    for channel in range(size):
        residual[channel] = data[channel] * weight[channel]
    for mode in range(len(modes)):
        share, shape = found[mode], modes[mode]
        for channel in range(size):
            residual[channel] -= share * shape[channel] * weight[channel]
    for channel in span(0, size):
        total = 0.0
        for step in span(0, _RUN):
            total += padded[channel + step]
        deviations[channel] = total / math.sqrt(_RUN)


@kernel
def _clip_lines(
    datas: np.ndarray,
    weights: np.ndarray,
    modes: np.ndarray,
    scratch: np.ndarray,
    gram: np.ndarray,
    founds: np.ndarray,
) -> None:
    size, deviations, trust, weighted = datas.shape[1], scratch[1], scratch[2], scratch[3]
    for row in range(len(datas)):
        data, weight, found, scale, settled = datas[row], weights[row], founds[row], np.inf, 0
        while settled < 3:
            _fill_deviations(data, weight, modes, found, scratch[0], deviations)
            if scale == np.inf:  # Start wide enough to trust a third of the channels, and then narrow.
                count = 0
                for channel in range(size):
                    weighted[count] = abs(deviations[channel])
                    count += weight[channel] > 0
                scale = min(6 * middle_value(weighted, max(count, 1), count // 3), 1e13)
            scale = scale / 2 if scale > 2 * _LINE_LIKE else _LINE_LIKE
            settled += scale == _LINE_LIKE
            for channel in range(size):
                excess = deviations[channel] / scale * (1.0 if deviations[channel] > 0 else 0.7)
                trust[channel] = weight[channel] * weight[channel] / (1 + (excess * excess) ** 2)
            for one in range(len(modes)):
                shape = modes[one]
                for channel in range(size):
                    weighted[channel] = shape[channel] * trust[channel]
                found[one] = dot(weighted, data, ZERO, size)
                for other in range(one + 1):
                    gram[one, other] = dot(weighted, modes[other], ZERO, size) + (one == other)
            if not cholesky(gram, len(modes)):
                for one in range(len(modes)):
                    found[one] = 0.0
                break
            substitute(gram, found, len(modes))
