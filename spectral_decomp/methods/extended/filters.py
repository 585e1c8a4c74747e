"""Matched filters on the residual: where a new line, or a split of an old one, might pay."""

import math

import numpy as np

from ...fitting.batch import Fits, trimmed
from ...fitting.model import add_model, count_present, fill_residual, support
from ...fitting.problem import Problem
from ...jit import helper, kernel
from ...limits import MAX_COMPONENTS
from ...numerics import ZERO, span
from ...profiles.base import Profile, started
from ...profiles.gaussian import gaussian

_MARGIN = 2  # Zeros on each side of a level of the pyramid.
_SINGLE_CHANNEL_SIGMA = 0.5


def matched_peaks(problem: Problem, fits: Fits, alone: np.ndarray, on_a_line: float) -> np.ndarray:
    """Guesses at the residual's strongest separate peaks, of any width.

    A peak must promise a fall of chi-square of `alone`, or of `on_a_line` where the fit has a line:
    refitting that line adds to the fall.
    """
    spectra, size = problem.spectra, problem.spectra.n_channels
    levels = np.arange(max(int(math.log2(size / 3)), 1))
    sigmas = np.append(_SINGLE_CHANNEL_SIGMA, np.sqrt((4.0 ** (levels + 1) - 1) / 3))
    sigmas = sigmas[: max(np.searchsorted(sigmas, 2 * problem.bounds.max_sigma), 1)]
    scales = np.column_stack([sigmas, problem.noise.variance_factor(sigmas)])
    found, counts = np.empty((len(fits), min(size, MAX_COMPONENTS), 4)), np.zeros(len(fits), np.int64)
    arrays = spectra.data, spectra.weight, fits.rows, fits.components
    _scan(
        spectra.profile, *arrays, scales, alone, on_a_line, np.zeros((5, size + 3 * _MARGIN)), found, counts
    )
    return started(spectra.profile, trimmed(found[..., :3], counts))


def distortion(problem: Problem, fits: Fits) -> np.ndarray:
    """How significant the residual makes a right tail and a sharper peak: (fit, slot, 2) for tidy fits."""
    spectra, result = problem.spectra, np.zeros((*fits.components.shape[:2], 2))
    arrays = spectra.data, spectra.weight, fits.rows, fits.windows, fits.components
    _project_on_hermite(spectra.profile, *arrays, np.empty(spectra.n_channels), result)
    return result


@helper
def _smooth(source: np.ndarray, result: np.ndarray, size: int) -> None:
    """A binomial filter of one sample's standard deviation. `source` has margins and `result` none."""
    far_left, left, centre, right, far_right = source, source[1:], source[2:], source[3:], source[4:]
    for index in span(0, size):
        result[index] = (
            far_left[index] + far_right[index] + 4 * (left[index] + right[index]) + 6 * centre[index]
        ) / 16


@helper
def _record(found: np.ndarray, count: int, amplitude: float, mean: float, sigma: float, power: float) -> int:
    """Add a peak unless a stronger one overlaps it, and remove the weaker ones that do."""
    for index in range(count):
        if abs(found[index, 1] - mean) < 1.5 * (found[index, 2] + sigma) and found[index, 3] >= power:
            return count
    kept = 0
    for index in range(count):
        if abs(found[index, 1] - mean) >= 1.5 * (found[index, 2] + sigma):
            for column in range(4):
                found[kept, column] = found[index, column]
            kept += 1
    if kept == len(found):
        return kept
    found[kept, 0], found[kept, 1], found[kept, 2], found[kept, 3] = amplitude, mean, sigma, power
    return kept + 1


@kernel
def _scan(
    profile: Profile,
    datas: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    components: np.ndarray,
    scales: np.ndarray,
    alone: np.ndarray,
    on_a_line: float,
    scratch: np.ndarray,
    found: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Smooth and halve the residual again and again: all widths for twice the cost of one."""
    model, sums, norms, inner_sums, inner_norms = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, _MARGIN:],
        scratch[4, _MARGIN:],
    )
    for fit in range(len(rows)):
        data, weight, size, step, count = datas[rows[fit]], weights[rows[fit]], datas.shape[1], 1, ZERO
        for channel in range(size):
            model[channel] = 0.0
        add_model(profile, model, components[fit], 1.0, ZERO, size)
        for channel in range(size):
            norms[channel] = weight[channel] * weight[channel]
            sums[channel] = norms[channel] * (data[channel] - model[channel])
        for level in range(len(scales)):
            sigma = scales[level, 0]
            if level:
                skip = 2 if level > 1 else 1
                size, step = (size + skip - 1) // skip, step * skip
                for index in span(0, size):
                    source = index * np.uint64(skip)
                    inner_sums[index], inner_norms[index] = sums[source], norms[source]
                for index in range(size, size + _MARGIN):
                    inner_sums[index] = inner_norms[index] = 0.0
                _smooth(scratch[3], sums, size)
                _smooth(scratch[4], norms, size)
            gain = (2 * math.sqrt(math.pi) * sigma if level else 1.0) / scales[level, 1]
            lone = alone[fit] - 1.4 * math.log(sigma / 3)
            least = min(lone, on_a_line) / gain
            for index in range(size):
                value = sums[index]
                if value * abs(value) > least * norms[index] and norms[index] > 1e-12:
                    power = gain * value * value / norms[index]
                    if power > lone or model[index * step] > 0.5:
                        amplitude = (math.sqrt(2) if level else 1.0) * value / norms[index]
                        count = _record(found[fit], count, amplitude, float(index * step), sigma, power)
        counts[fit] = count


@kernel
def _project_on_hermite(
    profile: Profile,
    data: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    components: np.ndarray,
    residual: np.ndarray,
    result: np.ndarray,
) -> None:
    for fit in range(len(rows)):
        weight, values, low, high = weights[rows[fit]], components[fit], windows[fit, 0], windows[fit, 1]
        fill_residual(profile, residual, data[rows[fit]], weight, values, low, high)
        for slot in range(count_present(values)):
            mean, sigma = values[slot, 1], values[slot, 2]
            start, stop = support(profile, mean, sigma, low, high)
            third = fourth = 0.0
            third_norm = fourth_norm = 1e-30
            for channel in span(start, stop):
                offset = (channel - mean) / sigma
                square, shape = offset * offset, gaussian(offset) * weight[channel]
                skew, flat = shape * offset * (2 * square - 3), shape * (4 * square * (square - 3) + 3)
                third, third_norm = third + skew * residual[channel], third_norm + skew * skew
                fourth, fourth_norm = fourth + flat * residual[channel], fourth_norm + flat * flat
            result[fit, slot, 0], result[fit, slot, 1] = (
                third / math.sqrt(third_norm),
                fourth / math.sqrt(fourth_norm),
            )
