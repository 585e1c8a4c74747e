"""Matched filters on the residual: where a new line, or a split of an old one, might pay."""

import math
from typing import NamedTuple

import numpy as np

from ....fitting.batch import GROUP_REACH
from ....fitting.problem import Problem
from ....jit import helper
from ....numerics import ZERO, span
from ....profiles.base import REACH
from ....profiles.gaussian import gaussian
from ..constants import REFERENCE_SIGMA
from .state import Costs, State

_MARGIN = 2  # Zeros on each side of a level of the pyramid.
_SINGLE_CHANNEL_SIGMA = 0.5  # About a FWHM of one channel.


class Filters(NamedTuple):
    places: np.ndarray  # The profile's `pattern`.
    heights: np.ndarray
    power: float  # The sum of the squared heights.
    scales: np.ndarray  # For each filter: its sigma, the noise's variance factor, and its overlaps.


class PeakBuffers(NamedTuple):
    pyramid: np.ndarray
    found: np.ndarray  # Rows of amplitude, mean, sigma and power.

    @classmethod
    def empty(cls, filters: Filters, n_channels: int) -> "PeakBuffers":
        pyramid = np.zeros((6, n_channels + 3 * _MARGIN + math.ceil(np.ptp(filters.places))))
        return cls(pyramid, np.empty((n_channels, 4)))


def filters_for(problem: Problem) -> Filters:
    levels = np.arange(max(int(math.log2(problem.spectra.n_channels / 3)), 1))
    sigmas = np.append(_SINGLE_CHANNEL_SIGMA, np.sqrt((4.0 ** (levels + 1) - 1) / 3))
    sigmas = sigmas[: max(np.searchsorted(sigmas, 2 * problem.bounds.max_sigma), 1)]
    places, heights = problem.spectra.profile.pattern()
    overlaps = np.exp(-(((places[:, None] - places) / (2 * sigmas[:, None, None])) ** 2)) @ heights @ heights
    power = float(heights @ heights)
    scales = np.column_stack([sigmas, problem.noise.variance_factor(sigmas), overlaps / power])
    return Filters(np.array(places), np.array(heights), power, scales)


@helper
def _smooth(source: np.ndarray, result: np.ndarray, size: int) -> None:
    """A binomial filter of one sample's standard deviation. `source` has margins and `result` none."""
    far_left, left, centre, right, far_right = source, source[1:], source[2:], source[3:], source[4:]
    for index in span(0, size):
        result[index] = (
            far_left[index] + far_right[index] + 4 * (left[index] + right[index]) + 6 * centre[index]
        ) / 16


@helper
def record_peak(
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
    """Add up a pattern's peaks, wherever one is in the band. Returns the first place, and their number."""
    last = math.floor(places[-1] / step + 0.5)
    count = size + last - math.floor(places[0] / step + 0.5)
    for index in span(0, count):
        result[index] = 0.0
    for peak in range(len(places)):
        moved, share = result[last - math.floor(places[peak] / step + 0.5) :], heights[peak] ** power
        for index in span(0, size):
            moved[index] += share * source[index]
    return -last, count


@helper
def find_peaks(
    filters: Filters,
    costs: Costs,
    data: np.ndarray,
    weight: np.ndarray,
    state: State,
    share: float,
    buffers: PeakBuffers,
) -> int:
    """List the peaks that promise a share of a penalty, and count them. `data` are weighted.

    The residual is smoothed and halved again and again, which gives all widths for twice the cost of one.
    """
    places = filters.places
    buffer, found = buffers
    sums = buffer[0]
    norms = buffer[1]
    inner_sums = buffer[2, _MARGIN:]
    inner_norms = buffer[3, _MARGIN:]
    size = len(data)
    step = 1
    count = ZERO
    for channel in span(0, size):
        norms[channel] = state.slope[channel] * state.slope[channel]
        sums[channel] = state.slope[channel] * state.residual[channel]
    for level in range(len(filters.scales)):
        sigma = filters.scales[level, 0]
        if level:
            skip = 2 if level > 1 else 1
            size = (size + skip - 1) // skip
            step *= skip
            for index in span(0, size):
                inner_sums[index] = sums[index * np.uint64(skip)]
                inner_norms[index] = norms[index * np.uint64(skip)]
            for index in range(size, size + _MARGIN):
                inner_sums[index] = inner_norms[index] = 0.0
            for side in range(2):
                _smooth(buffer[2 + side], buffer[side], size)
        first = row = ZERO
        n_places = size
        for side in range(2 if len(places) > 1 else 0):
            first, n_places = _comb(
                buffer[side], size, places, filters.heights, step, 1 + side, buffer[4 + side]
            )
            row = 4
        responses = buffer[row]
        variances = buffer[row + 1]
        gain = (2 * math.sqrt(math.pi) * sigma if level else 1.0) / filters.scales[level, 2]
        unit = share * filters.scales[level, 1] / costs.beams
        lone = unit * (costs.alone - 2 * math.log(sigma / REFERENCE_SIGMA))
        least = min(lone, unit * costs.blended) / gain
        for index in range(n_places):
            value = responses[index]
            variance = variances[index]
            if value * abs(value) > least * variance and variance > 1e-12:
                power = gain * value * value / variance
                mean = (first + index) * step
                nearest = min(max(mean, 0), len(data) - 1)
                if power > lone or data[nearest] - state.residual[nearest] > weight[nearest] / 2:
                    amplitude = (
                        (math.sqrt(2) if level else 1.0) * value / (variance * filters.scales[level, 2])
                    )
                    significance = power / filters.scales[level, 1]
                    count = record_peak(
                        found, count, amplitude, float(mean), sigma, significance, places[-1] - places[0]
                    )
    return count


@helper
def projection(filters: Filters, state: State, line: np.ndarray) -> tuple[float, float]:
    """The residual's product with a faint line of unit height, and that line's with itself."""
    product = 0.0
    norm = 1e-30
    for peak in range(len(filters.places)):
        mean = line[1] + filters.places[peak]
        stop = min(int(mean + GROUP_REACH * line[2]) + 2, len(state.slope))
        for channel in span(int(mean - GROUP_REACH * line[2]), stop):
            shape = (
                filters.heights[peak] * state.slope[channel] * gaussian((np.int32(channel) - mean) / line[2])
            )
            product += shape * state.residual[channel]
            norm += shape * shape
    return product, norm


@helper
def distortion(filters: Filters, state: State, line: np.ndarray) -> tuple[float, float]:
    """How significant the residual makes a right tail and a sharper peak: Hermite's third and fourth."""
    inverse = 1 / line[2]
    third = fourth = 0.0
    third_norm = fourth_norm = 1e-30
    for peak in range(len(filters.places)):
        mean = line[1] + filters.places[peak]
        stop = min(int(mean + REACH * line[2]) + 2, len(state.slope))
        for channel in span(int(mean - REACH * line[2]), stop):
            offset = (np.int32(channel) - mean) * inverse
            square = offset * offset
            shape = filters.heights[peak] * gaussian(offset) * state.slope[channel]
            skew = shape * offset * (2 * square - 3)
            flat = shape * (4 * square * (square - 3) + 3)
            third += skew * state.residual[channel]
            third_norm += skew * skew
            fourth += flat * state.residual[channel]
            fourth_norm += flat * flat
    return third / math.sqrt(third_norm), fourth / math.sqrt(fourth_norm)
