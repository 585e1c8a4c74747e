"""The visit to a pixel: try each move that might pay, and keep those that lower the objective.

It runs compiled with our solver, and as plain Python with an astropy fitter.
"""

from typing import Any, NamedTuple

import numpy as np

from ....fitting.batch import MAX_GROUP, MAX_WORK
from ....fitting.linearise import Work
from ....fitting.model import count_present, group_end
from ....jit import dispatched, either, helper, kernel
from ....numerics import ZERO
from ....profiles.base import Profile, extent
from . import moves
from .bands import JointScratch
from .joint_observed import JointObserved
from .moves import N_MOVES, NO_HOPE, REFIT, STAY, Buffers
from .objective import update_prior
from .observation import allows, fill_residual, load, pixel_at, power
from .penalties import describe
from .pixel import Observed, Pixel, Scratch
from .solver import Task
from .state import (
    CHI2,
    COUNT,
    N_NEIGHBOURS,
    PASS,
    PENALTIES,
    POWER,
    PRIOR,
    WALD,
    Neighbours,
    Search,
    State,
    copy_state,
    sort_lines,
)

solve = dispatched("solve")
# What a visit reports.
BEFORE, AFTER, MOVED, STALLED = range(4)


class Batch(NamedTuple):
    """The spectra to visit, and the fits of a map around them."""

    observed: Observed | JointObserved
    rows: np.ndarray  # For each visit, its spectrum;
    pixels: np.ndarray  # its row of `components`;
    neighbours: np.ndarray  # and those of its neighbours, or -1.
    components: np.ndarray  # They are changed in place.
    units: np.ndarray
    earlier: np.ndarray  # For each spectrum, another fit to try.
    is_start: bool  # Whether the components are only guesses.
    outcomes: np.ndarray


class Space(NamedTuple):
    """The buffers of a visit."""

    near: Neighbours
    best: State
    trial: State
    buffers: Buffers
    scratch: Scratch | JointScratch


@helper
def _load(search: Search, source: np.ndarray, scale: float, lines: np.ndarray) -> int:
    count = count_present(source)
    for slot in range(count):
        for parameter in range(source.shape[1]):
            lines[slot, parameter] = source[slot, parameter]
        lines[slot, 0] *= scale
        lines[slot, WALD] = lines[slot, PASS] = lines[slot, POWER] = 0.0
        describe(search.costs, lines[slot])
    return count


@either
def _arrive(search: Search, batch: Batch, visit: int, space: Space, work: Work) -> None:
    """Fill in a pixel's lines, and its neighbours'."""
    row = batch.rows[visit]
    own = batch.pixels[visit]
    near = space.near
    for index in range(N_NEIGHBOURS + 2):
        other = batch.neighbours[visit, index] if index < N_NEIGHBOURS else own
        scale = batch.units[other] / batch.units[own]
        source = batch.earlier[row] if index == N_NEIGHBOURS else batch.components[other]
        target = near.lines[index] if index <= N_NEIGHBOURS else space.best.lines
        near.counts[index] = _load(search, source, scale, target) if other >= 0 else -1
        near.offsets[index] = search.metric.offset * (1 + scale) / 2
    space.best.totals[COUNT] = near.counts[N_NEIGHBOURS + 1]
    load(batch.observed, row, space.scratch, work)
    work.left[0] = MAX_WORK / 2


@either
def _count_trials(move: int, search: Search, pixel: Pixel, space: Space) -> int:
    return moves.count_trials(move, search, pixel, space.near, space.best, space.buffers)


@either
def _propose(
    move: int, index: int, number: int, search: Search, pixel: Pixel, space: Space
) -> tuple[float, float, float]:
    return moves.propose(
        move, index, number, search, pixel, space.near, space.best, space.trial, space.buffers.peaks.found
    )


@either
def _weigh(search: Search, pixel: Pixel, space: Space, work: Work) -> float:
    """How far the trial raises every term but chi-square."""
    trial = space.trial
    for slot in range(int(trial.totals[COUNT])):
        trial.lines[slot, POWER] = power(pixel, trial.lines[slot])
    update_prior(search, space.near, trial, space.buffers.pairs)
    work.left[0] -= 10 * trial.totals[COUNT] ** 2 + len(trial.residual)
    return trial.totals[PRIOR] - space.best.totals[PRIOR]


@either
def _task_for(profile: Profile, search: Search, space: Space, low: float, high: float) -> Task:
    """The groups of lines that reach into some channels are free."""
    lines = space.trial.lines
    count = int(space.trial.totals[COUNT])
    before, after = extent(profile)
    reach = search.reach
    first = count
    end = start = below = ZERO
    while start < count:
        stop = group_end(profile, lines, start, count, reach)
        for slot in range(start, stop):
            margin = reach * lines[slot, 2] + after - before
            below += lines[slot, 1] < low
            if low - margin <= lines[slot, 1] <= high + margin:
                first = min(first, start)
                end = stop
        start = stop
    first = min(max(first, min(below - MAX_GROUP // 4, end - MAX_GROUP)), end)
    # A new line may settle where its penalty is lower.
    ours = space.trial.totals
    best = space.best.totals
    least = best[PENALTIES] + max(ours[COUNT] - best[COUNT], 0) * search.costs.shared
    rival = best[CHI2] + best[PRIOR] - ours[PRIOR] + max(ours[PENALTIES] - least, 0.0)
    return Task(first, min(end, first + MAX_GROUP), rival)


@either
def _keeps_limits(search: Search, pixel: Pixel, trial: State, task: Task, number: int) -> bool:
    """Mark the free lines as changed in a pass, and take out any line that breaks the user's limits."""
    lines = trial.lines
    count = int(trial.totals[COUNT])
    smallest = 0
    passes = True
    for slot in range(count):
        line = lines[slot]
        line[PASS] = max(line[PASS], number if task.first <= slot < task.end else 0)
        smallest = slot if line[0] * line[2] < lines[smallest, 0] * lines[smallest, 2] else smallest
        if not allows(pixel, search, line):
            line[1] = np.inf
            passes = False
    if passes and count > search.rules.max_count:
        lines[smallest, 1] = np.inf
    trial.totals[COUNT] = sort_lines(lines, count)
    return trial.totals[COUNT] == count


@either
def _keep_if_lower(pixel: Pixel, space: Space, margin: float, work: Work) -> bool:
    trial = space.trial.totals
    trial[CHI2] = fill_residual(pixel, space.trial.lines[: int(trial[COUNT])], space.trial, work)
    best = space.best.totals
    is_lower = margin == -np.inf or trial[CHI2] + trial[PRIOR] < best[CHI2] + best[PRIOR] - margin
    if is_lower:
        copy_state(space.trial, space.best)
    return is_lower


@either
def _leave(batch: Batch, visit: int, best: State) -> bool:
    """Store the lines, unless the visit has raised the objective. False if there is no room for them."""
    stored = batch.components[batch.pixels[visit]]
    outcome = batch.outcomes[visit]
    count = int(best.totals[COUNT])
    outcome[AFTER] = best.totals[CHI2] + best.totals[PRIOR]
    if not (batch.is_start or outcome[AFTER] < outcome[BEFORE]):
        outcome[AFTER] = outcome[BEFORE]
        outcome[MOVED] = False
    elif count > len(stored):
        return False
    else:
        for slot in range(len(stored)):
            for parameter in range(stored.shape[1]):
                stored[slot, parameter] = best.lines[slot, parameter] if slot < count else np.nan
    return True


def visit_pixels(
    solver: Any, profile: Profile, search: Search, batch: Batch, first: int, space: Space, work: Work
) -> int:
    """Make the visits from `first` on. Returns the one for whose lines there was no room, or their number."""
    totals = space.best.totals
    for visit in range(first, len(batch.rows)):
        _arrive(search, batch, visit, space, work)
        pixel = pixel_at(batch.observed, batch.rows[visit], space.scratch, work)
        outcome = batch.outcomes[visit]
        outcome[MOVED] = False
        number = ZERO
        moved = True
        while moved and number < search.screens.most_passes and work.left[0] >= 0:
            moved = False
            for move in range(min(number, REFIT), N_MOVES):
                if not search.moves >> move & 1:
                    continue
                # The state as it was, and its first refit, are only where the search starts.
                is_start = number == 0 and move <= REFIT
                for index in range(_count_trials(move, search, pixel, space)):
                    hope, low, high = _propose(move, index, number, search, pixel, space)
                    is_fitted = move == STAY
                    while hope > NO_HOPE and (is_start or work.left[0] >= 0):
                        if totals[COUNT] + 2 > len(space.best.lines):
                            return visit
                        rise = _weigh(search, pixel, space, work)
                        if is_fitted:
                            margin = (
                                -np.inf if is_start else 0.0 if move == REFIT else search.screens.least_fall
                            )
                            moved |= _keep_if_lower(pixel, space, margin, work) and move > REFIT
                            break
                        task = _task_for(profile, search, space, low, high)
                        task = Task(task.first, task.end, np.inf if is_start else task.rival)
                        if hope <= rise:
                            break
                        work.counts[0] += task.end > task.first
                        if task.end > task.first and not solve(
                            solver, profile, search, pixel, space.near, space.trial, task, work
                        ):
                            break
                        is_fitted = _keeps_limits(
                            search, pixel, space.trial, task, number if move > REFIT else ZERO
                        )
                        hope = np.inf
                if move == STAY:
                    outcome[BEFORE] = totals[CHI2] + totals[PRIOR]
            if moved:
                outcome[MOVED] = True
            number += 1
        outcome[STALLED] = moved or work.left[0] < 0
        if not _leave(batch, visit, space.best):
            return visit
    return len(batch.rows)


compiled_visits = kernel(visit_pixels, counts_references=False)
