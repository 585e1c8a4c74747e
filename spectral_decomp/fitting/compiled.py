"""Fit given components to spectra of one band, by least squares.

Groups of overlapping components are fitted in turn, each against the residual of the others. A
group that is already at its minimum costs one evaluation and keeps its values to the last bit.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..jit import either, interpretable, kernel, subroutine
from ..numerics import ZERO, dot, span
from ..profiles.evaluation import derivatives
from .batch import GROUP_REACH, MAX_GROUP, MAX_WORK, Bounds, Fits, Spectra, tidy
from .layout import Layout
from .levenberg_marquardt import (
    ROUGH_TOLERANCE,
    STALLED,
    TOLERANCE,
    UNMOVED,
    Fitting,
    LevenbergMarquardt,
    NoPrior,
    Stopping,
    minimise,
)
from .linearise import Workspace, curve
from .model import count_present, group_end, support
from .observations import Observations, Pixel, load_pixel, shape_in
from .parameters import Parameters, clip_to_bounds

MAX_SWEEPS = 4  # Groups are nearly independent, so a second sweep seldom moves one.


class _Batch(NamedTuple):
    """See `Fits`."""

    rows: np.ndarray
    components: np.ndarray
    windows: np.ndarray
    stalled: np.ndarray
    outside: np.ndarray
    limits: np.ndarray  # See `Solver`. It may have no slots.
    spent: np.ndarray  # Each spectrum's work.
    pattern_length: float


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
        solve = functools.partial(_compiled_solve_groups, LevenbergMarquardt())
        return solve_in_batch(solve, self.tolerance, spectra, guesses, bounds, limits, curved)


def solve_in_batch(
    solve: Callable[..., None],
    tolerance: float,
    spectra: Spectra,
    guesses: Fits,
    bounds: Bounds,
    limits: np.ndarray | None,
    curved: np.ndarray | None = None,
) -> Fits:
    """`solve` is `solve_groups`, given its minimiser."""
    batch = _Batch(
        rows=guesses.rows,
        components=tidy(guesses.components),
        windows=guesses.windows,
        stalled=np.zeros(len(guesses), bool),
        outside=guesses.outside,
        limits=np.zeros((len(guesses), 0, 0)) if limits is None else np.ascontiguousarray(limits),
        spent=spectra.work,
        pattern_length=float(np.ptp(spectra.profile.extent())),
    )
    observations = Observations.of(spectra, bounds.amplitude_factor)
    # Spikes have no weight, which is all that the solver needs to know of them.
    observations = observations._replace(spikes=observations.curved)
    if curved is not None:
        observations = observations._replace(curved=curved)
    pixel = Pixel.empty([spectra], observations)
    fitting = Fitting.of(pixel, Parameters.of(Layout.of(spectra.profile), bounds, batch.components.shape[1]))
    target = fitting.work.target._replace(values=pixel.data, projection=pixel.projection)
    solve(
        observations, batch, Stopping(tolerance), fitting._replace(work=fitting.work._replace(target=target))
    )
    return Fits(guesses.rows, tidy(batch.components), guesses.windows, batch.stalled, guesses.outside)


@either
def _add_to_target(pixel: Pixel, group: np.ndarray, sign: float, work: Workspace) -> None:
    """Put a group's model into the target, or with a negative sign take it out."""
    shape = shape_in(pixel, ZERO)
    by_amplitude = work.basis[0]
    for slot in range(len(group)):
        line = group[slot]
        start, stop = support(shape, line[1], line[2], pixel.bands[0].low, pixel.bands[0].high)
        derivatives(shape, line, pixel.weight, start, stop, work.basis)
        curve(line, pixel.curved, start, stop, work.basis)
        for channel in span(start, stop):
            work.target.values[channel] += sign * line[0] * by_amplitude[channel]
        for mode in range(len(pixel.modes)):
            work.target.projection[mode] += sign * line[0] * dot(pixel.modes[mode], by_amplitude, start, stop)


@subroutine
def _shift_target(pixel: Pixel, group: np.ndarray, sign: float, work: Workspace) -> None:
    _add_to_target(pixel, group, sign, work)


@interpretable
def _touches_others(values: np.ndarray, first: int, end: int, pattern_length: float) -> bool:
    """Whether a group that has moved now overlaps a component outside it."""
    for member in range(first, end):
        for other in range(len(values)):
            near = GROUP_REACH * (values[member, 2] + values[other, 2]) + pattern_length
            if not first <= other < end and abs(values[member, 1] - values[other, 1]) < near:
                return True
    return False


def solve_groups(
    minimiser: Any, observations: Observations, batch: _Batch, stopping: Stopping, fitting: Fitting
) -> None:
    """Fit a batch in place. It runs compiled with our minimiser, and as plain Python with astropy's."""
    pixel, parameters, work, steps = fitting
    band = pixel.bands[0]
    pattern_length = batch.pattern_length
    # Opacities do not add in intensity, so absorbers are always fitted together.
    reach = np.inf if band.absorbs else GROUP_REACH
    columns, lower, upper = parameters
    for fit in range(len(batch.rows)):
        row = batch.rows[fit]
        values = batch.components[fit, : count_present(batch.components[fit])]
        for slot in range(len(values)):
            upper[slot, 0] = observations.ceiling[row, 0]
            if batch.limits.shape[1]:
                upper[slot, 0] = batch.limits[fit, slot, 0]
                lower[slot, 1] = batch.limits[fit, slot, 1]
                upper[slot, 1] = batch.limits[fit, slot, 2]
        clip_to_bounds(values, parameters)
        work.budget.left = MAX_WORK - batch.spent[row]
        if len(values) == 0 or work.budget.left < 0:
            batch.stalled[fit] = len(values) > 0
            continue
        band.low = batch.windows[fit, 0]
        band.high = batch.windows[fit, 1]
        load_pixel(observations, row, batch.outside[fit], pixel)
        is_one_group = min(group_end(values, ZERO, reach, pattern_length), MAX_GROUP) == len(values)
        if not is_one_group:
            _shift_target(pixel, values, -1.0, work)
        for _ in range(MAX_SWEEPS):
            batch.stalled[fit] = False
            is_settled = True
            first = ZERO
            while first < len(values):
                end = min(group_end(values, first, reach, pattern_length), first + MAX_GROUP)
                group = values[first:end]
                free = Parameters(columns[first:end], lower[first:end], upper[first:end])
                if not is_one_group:
                    _shift_target(pixel, group, 1.0, work)
                status = minimise(minimiser, group, NoPrior(), stopping, Fitting(pixel, free, work, steps))
                batch.stalled[fit] |= status >= STALLED
                if not is_one_group:
                    _shift_target(pixel, group, -1.0, work)
                    # A baseline ties every group to every other.
                    is_tied = len(pixel.modes) > 0 or _touches_others(values, first, end, pattern_length)
                    is_settled &= status == UNMOVED or not is_tied
                first = end
            if is_settled:
                break
        batch.spent[row] = MAX_WORK - work.budget.left


_compiled_solve_groups = kernel(solve_groups)
