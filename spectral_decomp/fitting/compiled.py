"""Minimise chi-square = sum(weight**2 (data - model)**2) by bounded Levenberg-Marquardt steps.

Groups of overlapping components are fitted in turn, each against the residual of the others. A
group that is already at its minimum costs one evaluation and keeps its values to the last bit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..jit import helper, kernel
from ..numerics import ZERO, cholesky, dot, span, substitute
from ..profiles.base import Profile, derivatives, extent
from ..profiles.base import size as n_parameters
from .batch import GROUP_REACH, MAX_GROUP, MAX_WORK, Bounds, Fits, Spectra, tidy
from .model import count_present, group_end, support

MAX_ITERATIONS = 100
MAX_SWEEPS = 4
TOLERANCE = 5e-5  # Stop when a step promises less than this share of the group's chi-square.
ROUGH_TOLERANCE = 8e-4
_SETTLED, _MOVED, _STALLED = range(3)


class _Work(NamedTuple):
    """Buffers, allocated once for a batch."""

    target: np.ndarray  # Weighted data, less every group but the one being fitted.
    residual: np.ndarray
    basis: np.ndarray  # Weighted derivatives: (parameter, channel).
    supports: np.ndarray
    normal: np.ndarray
    factor: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    trial: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    left: np.ndarray  # One number: the work that the current spectrum may still take.


@dataclass(frozen=True)
class CompiledSolver:
    """The fast solver."""

    tolerance: float = TOLERANCE

    def rough(self) -> "CompiledSolver":
        return CompiledSolver(ROUGH_TOLERANCE)

    def solve(
        self,
        spectra: Spectra,
        guesses: Fits,
        bounds: Bounds,
        limits: np.ndarray | None = None,
        curved: np.ndarray | None = None,
    ) -> Fits:
        """See `Solver`. In the channels of `curved`, the data are the model's second derivative."""
        components = tidy(guesses.components)
        slots, each = components.shape[1:]
        size = each * min(slots, MAX_GROUP)
        work = _Work(
            target=np.empty(spectra.n_channels),
            residual=np.empty(spectra.n_channels),
            basis=np.empty((size, spectra.n_channels)),
            supports=np.empty((slots, 2), np.int64),
            normal=np.empty((size, size)),
            factor=np.empty((size, size)),
            gradient=np.empty(size),
            step=np.empty(size),
            trial=np.empty((slots, each)),
            lower=np.tile([0.0] * 3 + [extra.lower for extra in spectra.profile.extras], (slots, 1)),
            upper=np.tile([0.0] * 3 + [extra.upper for extra in spectra.profile.extras], (slots, 1)),
            left=np.empty(1),
        )
        stalled = np.zeros(len(guesses), bool)
        curved = np.zeros((len(spectra.data), 0), bool) if curved is None else curved
        limits = np.zeros((0, 0, 3)) if limits is None else np.ascontiguousarray(limits)
        arrays = (spectra.data, spectra.weight, curved, spectra.peak, guesses.rows, guesses.windows)
        _solve(
            spectra.profile, *arrays, components, limits, bounds, self.tolerance, work, spectra.work, stalled
        )
        return Fits(guesses.rows, tidy(components), guesses.windows, stalled)


@helper
def _subtract(
    profile: Profile,
    total: np.ndarray,
    values: np.ndarray,
    sign: float,
    weight: np.ndarray,
    curved: np.ndarray,
    window: tuple,
    work: _Work,
) -> None:
    """Fill the basis of a group, and take `sign` times its model from `total`."""
    basis = work.basis
    for component in range(len(values)):
        amplitude, mean, sigma = values[component, 0], values[component, 1], values[component, 2]
        start, stop = support(profile, mean, sigma, window[0], window[1])
        work.supports[component, 0], work.supports[component, 1] = start, stop
        rows = basis[n_parameters(profile) * component :]
        derivatives(profile, values[component], weight, start, stop, rows)
        shape, shift, stretch, inverse = rows[0], rows[1], rows[2], 1 / sigma
        slope = amplitude * inverse
        for channel in span(start, min(stop, len(curved))):
            if curved[channel]:
                offset = (channel - mean) * inverse
                square, value = offset * offset, shape[channel] * inverse * inverse
                shape[channel] = value * (square - 1)
                shift[channel] = slope * value * offset * (square - 3)
                stretch[channel] = slope * value * (square * (square - 5) + 2)
        for channel in span(start, stop):
            total[channel] -= sign * amplitude * shape[channel]


@helper
def _evaluate(
    profile: Profile, values: np.ndarray, weight: np.ndarray, curved: np.ndarray, window: tuple, work: _Work
) -> tuple[float, float]:
    """Chi-square over the group's channels, and its change from that of no model."""
    start, stop = window[1], window[0]
    for component in range(len(values)):
        first, last = support(profile, values[component, 1], values[component, 2], window[0], window[1])
        start, stop = min(start, first), max(stop, last)
    target, residual = work.target, work.residual
    for channel in span(start, stop):
        residual[channel] = target[channel]
    _subtract(profile, residual, values, 1.0, weight, curved, window, work)
    chi2 = bare = 0.0
    for channel in span(start, stop):
        chi2 += residual[channel] * residual[channel]
        bare += target[channel] * target[channel]
    return chi2, chi2 - bare


@helper
def _normal_equations(profile: Profile, count: int, work: _Work) -> None:
    basis, normal, residual, supports = work.basis, work.normal, work.residual, work.supports
    each = n_parameters(profile)
    for one in range(count):
        work.left[0] -= (supports[one, 1] - supports[one, 0] + 2 * count) * (count + 3)
        row = each * one
        a, m, s = basis[row], basis[row + 1], basis[row + 2]
        ar = mr = sr = aa = ma = mm = sa = sm = ss = 0.0
        for channel in span(supports[one, 0], supports[one, 1]):
            ar += a[channel] * residual[channel]
            mr += m[channel] * residual[channel]
            sr += s[channel] * residual[channel]
            aa += a[channel] * a[channel]
            ma += m[channel] * a[channel]
            mm += m[channel] * m[channel]
            sa += s[channel] * a[channel]
            sm += s[channel] * m[channel]
            ss += s[channel] * s[channel]
        work.gradient[row], work.gradient[row + 1], work.gradient[row + 2] = ar, mr, sr
        normal[row, row], normal[row + 1, row], normal[row + 1, row + 1] = aa, ma, mm
        normal[row + 2, row], normal[row + 2, row + 1], normal[row + 2, row + 2] = sa, sm, ss
        for column in range(row):
            other, along = column // each, basis[column]
            ar = mr = sr = 0.0
            for channel in span(
                max(supports[one, 0], supports[other, 0]), min(supports[one, 1], supports[other, 1])
            ):
                ar += a[channel] * along[channel]
                mr += m[channel] * along[channel]
                sr += s[channel] * along[channel]
            normal[row, column], normal[row + 1, column], normal[row + 2, column] = ar, mr, sr
        for extra in range(row + 3, row + each):
            work.gradient[extra] = dot(basis[extra], residual, supports[one, 0], supports[one, 1])
            for column in range(extra + 1):
                other = supports[column // each]
                low, high = max(supports[one, 0], other[0]), min(supports[one, 1], other[1])
                normal[extra, column] = dot(basis[extra], basis[column], low, high)


@helper
def _propose_step(profile: Profile, values: np.ndarray, first: int, damping: float, work: _Work) -> float:
    """Fill `work.trial`, and return the promised fall of chi-square: negative if there is no step."""
    each = n_parameters(profile)
    size = each * len(values)
    for row in range(size):
        component, parameter = row // each, row % each
        value, slope = values[component, parameter], work.gradient[row]
        bound = work.upper if slope > 0 else work.lower
        for column in range(row):
            work.factor[row, column] = work.normal[row, column]
        # A parameter that presses on its bound, or that moves nothing, is held by a huge stiffness.
        held = value == bound[first + component, parameter] or work.normal[row, row] < 1e-20
        work.factor[row, row] = 1e100 if held else work.normal[row, row] * (1 + damping)
        work.step[row] = 0.0 if held else slope
    if not cholesky(work.factor, size):
        return -1.0
    substitute(work.factor, work.step, size)
    promised, stretch = 0.0, 1.0
    for component in range(len(values)):
        # The linear model holds only while a component moves or widens by less than its own width.
        sigma, widening = values[component, 2], work.step[each * component + 2]
        stretch = max(
            stretch,
            abs(work.step[each * component + 1]) / (2 * sigma),
            widening / sigma,
            -1.6 * widening / sigma,
        )
    for row in range(size):
        component, parameter = row // each, row % each
        promised += work.step[row] * work.gradient[row]
        value = values[component, parameter] + work.step[row] / stretch
        lowest, highest = work.lower[first + component, parameter], work.upper[first + component, parameter]
        work.trial[component, parameter] = min(max(value, lowest), highest)
    return promised if math.isfinite(promised) else -1.0


@helper
def _fit_group(
    profile: Profile,
    values: np.ndarray,
    first: int,
    weight: np.ndarray,
    curved: np.ndarray,
    window: tuple,
    tolerance: float,
    work: _Work,
) -> int:
    """Fit one group in place, given `work.target` without it."""
    trial = work.trial[: len(values)]
    chi2, cost = _evaluate(profile, values, weight, curved, window, work)
    _normal_equations(profile, len(values), work)
    damping, outcome = 1e-3, _SETTLED
    for _ in range(MAX_ITERATIONS if work.left[0] >= 0 else 0):
        enough = tolerance * chi2 + 1e-10
        promised = _propose_step(profile, values, first, damping, work)
        if 0 <= promised < enough or damping > 1e8:
            return outcome
        if promised > 0:
            trial_chi2, trial_cost = _evaluate(profile, trial, weight, curved, window, work)
            if trial_cost < cost:
                for component in range(len(values)):
                    for parameter in range(n_parameters(profile)):
                        values[component, parameter] = trial[component, parameter]
                gain, chi2, cost, outcome = cost - trial_cost, trial_chi2, trial_cost, _MOVED
                if gain < enough and promised < 30 * enough:
                    return outcome
                damping = max(damping * (0.2 if gain > 0.25 * promised else 2.0), 1e-7)
                _normal_equations(profile, len(values), work)
                continue
        damping = max(8 * damping, 1e-2)
    return _STALLED


@helper
def _apply_bounds(
    profile: Profile, values: np.ndarray, limits: np.ndarray, peak: float, bounds: Bounds, work: _Work
) -> None:
    lower, upper = work.lower, work.upper
    for component in range(len(values)):
        lower[component, 0], upper[component, 0] = 0.0, max(bounds.amplitude_factor * peak, 0.0)
        lower[component, 1], upper[component, 1] = bounds.min_mean, bounds.max_mean
        lower[component, 2], upper[component, 2] = bounds.min_sigma, bounds.max_sigma
        if len(limits):
            upper[component, 0] = limits[component, 0]
            lower[component, 1], upper[component, 1] = limits[component, 1], limits[component, 2]
        for parameter in range(n_parameters(profile)):
            value = values[component, parameter]
            value = value if value > lower[component, parameter] else lower[component, parameter]
            values[component, parameter] = min(value, upper[component, parameter])


@kernel
def _solve(
    profile: Profile,
    data: np.ndarray,
    weights: np.ndarray,
    curved: np.ndarray,
    peaks: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    components: np.ndarray,
    limits: np.ndarray,
    bounds: Bounds,
    tolerance: float,
    work: _Work,
    spent: np.ndarray,
    stalled: np.ndarray,
) -> None:
    target = work.target
    for fit in range(len(rows)):
        count = count_present(components[fit])
        if count == 0:
            continue
        row, window, values = rows[fit], (windows[fit, 0], windows[fit, 1]), components[fit, :count]
        spectrum, weight, curve = data[row], weights[row], curved[row]
        _apply_bounds(profile, values, limits[fit] if len(limits) else values[:0], peaks[row], bounds, work)
        work.left[0], stalled[fit] = MAX_WORK - spent[row], True
        if work.left[0] < 0:
            continue
        for channel in span(window[0], window[1]):
            target[channel] = spectrum[channel] * weight[channel]
        alone = min(group_end(profile, values, ZERO, count, GROUP_REACH), MAX_GROUP) == count
        for component in range(0 if alone else count):
            _subtract(profile, target, values[component : component + 1], 1.0, weight, curve, window, work)
        for _ in range(MAX_SWEEPS):
            first, again, stalled[fit] = ZERO, False, False
            while first < count:
                end = min(group_end(profile, values, first, count, GROUP_REACH), first + MAX_GROUP)
                group = values[first:end]
                if not alone:
                    _subtract(profile, target, group, -1.0, weight, curve, window, work)
                outcome = _fit_group(profile, group, first, weight, curve, window, tolerance, work)
                stalled[fit] |= outcome == _STALLED
                if not alone:
                    _subtract(profile, target, group, 1.0, weight, curve, window, work)
                    again |= outcome != _SETTLED and _touches_others(profile, values, first, end)
                first = end
            if not again:
                break
        spent[row] = MAX_WORK - work.left[0]


@helper
def _touches_others(profile: Profile, values: np.ndarray, first: int, end: int) -> bool:
    """Whether a group that has moved now overlaps a component outside it."""
    before, after = extent(profile)
    for member in range(first, end):
        for other in range(len(values)):
            near = GROUP_REACH * (values[member, 2] + values[other, 2]) + (after - before)
            if not first <= other < end and abs(values[member, 1] - values[other, 1]) < near:
                return True
    return False
