"""Matched filters on the residual: where a new line, or a split of an old one, might pay."""

import math

import numpy as np

from ...fitting.batch import Fits, trimmed
from ...fitting.model import add_model, count_present, fill_residual
from ...fitting.problem import Problem
from ...jit import helper, kernel
from ...limits import MAX_COMPONENTS
from ...numerics import ZERO, span
from ...profiles.base import REACH, Profile, started
from ...profiles.gaussian import gaussian

_MARGIN = 2  # Zeros on each side of a level of the pyramid.
_SINGLE_CHANNEL_SIGMA = 0.5  # About a FWHM of one channel.


def matched_peaks(problem: Problem, fits: Fits, alone: np.ndarray, on_a_line: float) -> np.ndarray:
    """Guesses at the residual's strongest separate peaks, of any width.

    A peak must promise a fall of chi-square of `alone`, or of `on_a_line` where the fit has a line:
    refitting that line adds to the fall.
    """
    spectra, size = problem.spectra, problem.spectra.n_channels
    levels = np.arange(max(int(math.log2(size / 3)), 1))
    sigmas = np.append(_SINGLE_CHANNEL_SIGMA, np.sqrt((4.0 ** (levels + 1) - 1) / 3))
    sigmas = sigmas[: max(np.searchsorted(sigmas, 2 * problem.bounds.max_sigma), 1)]
    places, heights = spectra.profile.pattern()
    overlaps = np.exp(-(((places[:, None] - places) / (2 * sigmas[:, None, None])) ** 2)) @ heights @ heights
    scales = np.column_stack([sigmas, problem.noise.variance_factor(sigmas), overlaps / (heights @ heights)])
    found, counts = np.empty((len(fits), min(size, MAX_COMPONENTS), 4)), np.zeros(len(fits), np.int64)
    arrays = spectra.data, spectra.weight, fits.rows, fits.components
    scratch = np.zeros((7, size + 3 * _MARGIN + math.ceil(np.ptp(places))))
    _scan(spectra.profile, *arrays, places, heights, scales, alone, on_a_line, scratch, found, counts)
    return started(spectra.profile, trimmed(found[..., :3], counts))


def distortion(problem: Problem, fits: Fits) -> np.ndarray:
    """How significant the residual makes a right tail and a sharper peak: (fit, slot, 2) for tidy fits."""
    spectra, result = problem.spectra, np.zeros((*fits.components.shape[:2], 2))
    arrays = spectra.data, spectra.weight, fits.rows, fits.windows, fits.components
    _project_on_hermite(
        spectra.profile, *arrays, *spectra.profile.pattern(), np.empty(spectra.n_channels), result
    )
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
def _record(
    found: np.ndarray, count: int, amplitude: float, mean: float, sigma: float, power: float, length: float
) -> int:
    """Add a peak unless a stronger one overlaps it, and remove the weaker ones that do."""
    for index in range(count):
        if (
            abs(found[index, 1] - mean) < 1.5 * (found[index, 2] + sigma) + length
            and found[index, 3] >= power
        ):
            return count
    kept = 0
    for index in range(count):
        if abs(found[index, 1] - mean) >= 1.5 * (found[index, 2] + sigma) + length:
            for column in range(4):
                found[kept, column] = found[index, column]
            kept += 1
    if kept == len(found):
        return kept
    found[kept, 0], found[kept, 1], found[kept, 2], found[kept, 3] = amplitude, mean, sigma, power
    return kept + 1


@helper
def _comb(
    source: np.ndarray,
    size: int,
    places: np.ndarray,
    heights: np.ndarray,
    step: int,
    power: int,
    result: np.ndarray,
) -> tuple[int, int]:
    """Add up a pattern's teeth, wherever one is in the band. Returns the first place, and their number."""
    last = math.floor(places[-1] / step + 0.5)
    count = size + last - math.floor(places[0] / step + 0.5)
    for index in span(0, count):
        result[index] = 0.0
    for tooth in range(len(places)):
        moved, share = result[last - math.floor(places[tooth] / step + 0.5) :], heights[tooth] ** power
        for index in span(0, size):
            moved[index] += share * source[index]
    return -last, count


@kernel
def _scan(
    profile: Profile,
    datas: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    components: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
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
            first, n_places, responses, variances = 0, size, sums, norms
            if len(places) > 1:
                responses, variances = scratch[5], scratch[6]
                for side in range(2):
                    first, n_places = _comb(
                        scratch[1 + side], size, places, heights, step, 1 + side, scratch[5 + side]
                    )
            gain = (2 * math.sqrt(math.pi) * sigma if level else 1.0) / (scales[level, 1] * scales[level, 2])
            lone = alone[fit] - 1.4 * math.log(sigma / 3)
            least = min(lone, on_a_line) / gain
            for index in range(n_places):
                value, variance = responses[index], variances[index]
                if value * abs(value) > least * variance and variance > 1e-12:
                    power, mean = gain * value * value / variance, (first + index) * step
                    if power > lone or model[min(max(mean, 0), len(data) - 1)] > 0.5:
                        amplitude = (math.sqrt(2) if level else 1.0) * value / (variance * scales[level, 2])
                        count = _record(
                            found[fit], count, amplitude, float(mean), sigma, power, places[-1] - places[0]
                        )
        counts[fit] = count


@kernel
def _project_on_hermite(
    profile: Profile,
    data: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    components: np.ndarray,
    places: np.ndarray,
    heights: np.ndarray,
    residual: np.ndarray,
    result: np.ndarray,
) -> None:
    for fit in range(len(rows)):
        weight, values, low, high = weights[rows[fit]], components[fit], windows[fit, 0], windows[fit, 1]
        fill_residual(profile, residual, data[rows[fit]], weight, values, low, high)
        for slot in range(count_present(values)):
            sigma = values[slot, 2]
            third = fourth = 0.0
            third_norm = fourth_norm = 1e-30
            for tooth in range(len(places)):
                mean, height = values[slot, 1] + places[tooth], heights[tooth]
                for channel in span(
                    max(int(mean - REACH * sigma), low), min(int(mean + REACH * sigma) + 2, high)
                ):
                    offset = (channel - mean) / sigma
                    square, shape = offset * offset, height * gaussian(offset) * weight[channel]
                    skew, flat = shape * offset * (2 * square - 3), shape * (4 * square * (square - 3) + 3)
                    third, third_norm = third + skew * residual[channel], third_norm + skew * skew
                    fourth, fourth_norm = fourth + flat * residual[channel], fourth_norm + flat * flat
            result[fit, slot, 0], result[fit, slot, 1] = (
                third / math.sqrt(third_norm),
                fourth / math.sqrt(fourth_norm),
            )
