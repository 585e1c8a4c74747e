"""What a visit asks of a pixel's data, answered for several cubes by asking each one's `Pixel`."""

import math
from typing import NamedTuple

import numpy as np

from ....fitting.linearise import Work
from ....fitting.vetting import FAINTEST, hides_in_spike, within_limits
from ....jit import helper
from ....numerics import ZERO, span
from ....profiles.base import size as n_parameters
from ....profiles.joint import LEAST_RATIO
from .. import constants
from . import filters, observation
from .bands import (
    Bands,
    JointScratch,
    common_place,
    fill_shape,
    filters_of,
    holds,
    pixel_in,
    place_in,
    state_in,
    work_of,
)
from .filters import PeakBuffers
from .pixel import Pixel
from .state import Search, State


class Layout(NamedTuple):
    """All that kernels need of the `Joint` profile itself."""

    n_parameters: int
    before: float
    after: float

    def size(self) -> int:
        return self.n_parameters

    def extent(self) -> tuple[float, float]:
        return self.before, self.after


class JointPixel(NamedTuple):
    """See `Pixel`."""

    bands: Bands
    row: int
    scratch: JointScratch
    first_ratio: int
    ceiling: float  # Of a height.
    length: float  # Of the patterns. Within it, a peak may be another one's satellite.

    def fill_residual(self, lines: np.ndarray, state: State, work: Work) -> float:
        chi2 = 0.0
        for band in range(len(self.bands.table)):
            own_work = work_of(self.bands, band, self.scratch, work)
            pixel = pixel_in(self.bands, band, self.row, self.scratch, own_work)
            _fill_lines(self, band, lines)
            own = self.scratch.lines[band, : len(lines)]
            own_state = state_in(self.bands, band, state)
            own_chi2 = observation.fill_residual(pixel, own, own_state, own_work) + _negative_cost(pixel, own)
            chi2 += self.bands.table[band].weight * own_chi2
        return chi2

    def fill_target(self, lines: np.ndarray, first: int, end: int, work: Work) -> float:
        bare = 0.0
        for band in range(len(self.bands.table)):
            own_work = work_of(self.bands, band, self.scratch, work)
            pixel = pixel_in(self.bands, band, self.row, self.scratch, own_work)
            _fill_lines(self, band, lines)
            own = self.scratch.lines[band, : len(lines)]
            own_bare = observation.fill_target(pixel, own, first, end, own_work)
            own_bare += _negative_cost(pixel, own) - _negative_cost(pixel, own[first:end])
            bare += self.bands.table[band].weight * own_bare
        return bare

    def evaluate(self, values: np.ndarray, work: Work) -> tuple[float, float]:
        """It first brings the values to their normal form."""
        for slot in range(len(values)):
            _normalise(self, values[slot])
        chi2 = cost = 0.0
        for band in range(len(self.bands.table)):
            own_work = work_of(self.bands, band, self.scratch, work)
            pixel = pixel_in(self.bands, band, self.row, self.scratch, own_work)
            _fill_lines(self, band, values)
            own = self.scratch.lines[band, : len(values)]
            own_chi2, own_cost = observation.evaluate(pixel, own, own_work)
            own_cost += _negative_cost(pixel, own)
            chi2 += self.bands.table[band].weight * own_chi2
            cost += self.bands.table[band].weight * own_cost
        return chi2, cost

    def normal_equations(self, values: np.ndarray, work: Work) -> None:
        for row in span(0, (self.first_ratio + len(self.bands.table)) * len(values)):
            work.gradient[row] = 0.0
            for column in range(row + np.uint64(1)):
                work.normal[row, column] = 0.0
        for band in range(len(self.bands.table)):
            own_work = work_of(self.bands, band, self.scratch, work)
            pixel = pixel_in(self.bands, band, self.row, self.scratch, own_work)
            own = self.scratch.lines[band, : len(values)]
            observation.normal_equations(pixel, own, own_work)
            _add_negative_terms(pixel, own, own_work)
            count = _fill_chain_rule(self, band, values)
            _add_chained(self.scratch, count, self.bands.table[band].weight, own_work, work)

    def allows(self, search: Search, line: np.ndarray) -> bool:
        """Whether one of the cubes would allow it, and it is not merely a dip that noise makes positive."""
        allowed = False
        positive = negative = 0.0
        for band in range(len(self.bands.table)):
            own = self.scratch.lines[band, -1]
            _fill_line(self, band, line, own)
            spikes = self.bands.spikes[band, self.row, : self.bands.table[band].n_channels]
            is_fine = within_limits(search.rules, own) and not hides_in_spike(spikes, own)
            if holds(self.bands, band, line[1]):
                allowed |= is_fine
                height = line[0] * line[self.first_ratio + band] * self.bands.depths[self.row, band]
                positive += max(height, 0.0) ** 2
                negative += min(height, 0.0) ** 2
        detected = search.costs.alone / search.costs.beams / (math.sqrt(math.pi) * line[2])
        return allowed and positive >= min(negative, detected)

    def power(self, line: np.ndarray) -> float:
        total = 0.0
        for band in range(len(self.bands.table)):
            if holds(self.bands, band, line[1]):
                total += (line[self.first_ratio + band] * self.bands.depths[self.row, band]) ** 2
        return total

    def find_peaks(self, search: Search, state: State, share: float, buffers: PeakBuffers) -> int:
        """Those of any cube that has its share of the evidence, with the power of all cubes."""
        n_bands = len(self.bands.table)
        peaks = self.scratch.peaks
        line = self.scratch.line
        count = ZERO
        for band in range(n_bands):
            size = self.bands.table[band].n_channels
            n_own = filters.find_peaks(
                filters_of(self.bands, band),
                search.costs,
                self.scratch.data[band, :size],
                self.bands.weight[band, self.row, :size],
                state_in(self.bands, band, state),
                share / n_bands,
                PeakBuffers(buffers.pyramid, peaks),
            )
            for index in range(n_own):
                line[1], stretch = common_place(self.bands, band, peaks[index, 1])
                line[2] = peaks[index, 2] * stretch
                power = max(_project_each(self, state, line), peaks[index, 3])
                count = filters.record_peak(
                    buffers.found, count, line[0], line[1], line[2], power, self.length
                )
        return count

    def start_line(self, state: State, line: np.ndarray) -> None:
        _project_each(self, state, line)

    def projection(self, state: State, line: np.ndarray) -> tuple[float, float]:
        product = 0.0
        norm = 1e-30
        for band in range(len(self.bands.table)):
            own = self.scratch.lines[band, -1]
            share = fill_shape(self.bands, band, self.row, line, own) * line[self.first_ratio + band]
            own_state = state_in(self.bands, band, state)
            own_product, own_norm = filters.projection(filters_of(self.bands, band), own_state, own)
            product += self.bands.table[band].weight * share * own_product
            norm += self.bands.table[band].weight * share * share * own_norm
        return product, norm

    def distortion(self, state: State, line: np.ndarray) -> tuple[float, float]:
        """In quadrature, since two parts of a blend may have other ratios than the whole.

        What noise adds in each further cube is taken off.
        """
        skew = sharpness = 0.0
        from_noise = -2.0
        for band in range(len(self.bands.table)):
            own = self.scratch.lines[band, -1]
            if fill_shape(self.bands, band, self.row, line, own):
                own_state = state_in(self.bands, band, state)
                own_skew, own_sharpness = filters.distortion(filters_of(self.bands, band), own_state, own)
                scale = math.sqrt(self.bands.table[band].weight)
                skew = _in_quadrature(skew, scale * own_skew)
                sharpness = _in_quadrature(sharpness, scale * own_sharpness)
                from_noise += 2
        share = math.sqrt(max(1 - from_noise / (skew * skew + sharpness * sharpness + 1e-30), 0.0))
        return share * skew, share * sharpness


@helper
def _negative_stiffness(pixel: Pixel, line: np.ndarray) -> float:
    """What the square of a cube's own amplitude costs if it is negative. Or else broad lines would cancel."""
    if line[0] >= 0:
        return 0.0
    place = min(max(line[1], 0.0), len(pixel.weight) - 1.0)
    below = min(int(place), len(pixel.weight) - 2)
    weight = pixel.weight[below] + (place - below) * (pixel.weight[below + 1] - pixel.weight[below])
    return constants.NEGATIVE_SHARE * math.sqrt(math.pi) * pixel.filters.power * line[2] * weight * weight


@helper
def _negative_cost(pixel: Pixel, lines: np.ndarray) -> float:
    total = 0.0
    for slot in range(len(lines)):
        total += _negative_stiffness(pixel, lines[slot]) * lines[slot, 0] ** 2
    return total


@helper
def _add_negative_terms(pixel: Pixel, lines: np.ndarray, work: Work) -> None:
    for slot in range(len(lines)):
        line = lines[slot]
        stiffness = _negative_stiffness(pixel, line)
        row = n_parameters(pixel.profile) * slot
        work.normal[row, row] += stiffness
        work.gradient[row] -= stiffness * line[0]
        work.gradient[row + 2] -= stiffness * line[0] ** 2 / (2 * line[2])


@helper
def _in_quadrature(one: float, other: float) -> float:
    """With the sign of the larger."""
    return math.copysign(math.sqrt(one * one + other * other), one + other)


@helper
def _fill_line(pixel: JointPixel, band: int, line: np.ndarray, own: np.ndarray) -> None:
    own[0] = fill_shape(pixel.bands, band, pixel.row, line, own) * line[0] * line[pixel.first_ratio + band]


@helper
def _fill_lines(pixel: JointPixel, band: int, lines: np.ndarray) -> None:
    for slot in range(len(lines)):
        _fill_line(pixel, band, lines[slot], pixel.scratch.lines[band, slot])


@helper
def _strongest(pixel: JointPixel, line: np.ndarray) -> int:
    """The cube of greatest ratio, among those that hold the line if any does. A wing says too little."""
    found = 0
    greatest = -np.inf
    for band in range(len(pixel.bands.table)):
        ratio = line[pixel.first_ratio + band]
        merit = ratio if holds(pixel.bands, band, line[1]) else min(ratio, 1.0) - 1e6
        if merit > greatest:
            greatest = merit
            found = band
    return found


@helper
def _normalise(pixel: JointPixel, line: np.ndarray) -> None:
    """Keep each cube's amplitude within its limits, and make the greatest ratio 1."""
    first = pixel.first_ratio
    for band in range(len(pixel.bands.table)):
        scale = line[0] * pixel.bands.gains[pixel.row, band]
        if scale * line[first + band] > pixel.bands.ceiling[band, pixel.row]:
            line[first + band] = pixel.bands.ceiling[band, pixel.row] / scale
    strongest = _strongest(pixel, line)
    greatest = line[first + strongest]
    if greatest > 0:
        line[0] *= greatest
        for band in range(len(pixel.bands.table)):
            line[first + band] = max(line[first + band] / greatest, LEAST_RATIO)
        line[first + strongest] = 1.0


@helper
def _project_each(pixel: JointPixel, state: State, line: np.ndarray) -> float:
    """Give a line of known mean and width the amplitudes that suit the residual. Returns their power."""
    power = 0.0
    line[0] = 1.0
    for band in range(len(pixel.bands.table)):
        own = pixel.scratch.lines[band, -1]
        gain = fill_shape(pixel.bands, band, pixel.row, line, own)
        line[pixel.first_ratio + band] = 0.0
        if gain and holds(pixel.bands, band, line[1]):
            own_state = state_in(pixel.bands, band, state)
            product, norm = filters.projection(filters_of(pixel.bands, band), own_state, own)
            line[pixel.first_ratio + band] = product / norm / gain
            power += pixel.bands.table[band].weight * product * product / norm
    strongest = pixel.first_ratio + _strongest(pixel, line)
    line[strongest] = max(line[strongest], FAINTEST)
    _normalise(pixel, line)
    return power


@helper
def _fill_chain_rule(pixel: JointPixel, band: int, values: np.ndarray) -> int:
    """List and count the derivatives of a cube's parameters by the joint ones, in the order of those."""
    places = pixel.scratch.places
    factors = pixel.scratch.factors
    opacity = pixel.bands.table[band].opacity
    ratio = pixel.first_ratio + band
    count = 0
    for slot in range(len(values)):
        line = values[slot]
        gain = fill_shape(pixel.bands, band, pixel.row, line, pixel.scratch.lines[band, -1])
        slope = place_in(pixel.bands, band, line[1])[1]
        # The strongest cube's ratio is 1 by definition, so it is not free.
        by_ratio = 0.0 if band == _strongest(pixel, line) else gain * line[0]
        entries = (
            (0, ZERO, gain * line[ratio]),
            (1, ZERO + 1, slope),
            (2, ZERO + 2, slope),
            (3, opacity, 1.0 if opacity else 0.0),
            (0, ratio, by_ratio),
        )
        for own, joint, factor in entries:
            if gain and factor:
                places[count, 0] = (4 if opacity else 3) * slot + own
                places[count, 1] = (pixel.first_ratio + len(pixel.bands.table)) * slot + joint
                factors[count] = factor
                count += 1
    return count


@helper
def _add_chained(scratch: JointScratch, count: int, weight: float, own: Work, work: Work) -> None:
    """Add a cube's normal equations to the joint ones."""
    for one in span(0, count):
        source = np.uint64(scratch.places[one, 0])
        target = np.uint64(scratch.places[one, 1])
        factor = weight * scratch.factors[one]
        work.gradient[target] += factor * own.gradient[source]
        for other in range(one + np.uint64(1)):
            column = np.uint64(scratch.places[other, 0])
            product = own.normal[max(source, column), min(source, column)]
            work.normal[target, np.uint64(scratch.places[other, 1])] += (
                factor * scratch.factors[other] * product
            )
