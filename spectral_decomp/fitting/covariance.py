"""The sandwich covariance, from which every error comes: A^-1 (J' R J + D) A^-1.

J holds the weighted derivatives of all bands, the baselines' among them. R is the covariance of the weighted
noise. A is J'J plus the priors' precision, and D is what the truth's scatter about the priors adds.
The parameters are those of a component, with each band's amplitude in the place of its ratio.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..numerics import ZERO, cholesky, dot, span, substitute
from ..profiles.evaluation import MOST_PARAMETERS, derivatives, extent, n_parameters
from .batch import GROUP_REACH, MAX_GROUP
from .linearise import Residual, subtract_baseline, subtract_model
from .model import count_present, group_end, support
from .multiband import Multiband
from .observations import Observations, Pixel, load_pixel, shape_in
from .parameters import fill_line

_CLEAR_MISFIT = 4.0  # Standard deviations of chi-square, which noise passes in one group of 30,000.
_RIDGE = 1e-12  # Of the diagonal. Two lines that the data cannot part still have a sum with an error.
_HELD_BY_RIDGE = 0.1  # A function that owes this share of its precision to the ridge is undetermined.


class NeighbourTerms(NamedTuple):
    """How neighbours hold each (spectrum, slot, parameter)."""

    precision: np.ndarray
    scatter: np.ndarray  # Of the truth about the mean of the neighbours'.
    noise_gain: np.ndarray  # What their noise multiplies a variance by, as their share rises from 0 to 1.


class Covariance(NamedTuple):
    """Of some functions of each (spectrum, slot) component; or of their sums, in one slot."""

    matrix: np.ndarray  # NaN for a function that nothing determines.
    prior_share: np.ndarray  # The neighbours' share of each function's precision.

    @property
    def variance(self) -> np.ndarray:
        return self.matrix.diagonal(axis1=2, axis2=3)


class _Batch(NamedTuple):
    components: np.ndarray
    gradients: np.ndarray
    is_sum: bool
    prior: NeighbourTerms  # It may have no slots.
    noise_weight: np.ndarray  # (spectrum, channel): one over the noise. The fit's weights may be lower.
    correlation: np.ndarray  # (band, lag)
    baseline_variance: np.ndarray  # Of each band's true coefficients.
    columns: np.ndarray  # See `Layout.columns`.
    pattern_length: float


class _Buffers(NamedTuple):
    """The parameters are those of a block of components, and then the baselines'."""

    lines: np.ndarray  # (band, slot, parameter)
    residual: Residual
    noise: np.ndarray  # Of the weighted data.
    basis: np.ndarray  # (parameter of a line, channel)
    jacobian: np.ndarray  # Of one band, and only within `supports`.
    supports: np.ndarray
    matrices: np.ndarray  # A, and J' R J.
    diagonals: np.ndarray  # The neighbours' precision, the ridge, D, and room for a vector.
    solutions: np.ndarray  # A^-1 times each function's gradient,
    gains: np.ndarray  # and the root of its `noise_gain`.


def covariance(
    problem: Multiband,
    fitted: Multiband,
    components: np.ndarray,
    gradients: np.ndarray,
    prior: NeighbourTerms | None = None,
    is_sum: bool = False,
) -> Covariance:
    """Of functions of tidy components, given their (spectrum, slot, function, parameter) gradients.

    `problem` has the noise's weights, and `fitted` the fit's. Any further parameters in the first slot are
    the baselines' coefficients. Where the residual is clearly larger than the noise, it is taken as noise.
    """
    n_spectra, slots, n_functions, _ = gradients.shape
    layout = problem.layout
    observations, pixel = fitted.observed()
    if prior is not None and layout.is_joint:  # What holds the height holds the amplitude that gives it.
        prior = prior._replace(precision=prior.precision.copy(), scatter=prior.scatter.copy())
        for values in prior[:2]:
            np.put_along_axis(values, layout.height_column(components), values[..., :1], axis=2)
    no_slots = np.zeros((n_spectra, 0, 0))
    batch = _Batch(
        components=np.ascontiguousarray(components),
        gradients=np.ascontiguousarray(gradients),
        is_sum=is_sum,
        prior=prior or NeighbourTerms(no_slots, no_slots, np.ones(1)),
        noise_weight=np.ascontiguousarray(np.hstack([band.spectra.weight for band in problem.bands])),
        correlation=problem.correlations,
        baseline_variance=layout.weights * [cube.noise.slow_variance for cube in problem.cubes],
        columns=layout.columns,
        pattern_length=float(np.ptp(layout.extent())),
    )
    size = layout.size() * (slots if is_sum else min(slots, MAX_GROUP)) + len(pixel.modes)
    buffers = _Buffers(
        lines=np.empty((len(pixel.bands), slots, MOST_PARAMETERS)),
        residual=Residual.empty(pixel),
        noise=np.empty(len(pixel.data)),
        basis=np.empty((MOST_PARAMETERS, len(pixel.data))),
        jacobian=np.empty((size, len(pixel.data))),
        supports=np.empty((size, 2), np.int64),
        matrices=np.empty((2, size, size)),
        diagonals=np.empty((4, size)),
        solutions=np.empty((n_functions, size)),
        gains=np.empty(n_functions),
    )
    shape = n_spectra, 1 if is_sum else slots, n_functions
    found = Covariance(np.full((*shape, n_functions), np.nan), np.zeros(shape))
    _covariance(observations, pixel, batch, buffers, found)
    return found


@helper
def _scale_by_misfit(pixel: Pixel, band: int, lines: np.ndarray, spread: float, buffers: _Buffers) -> None:
    """Raise the noise under a group to its residual, if that is clearly larger."""
    own = pixel.bands[band]
    shape = shape_in(pixel, band)
    before, after = extent(shape)
    start = own.high
    stop = own.low
    core_start = np.inf
    core_stop = -np.inf
    for slot in range(len(lines)):
        first, last = support(shape, lines[slot, 1], lines[slot, 2], own.low, own.high)
        start = min(start, first)
        stop = max(stop, last)
        core_start = min(core_start, lines[slot, 1] + before - GROUP_REACH * lines[slot, 2])
        core_stop = max(core_stop, lines[slot, 1] + after + GROUP_REACH * lines[slot, 2])
    freedom = -float(n_parameters(shape) * len(lines))
    for channel in span(start, stop):
        freedom += pixel.weight[channel] > 0
    freedom = max(freedom, 1.0)
    reduced_chi2 = dot(buffers.residual.values, buffers.residual.values, start, stop) / freedom
    if reduced_chi2 > 1 + _CLEAR_MISFIT * math.sqrt(2 * spread / freedom):
        for channel in span(max(int(core_start + 1), start), min(int(core_stop + 1), stop)):
            buffers.noise[channel] *= math.sqrt(reduced_chi2)


@helper
def _fill_noise(pixel: Pixel, row: int, components: np.ndarray, batch: _Batch, buffers: _Buffers) -> None:
    noise_weight = batch.noise_weight[row]
    for channel in span(0, len(noise_weight)):
        noise = pixel.weight[channel] / noise_weight[channel] if noise_weight[channel] > 0 else 1.0
        buffers.noise[channel] = noise
        buffers.residual.values[channel] /= noise
    for band in range(len(pixel.bands)):
        correlation = batch.correlation[band]
        spread = 2 * dot(correlation, correlation, ZERO, len(correlation)) - 1  # Of chi-square.
        first = ZERO
        while first < len(components):
            end = min(group_end(components, first, GROUP_REACH, batch.pattern_length), first + MAX_GROUP)
            _scale_by_misfit(pixel, band, buffers.lines[band, first:end], spread, buffers)
            first = end


@helper
def _fill_jacobian(
    pixel: Pixel, band: int, block: np.ndarray, lines: np.ndarray, columns: np.ndarray, buffers: _Buffers
) -> None:
    own = pixel.bands[band]
    shape = shape_in(pixel, band)
    slope = buffers.residual.slope if own.absorbs else pixel.weight
    for slot in range(len(block)):
        gain, stretch = fill_line(pixel, band, block[slot], lines[slot])
        start, stop = support(shape, lines[slot, 1], lines[slot, 2], own.low, own.high)
        derivatives(shape, lines[slot], slope, start, stop, buffers.basis)
        for parameter in range(n_parameters(shape)):
            row = block.shape[1] * slot + columns[parameter]
            factor = gain if parameter == 0 else stretch if parameter < 3 else 1.0
            _fill_row(row, factor, buffers.basis[parameter], start, stop, buffers)


@helper
def _fill_row(row: int, factor: float, values: np.ndarray, start: int, stop: int, buffers: _Buffers) -> None:
    buffers.supports[row, 0] = start
    buffers.supports[row, 1] = stop
    target = buffers.jacobian[row]
    for channel in span(start, stop):
        target[channel] = factor * values[channel]


@helper
def _add_products(size: int, low: int, high: int, correlation: np.ndarray, buffers: _Buffers) -> None:
    """Add the part of the channels [low, high) to J'J and to J' R J."""
    supports = buffers.supports
    scaled = buffers.basis[0]
    correlated = buffers.basis[1]
    for row in range(size):
        one = buffers.jacobian[row]
        start = supports[row, 0]
        stop = supports[row, 1]
        wider_start = max(start - len(correlation) + 1, low)
        wider_stop = min(stop + len(correlation) - 1, high)
        for channel in span(start, stop):
            scaled[channel] = one[channel] * buffers.noise[channel]
        for channel in span(wider_start, wider_stop):
            correlated[channel] = 0.0
        for lag in range(1 - len(correlation), len(correlation)):
            first = max(start, low - lag)
            source = scaled[first:]
            target = correlated[first + lag :]
            share = correlation[abs(lag)]
            for index in span(0, min(stop, high - lag) - first):
                target[index] += share * source[index]
        for channel in span(wider_start, wider_stop):
            correlated[channel] *= buffers.noise[channel]
        for column in range(row + 1):
            other = buffers.jacobian[column]
            first = supports[column, 0]
            last = supports[column, 1]
            buffers.matrices[0, row, column] += dot(one, other, max(first, start), min(last, stop))
            buffers.matrices[1, row, column] += dot(
                correlated, other, max(first, wider_start), min(last, wider_stop)
            )
            buffers.matrices[1, column, row] = buffers.matrices[1, row, column]


@helper
def _factorise(
    observations: Observations, pixel: Pixel, row: int, first: int, end: int, batch: _Batch, buffers: _Buffers
) -> bool:
    """Fill in J' R J, the diagonals and the factor of A, for a block of components. False if it has none."""
    block = batch.components[row, first:end]
    size = block.size + len(pixel.modes)
    normal = buffers.matrices[0]
    for one in range(size):
        for other in range(one + 1):
            normal[one, other] = buffers.matrices[1, one, other] = 0.0
    for band in range(len(pixel.bands)):
        own = pixel.bands[band]
        for one in range(size):
            buffers.supports[one, 0] = buffers.supports[one, 1] = 0
        _fill_jacobian(pixel, band, block, buffers.lines[band, first:end], batch.columns[band], buffers)
        for mode in range(own.first_mode, own.stop_mode):
            for channel in span(own.low, own.high):
                buffers.basis[0, channel] = (
                    observations.baselines.modes[mode, channel] * pixel.weight[channel]
                )
            _fill_row(block.size + mode, 1.0, buffers.basis[0], own.low, own.high, buffers)
            normal[block.size + mode, block.size + mode] += 1
            buffers.diagonals[2, block.size + mode] = batch.baseline_variance[band]
        _add_products(size, own.low, own.high, batch.correlation[band], buffers)
    for one in range(size):
        slot, column = divmod(one, block.shape[1])
        precision = scatter = 0.0
        if slot < len(block) and batch.prior.precision.shape[1]:
            precision = batch.prior.precision[row, first + slot, column]
            scatter = batch.prior.scatter[row, first + slot, column]
        if slot < len(block):
            buffers.diagonals[2, one] = (precision * scatter) ** 2
        buffers.diagonals[0, one] = precision
        buffers.diagonals[1, one] = _RIDGE * (normal[one, one] + _RIDGE)
        normal[one, one] += precision + buffers.diagonals[1, one]
    return cholesky(normal, size)


@helper
def _form(diagonal: np.ndarray, one: np.ndarray, other: np.ndarray, size: int) -> float:
    total = 0.0
    for row in range(size):
        total += diagonal[row] * one[row] * other[row]
    return total


@helper
def _propagate(
    gradients: np.ndarray,
    first_slot: int,
    n_slots: int,
    n_modes: int,
    batch: _Batch,
    buffers: _Buffers,
    matrix: np.ndarray,
    prior_share: np.ndarray,
) -> None:
    """For functions of some components, which start at `first_slot` in a block of `n_slots`."""
    n_columns = batch.components.shape[2]
    size = n_columns * n_slots + n_modes
    noise_gain = batch.prior.noise_gain
    diagonals = buffers.diagonals
    vector = diagonals[3]
    for function in range(len(matrix)):
        solution = buffers.solutions[function]
        for row in range(size):
            vector[row] = 0.0
        for slot in range(len(gradients)):
            for column in range(n_columns):
                vector[n_columns * (first_slot + slot) + column] = gradients[slot, function, column]
        for mode in range(gradients.shape[2] - n_columns):
            vector[n_columns * n_slots + mode] = gradients[0, function, n_columns + mode]
        for row in range(size):
            solution[row] = vector[row]
        substitute(buffers.matrices[0], solution, size)
        whole = dot(vector, solution, ZERO, size) + 1e-300
        if not _form(diagonals[1], solution, solution, size) < _HELD_BY_RIDGE * whole:
            buffers.gains[function] = np.nan
            continue
        prior_share[function] = min(_form(diagonals[0], solution, solution, size) / whole, 1.0)
        buffers.gains[function] = math.sqrt(
            noise_gain[int(prior_share[function] * (len(noise_gain) - 1) + 0.5)]
        )
        for row in range(size):
            vector[row] = dot(buffers.matrices[1, row], solution, ZERO, size)
        for other in range(function + 1):
            gain = buffers.gains[function] * buffers.gains[other]
            from_noise = dot(vector, buffers.solutions[other], ZERO, size)
            from_priors = _form(diagonals[2], solution, buffers.solutions[other], size)
            matrix[function, other] = matrix[other, function] = gain * from_noise + from_priors


@kernel
def _covariance(
    observations: Observations, pixel: Pixel, batch: _Batch, buffers: _Buffers, found: Covariance
) -> None:
    for row in range(len(batch.components)):
        components = batch.components[row, : count_present(batch.components[row])]
        if len(components) == 0:
            continue
        load_pixel(observations, row, pixel.projection[:0], pixel)
        subtract_model(pixel, components, ZERO, ZERO, buffers.lines, buffers.residual)
        subtract_baseline(pixel, buffers.residual)
        _fill_noise(pixel, row, components, batch, buffers)
        # Distant groups are independent unless a baseline ties them. Of very many, that is neglected.
        is_one_block = batch.is_sum or (len(pixel.modes) > 0 and len(components) <= MAX_GROUP)
        first = ZERO
        while first < len(components):
            end = min(group_end(components, first, GROUP_REACH, batch.pattern_length), first + MAX_GROUP)
            if is_one_block:
                end = len(components)
            step = end if batch.is_sum else 1
            if _factorise(observations, pixel, row, first, end, batch, buffers):
                for slot in range(first, end, step):
                    _propagate(
                        batch.gradients[row, slot : slot + step],
                        slot - first,
                        end - first,
                        len(pixel.modes),
                        batch,
                        buffers,
                        found.matrix[row, slot],
                        found.prior_share[row, slot],
                    )
            first = end
