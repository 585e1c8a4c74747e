"""Lower chi-square and the distances to the partners, by the parameters of some of a trial's lines."""

from typing import NamedTuple

import numpy as np

from ....fitting.compiled import FIRST_DAMPING, LEAST_DAMPING, MAX_ITERATIONS, MOST_DAMPING, propose_step
from ....fitting.linearise import Work
from ....jit import helper
from ....numerics import ZERO, cholesky, dot
from ....profiles.base import Profile
from ....profiles.base import size as n_parameters
from .matching import add_pair, differences, opacity_difference, pair_costs, squared_distance
from .observation import evaluate, fill_target, normal_equations
from .pixel import Pixel
from .state import COUNT, N_NEIGHBOURS, WALD, Neighbours, Search, State


class Task(NamedTuple):
    """Which of a trial's lines are free, and the cost that they must come under."""

    first: int
    end: int
    rival: float


@helper
def _distances(
    search: Search, near: Neighbours, partners: np.ndarray, values: np.ndarray, first: int
) -> float:
    total = 0.0
    product = 1.0
    for neighbour in range(N_NEIGHBOURS if search.pulls else 0):
        for slot in range(len(values)):
            if partners[neighbour, first + slot] >= 0:
                other = near.lines[neighbour, partners[neighbour, first + slot]]
                square = squared_distance(search.metric, near.offsets[neighbour], values[slot], other)
                total, product = add_pair(search.metric, square, total, product)
    return pair_costs(search.metric, total, product)


@helper
def _add_pull(weight: float, difference: float, slope: float, row: int, work: Work) -> None:
    work.gradient[row] -= weight * slope * difference
    work.normal[row, row] += weight * slope * slope


@helper
def _add_pulls(
    search: Search,
    near: Neighbours,
    partners: np.ndarray,
    values: np.ndarray,
    first: int,
    each: int,
    work: Work,
) -> None:
    """Add the partners' terms to the normal equations, and note their part in each line's Wald statistic."""
    metric = search.metric
    for slot in range(len(values)):
        line = values[slot]
        row = each * slot
        line[WALD] = 0.0
        for neighbour in range(N_NEIGHBOURS if search.pulls else 0):
            if partners[neighbour, first + slot] < 0:
                continue
            other = near.lines[neighbour, partners[neighbour, first + slot]]
            apart, slopes = differences(metric, near.offsets[neighbour], line, other)
            square = squared_distance(metric, near.offsets[neighbour], line, other)
            weight = metric.stiffness * metric.softness / (metric.softness + square)
            for parameter in range(3):
                _add_pull(weight, apart[parameter], slopes[parameter], row + parameter, work)
            for parameter in range(3, 3 + metric.n_opacities):
                difference, slope = opacity_difference(metric, line[parameter], other[parameter])
                _add_pull(weight, difference, slope, row + parameter, work)
            by_width = -apart[1] / (line[2] + other[2])  # The means' difference is in units of the widths.
            work.gradient[row + 2] -= weight * by_width * apart[1]
            work.normal[row + 2, row + 1] += weight * by_width * slopes[1]
            work.normal[row + 2, row + 2] += weight * by_width * by_width
            line[WALD] += weight * slopes[0] * line[0] * (2 * apart[0] - slopes[0] * line[0])


@helper
def _fill_wald(values: np.ndarray, each: int, work: Work) -> None:
    """Add each amplitude's square over its variance."""
    size = each * len(values)
    for row in range(size):
        for column in range(row):
            work.factor[row, column] = work.normal[row, column]
        work.factor[row, row] = work.normal[row, row] * (1 + 1e-9) + 1e-12
    is_regular = cholesky(work.factor, size)
    for slot in range(len(values)):
        variance = 0.0 if is_regular else np.inf
        for row in range(each * slot, size if is_regular else 0):
            value = (row == each * slot) - dot(work.factor[row], work.step, each * slot, row)
            work.step[row] = value * work.factor[row, row]
            variance += work.step[row] ** 2
        values[slot, WALD] += values[slot, 0] ** 2 / variance


class Compiled(NamedTuple):
    """The solver with which a visit runs compiled."""

    def solve(
        self,
        profile: Profile,
        search: Search,
        pixel: Pixel,
        near: Neighbours,
        trial: State,
        task: Task,
        work: Work,
    ) -> bool:
        """Fit in place, by Levenberg-Marquardt steps. False if it cannot beat the task's rival."""
        each = n_parameters(profile)
        values = trial.lines[task.first : task.end]
        bare = fill_target(pixel, trial.lines[: int(trial.totals[COUNT])], task.first, task.end, work)
        for slot in range(len(values)):
            work.upper[slot, 0] = pixel.ceiling
            for parameter in range(each):
                value = values[slot, parameter]
                values[slot, parameter] = min(
                    max(value, work.lower[slot, parameter]), work.upper[slot, parameter]
                )
        stepped = work.trial[: len(values)]
        damping = FIRST_DAMPING
        cost = promised = np.inf
        enough = rival = 0.0
        for iteration in range(MAX_ITERATIONS + 1):  # The first evaluates the start.
            current = stepped if iteration else values
            chi2, new_cost = evaluate(pixel, current, work) if promised > 0 else (0.0, np.inf)
            distances = _distances(search, near, trial.partners, current, task.first)
            new_cost += distances
            if not iteration:
                rival = task.rival + distances - bare
            if new_cost < cost:
                fall = cost - new_cost
                for slot in range(len(values) if iteration else 0):
                    for parameter in range(each):
                        values[slot, parameter] = stepped[slot, parameter]
                cost = new_cost
                if fall < enough and promised < 30 * enough:
                    break
                if iteration:
                    damping = max(damping * (0.2 if fall > 0.25 * promised else 2.0), LEAST_DAMPING)
                enough = search.tolerance * chi2 + 1e-10
                normal_equations(pixel, values, work)
                _add_pulls(search, near, trial.partners, values, task.first, each, work)
            elif not iteration:
                return False
            else:
                damping = max(8 * damping, 10 * FIRST_DAMPING)
            promised = propose_step(profile, values, ZERO, damping, work)
            work.counts[1] += 1
            if promised >= 0 and cost - search.screens.patience * promised > rival:
                return False
            if 0 <= promised < enough or damping > MOST_DAMPING or work.left[0] < 0:
                break
        _fill_wald(values, each, work)
        return True
