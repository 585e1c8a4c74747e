"""Minimise the cost of `linearise` by bounded Levenberg-Marquardt steps.

Groups of overlapping components are fitted in turn, each against the residual of the others. A
group that is already at its minimum costs one evaluation and keeps its values to the last bit.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..jit import helper, kernel
from ..numerics import ZERO, cholesky, dot, span, substitute
from ..profiles.base import Profile, derivatives, extent
from ..profiles.base import size as n_parameters
from .batch import GROUP_REACH, MAX_GROUP, MAX_WORK, Baselines, Bounds, Fits, Spectra, tidy
from .linearise import Spectrum, Work, curve, evaluate, normal_equations
from .model import count_present, group_end, support

MAX_ITERATIONS = 100  # As astropy's fitters allow.
MAX_SWEEPS = 4  # Groups are nearly independent, so a second sweep seldom moves one.
TOLERANCE = 5e-5  # Stop when a step promises less than this share of the group's chi-square.
ROUGH_TOLERANCE = 8e-4  # About 0.1 in chi-square, which is enough to compare with a penalty.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-3, 1e-7, 1e8  # Marquardt's start, and a wide range.

_SETTLED, _MOVED, _STALLED = range(3)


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
        stalled = np.zeros(len(guesses), bool)
        work = work_for(spectra, components.shape[1])
        curved = np.zeros((len(spectra.data), 0), bool) if curved is None else curved
        limits = np.zeros((len(guesses), 0, 0)) if limits is None else np.ascontiguousarray(limits)
        data = (
            spectra.data,
            spectra.weight,
            curved,
            spectra.peak,
            spectra.continuum,
            spectra.level,
            spectra.baselines,
        )
        fits = guesses.rows, guesses.windows, guesses.outside, components, limits
        _solve(spectra.profile, *data, *fits, bounds, self.tolerance, work, spectra.work, stalled)
        return Fits(guesses.rows, tidy(components), guesses.windows, stalled, guesses.outside)


def work_for(spectra: Spectra, slots: int) -> Work:
    n_channels = spectra.n_channels
    extras = spectra.profile.extras
    each = spectra.profile.size()
    size = each * min(slots, MAX_GROUP)
    return Work(
        target=np.empty(n_channels),
        residual=np.empty(n_channels),
        slope=np.empty(n_channels),
        basis=np.empty((size, n_channels)),
        supports=np.empty((slots, 2), np.int64),
        modes=np.empty((spectra.n_modes, n_channels)),
        pulls=np.empty((2, spectra.n_modes)),
        overlaps=np.empty((spectra.n_modes, size)),
        normal=np.empty((size, size)),
        factor=np.empty((size, size)),
        gradient=np.empty(size),
        step=np.empty(size),
        trial=np.empty((slots, each)),
        lower=np.array([[0.0] * 3 + [extra.lower for extra in extras]] * slots),
        upper=np.array([[0.0] * 3 + [extra.upper for extra in extras]] * slots),
        left=np.empty(1),
        counts=np.zeros(2),
    )


@helper
def propose_step(profile: Profile, values: np.ndarray, first: int, damping: float, work: Work) -> float:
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
    spectrum: Spectrum,
    tolerance: float,
    work: Work,
) -> int:
    """Fit one group in place, given `work.target` without it."""
    trial, damping, outcome = work.trial[: len(values)], FIRST_DAMPING, _SETTLED
    cost, enough, promised = np.inf, 0.0, np.inf
    # The first pass evaluates the start. One call of each helper halves the time to compile.
    for iteration in range(MAX_ITERATIONS + 1 if work.left[0] >= 0 else 0):
        chi2, trial_cost = (
            evaluate(profile, trial if iteration else values, spectrum, work)
            if promised > 0
            else (0.0, np.inf)
        )
        if trial_cost < cost:
            if iteration:
                for component in range(len(values)):
                    for parameter in range(n_parameters(profile)):
                        values[component, parameter] = trial[component, parameter]
                gain, outcome = cost - trial_cost, _MOVED
                if gain < enough and promised < 30 * enough:
                    return outcome
                damping = max(damping * (0.2 if gain > 0.25 * promised else 2.0), LEAST_DAMPING)
            cost, enough = trial_cost, tolerance * chi2 + 1e-10
            normal_equations(profile, values, work)
        elif not iteration:
            break
        else:
            damping = max(8 * damping, 10 * FIRST_DAMPING)
        promised = propose_step(profile, values, first, damping, work)
        if 0 <= promised < enough or damping > MOST_DAMPING:
            return outcome
    return _STALLED


@helper
def _apply_bounds(
    profile: Profile, values: np.ndarray, limits: np.ndarray, peak: float, bounds: Bounds, work: Work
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


@helper
def whiten_modes(baselines: Baselines, row: int, outside: np.ndarray, spectrum: Spectrum, work: Work) -> None:
    for one in range(len(work.modes)):
        whitened, weight, pull = work.modes[one], spectrum.weight, 0.0
        for channel in span(spectrum.low, spectrum.high):
            whitened[channel] = 0.0
        for other in range(one + 1):
            share, mode = baselines.whitening[row, one, other], baselines.modes[other]
            pull += share * (baselines.pull[row, other] - outside[other])
            for channel in span(spectrum.low, spectrum.high):
                whitened[channel] += share * mode[channel] * weight[channel]
        work.pulls[0, one] = pull


@helper
def _shift_target(profile: Profile, group: np.ndarray, sign: float, spectrum: Spectrum, work: Work) -> None:
    """Put a group's model into the target, or with a negative sign take it out."""
    for component in range(len(group)):
        line, shape = group[component], work.basis[0]
        start, stop = support(profile, line[1], line[2], spectrum.low, spectrum.high)
        derivatives(profile, line, spectrum.weight, start, stop, work.basis)
        curve(line, spectrum.curved, start, stop, work.basis)
        for channel in span(start, stop):
            work.target[channel] += sign * line[0] * shape[channel]
        for mode in range(len(work.modes)):
            work.pulls[0, mode] += sign * line[0] * dot(work.modes[mode], shape, start, stop)


@kernel
def _solve(
    profile: Profile,
    datas: np.ndarray,
    weights: np.ndarray,
    curved: np.ndarray,
    peaks: np.ndarray,
    continuum: np.ndarray,
    level: np.ndarray,
    baselines: Baselines,
    rows: np.ndarray,
    windows: np.ndarray,
    outside: np.ndarray,
    components: np.ndarray,
    limits: np.ndarray,
    bounds: Bounds,
    tolerance: float,
    work: Work,
    spent: np.ndarray,
    stalled: np.ndarray,
) -> None:
    # Opacities do not add in intensity, so absorbers are always fitted together.
    reach = np.inf if continuum.shape[1] else GROUP_REACH
    for fit in range(len(rows)):
        count = count_present(components[fit])
        if count == 0:
            continue
        row, values = rows[fit], components[fit, :count]
        spectrum = Spectrum(
            weights[row], curved[row], continuum[row], level[row], windows[fit, 0], windows[fit, 1]
        )
        _apply_bounds(profile, values, limits[fit], peaks[row], bounds, work)
        work.left[0], stalled[fit] = MAX_WORK - spent[row], True
        if work.left[0] < 0:
            continue
        data, target, weight = datas[row], work.target, spectrum.weight
        for channel in span(spectrum.low, spectrum.high):
            target[channel] = data[channel] * weight[channel]
        whiten_modes(baselines, row, outside[fit], spectrum, work)
        alone = min(group_end(profile, values, ZERO, count, reach), MAX_GROUP) == count
        _shift_target(profile, values[: 0 if alone else count], -1.0, spectrum, work)
        for _ in range(MAX_SWEEPS):
            first, again, stalled[fit] = ZERO, False, False
            while first < count:
                end = min(group_end(profile, values, first, count, reach), first + MAX_GROUP)
                shifted = values[first : first if alone else end]
                _shift_target(profile, shifted, 1.0, spectrum, work)
                outcome = _fit_group(profile, values[first:end], first, spectrum, tolerance, work)
                stalled[fit] |= outcome == _STALLED
                _shift_target(profile, shifted, -1.0, spectrum, work)
                if outcome != _SETTLED and not alone:  # A baseline ties every group to every other.
                    again |= len(work.modes) > 0 or _touches_others(profile, values, first, end)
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
