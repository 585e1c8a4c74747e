"""The search of one pixel: try each move that might pay, and keep those that lower the objective.

It runs compiled with our minimiser, and as plain Python with an astropy fitter.
"""

from typing import Any, NamedTuple

import numpy as np

from ....fitting.batch import MAX_GROUP, MAX_WORK
from ....fitting.levenberg_marquardt import CANNOT_WIN, STALLED, UNMOVED, Fitting
from ....fitting.linearise import subtract_baseline, subtract_model
from ....fitting.model import count_present, group_end
from ....fitting.observations import Observations, Pixel, load_pixel
from ....jit import either, interpretable, kernel
from ....numerics import ZERO, copy_rows, copy_values
from .evidence import Evidence, is_allowed, strength
from .moves import N_MOVES, REFIT, STAY, Proposal, count_candidates, propose
from .objective import update_prior
from .penalties import unmatched_cost
from .solver import Task, solve
from .state import (
    N_NEIGHBOURS,
    Components,
    Neighbours,
    Search,
    State,
    copy_state,
    objective,
    present,
    replace_all,
    sort_components,
)

# What a search reports: the objective, its last chi-square, whether a move was kept, and whether it stalled.
OUTCOME = np.dtype(
    [("before", "f8"), ("after", "f8"), ("chi2", "f8"), ("moved", "?"), ("stalled", "?")], align=True
)


class Batch(NamedTuple):
    """The spectra to search, and the fits of a map around them."""

    observations: Observations
    evidence: Evidence
    rows: np.ndarray  # For each search, its spectrum;
    pixels: np.ndarray  # its row of `components`;
    neighbours: np.ndarray  # and those of its neighbours, or -1.
    components: np.ndarray  # They are changed in place.
    units: np.ndarray
    earlier: np.ndarray  # For each spectrum, another fit to try.
    is_start: bool  # Whether the components are only guesses.
    outcomes: np.ndarray


class States(NamedTuple):
    near: Neighbours
    best: State
    trial: State
    pairs: np.ndarray  # For `match`.


@either
def _load(search: Search, batch: Batch, index: int, states: States) -> None:
    """Fill in a pixel's data, its components, and its neighbours'."""
    near, best, trial, _ = states
    row = batch.rows[index]
    own = batch.pixels[index]
    for neighbour in range(N_NEIGHBOURS + 1):
        other = batch.neighbours[index, neighbour] if neighbour < N_NEIGHBOURS else own
        source = batch.components[other] if neighbour < N_NEIGHBOURS else batch.earlier[row]
        scale = batch.units[other] / batch.units[own]
        near.counts[neighbour] = count_present(source) if other >= 0 else -1
        near.offsets[neighbour] = search.metric.offset * (1 + scale) / 2
        for slot in range(near.counts[neighbour]):
            copy_values(source[slot], near.values[neighbour, slot])
            near.values[neighbour, slot, 0] *= scale
            near.unmatched[neighbour, slot] = unmatched_cost(search.costs, source[slot, 2])
    replace_all(best.components, batch.components[own, : count_present(batch.components[own])])
    pixel = batch.evidence.pixel
    load_pixel(batch.observations, row, pixel.projection[:0], pixel)
    copy_values(pixel.weight, best.residual.slope)
    copy_values(pixel.weight, trial.residual.slope)


@either
def _penalty_increase(search: Search, pixel: Pixel, states: States, budget: Any) -> float:
    """How far the trial raises every term but chi-square."""
    trial = states.trial.components
    count = trial.totals.n_components
    for slot in range(count):
        trial.notes[slot].strength = strength(pixel, search.costs, trial.values[slot])
    update_prior(search.costs, search.metric, states.near, trial, states.pairs)
    budget.left -= 10 * count**2 + len(pixel.data)
    return trial.totals.prior - states.best.components.totals.prior


@either
def _task_for(
    search: Search, best: Components, trial: Components, proposal: Proposal, is_start: bool
) -> Task:
    """The groups of components that reach into the proposal's channels are free."""
    values = present(trial)
    first = len(values)
    end = start = n_below = ZERO
    while start < len(values):
        stop = group_end(values, start, search.reach, search.pattern_length)
        for slot in range(start, stop):
            margin = search.reach * values[slot, 2] + search.pattern_length
            n_below += values[slot, 1] < proposal.low
            if proposal.low - margin <= values[slot, 1] <= proposal.high + margin:
                first = min(first, start)
                end = stop
        start = stop
    first = min(max(first, min(n_below - MAX_GROUP // 4, end - MAX_GROUP)), end)
    # A new component may settle where its penalty is lower.
    least_penalties = (
        best.totals.penalties + max(len(values) - best.totals.n_components, 0) * search.costs.shared
    )
    cost_to_beat = objective(best) - trial.totals.prior + max(trial.totals.penalties - least_penalties, 0.0)
    return Task(first, min(end, first + MAX_GROUP), np.inf if is_start else cost_to_beat)


@either
def _keeps_limits(search: Search, evidence: Evidence, trial: Components, task: Task, number: int) -> bool:
    """Note the free components as changed in a pass, and take out any that breaks the user's limits."""
    values = present(trial)
    for slot in range(task.first, task.end):
        trial.notes[slot].changed_in = max(trial.notes[slot].changed_in, number)
    smallest = 0
    passes = True
    for slot in range(len(values)):
        if values[slot, 0] * values[slot, 2] < values[smallest, 0] * values[smallest, 2]:
            smallest = slot
        if not is_allowed(evidence.pixel, search.rules, search.costs, values[slot], evidence.line):
            values[slot, 1] = np.inf
            passes = False
    if passes and len(values) > search.rules.max_count:
        values[smallest, 1] = np.inf
    sort_components(trial)
    return trial.totals.n_components == len(values)


@either
def _keep_if_lower(pixel: Pixel, lines: np.ndarray, states: States, least_decrease: float) -> bool:
    """Work out the trial's chi-square. It becomes the best state if it lowers the objective by so much."""
    components, residual = states.trial
    chi2 = subtract_model(pixel, present(components), ZERO, ZERO, lines, residual)
    components.totals.chi2 = chi2 - subtract_baseline(pixel, residual)
    is_lower = (
        least_decrease == -np.inf
        or objective(components) < objective(states.best.components) - least_decrease
    )
    if is_lower:
        copy_state(states.trial, states.best, len(pixel.continuum) > 0)
    return is_lower


@either
def _store(batch: Batch, index: int, best: Components) -> bool:
    """Store the components, unless the search has raised the objective. False if they have no room."""
    stored = batch.components[batch.pixels[index]]
    outcome = batch.outcomes[index]
    outcome.after = objective(best)
    outcome.chi2 = best.totals.chi2
    if not (batch.is_start or outcome.after < outcome.before):
        outcome.after = outcome.before
        outcome.moved = False
        return True
    if best.totals.n_components > len(stored):
        return False
    copy_rows(present(best), stored)
    for slot in range(best.totals.n_components, len(stored)):
        for column in range(stored.shape[1]):
            stored[slot, column] = np.nan
    return True


@interpretable
def _fit_trial(
    minimiser: Any,
    search: Search,
    evidence: Evidence,
    states: States,
    fitting: Fitting,
    proposal: Proposal,
    move: int,
    number: int,
) -> int:
    """Fit the trial, and again whenever a component has to be taken out. Returns how the last fit ended."""
    trial = states.trial.components
    budget = fitting.work.budget
    is_start = number == 0 and move <= REFIT
    max_gain = proposal.max_gain
    status = UNMOVED
    is_fitted = move == STAY
    while is_start or budget.left >= 0:
        penalty_increase = _penalty_increase(search, fitting.pixel, states, budget)
        if is_fitted:
            return status
        if max_gain <= penalty_increase:
            break
        task = _task_for(search, states.best.components, trial, proposal, is_start)
        if task.first < task.end:
            budget.n_fits += 1
            status = solve(minimiser, search, states.near, trial, task, fitting)
            if status == CANNOT_WIN:
                break
        is_fitted = _keeps_limits(search, evidence, trial, task, number if move > REFIT else ZERO)
        max_gain = np.inf
    return CANNOT_WIN


@interpretable
def _search_pixel(
    minimiser: Any, search: Search, evidence: Evidence, states: States, fitting: Fitting, outcome: Any
) -> bool:
    """Make passes through the moves until one changes nothing. False if the components need more slots."""
    near, best, trial, _ = states
    outcome.moved = False
    is_settled = False
    number = ZERO
    while not is_settled and number < search.screens.most_passes and fitting.work.budget.left >= 0:
        is_settled = True
        for move in range(N_MOVES):
            least_decrease = search.screens.least_fall
            if move <= REFIT:  # The state as it was, and its first refit, are only where the search starts.
                least_decrease = 0.0 if number else -np.inf
            for candidate in range(count_candidates(move, number, search, evidence, near, best)):
                if best.components.totals.n_components + 2 > near.values.shape[1]:
                    return False
                proposal = propose(move, candidate, number, search, evidence, near, best, trial.components)
                if not proposal.max_gain > -np.inf:
                    continue
                status = _fit_trial(minimiser, search, evidence, states, fitting, proposal, move, number)
                if status != CANNOT_WIN and _keep_if_lower(
                    fitting.pixel, fitting.work.lines, states, least_decrease
                ):
                    outcome.moved |= move > REFIT
                    is_settled &= move <= REFIT
                if move == REFIT and status == STALLED:  # The next pass goes on from there.
                    is_settled = False
            if move == STAY and number == 0:
                outcome.before = best.components.totals.chi2 + best.components.totals.prior
        number += 1
    outcome.stalled = not is_settled or fitting.work.budget.left < 0
    return True


def search_pixels(
    minimiser: Any, search: Search, batch: Batch, first: int, states: States, fitting: Fitting
) -> int:
    """Make the searches from `first` on. Returns the one that needs more slots, or else their number."""
    for index in range(first, len(batch.rows)):
        _load(search, batch, index, states)
        fitting.work.budget.left = MAX_WORK / 2
        if not _search_pixel(minimiser, search, batch.evidence, states, fitting, batch.outcomes[index]):
            return index
        if not _store(batch, index, states.best.components):
            return index
    return len(batch.rows)


compiled_search = kernel(search_pixels)
