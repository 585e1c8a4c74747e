"""Visit a batch of pixels, alone or beside their neighbours."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....fitting.batch import GROUP_REACH, MAX_GROUP, Bounds, Fits, tidy, widened
from ....fitting.compiled import ROUGH_TOLERANCE, TOLERANCE
from ....fitting.joint import JointProblem
from ....fitting.modeling import ModelingSolver
from ....fitting.problem import Problem
from ....profiles.base import started
from ...likeness import Likeness
from .. import constants
from .filters import PeakBuffers
from .joint_observed import JointObserved
from .modeling import WithFitter
from .moves import EARLIER_FIT, Buffers, moves_up_to
from .objective import coefficients, with_error_floor
from .pixel import Observed
from .solver import Compiled
from .state import N_NEIGHBOURS, N_NOTES, Neighbours, Screens, Search, State
from .visit import STALLED, Batch, Space, compiled_visits, visit_pixels

log = logging.getLogger(__name__)

_SPARE_SLOTS = 4


def weighted(problem: Problem) -> Problem:
    """With the objective's weights."""
    floor = problem.settings.error_floor
    return problem.with_cubes(
        [replace(cube, spectra=with_error_floor(cube.spectra, floor, cube.noise)) for cube in problem.cubes]
    )


def search_for(
    problem: Problem, likeness: Likeness | None = None, cell: int = 1, share: float = 1.0
) -> Search:
    """See `coefficients`. Without a likeness, it is for lone spectra."""
    profile = problem.spectra.profile
    costs, metric = coefficients(problem, likeness, cell, share)
    pulls = likeness is not None and (bool(problem.settings.coherence) or cell > 1)
    new_line = np.zeros(profile.size() + N_NOTES)
    new_line[: profile.size()] = started(profile, np.ones(3))
    # Opacities do not add in intensity, so absorbers are always fitted together.
    absorbs = any(cube.spectra.absorbs for cube in problem.cubes)
    most = min(problem.rules.max_count, MAX_GROUP) if absorbs else problem.rules.max_count
    screens = Screens(
        add_share=constants.PROMISE if share == 1 else math.inf,  # Noise would start new lines too cheaply.
        split_share=constants.PROMISE if likeness else constants.LONE_PROMISE,
        drop_margin=constants.DROP_MARGIN / costs.beams,
        other_cut_share=constants.OTHER_CUT_SHARE,
        patience=constants.PATIENCE,
        least_fall=constants.LEAST_FALL / costs.beams,
        most_passes=constants.MAX_PASSES,
    )
    return Search(
        costs=costs,
        metric=metric,
        bounds=Bounds(*map(float, problem.bounds)),
        rules=problem.rules._replace(max_count=most),
        reach=math.inf if absorbs else GROUP_REACH,
        new_line=new_line,
        screens=screens,
        tolerance=ROUGH_TOLERANCE / costs.beams if pulls else getattr(problem.solver, "tolerance", TOLERANCE),
        pulls=pulls,
        moves=moves_up_to(EARLIER_FIT),
    )


def batch_of(problem: Problem, components: np.ndarray, units: np.ndarray | None = None) -> Batch:
    """One visit to each spectrum, with no neighbours, from these guesses."""
    rows = np.arange(len(problem.spectra.data))
    return Batch(
        observed=JointObserved.of(problem) if isinstance(problem, JointProblem) else Observed.of(problem),
        rows=rows,
        pixels=rows,
        neighbours=np.full((len(rows), N_NEIGHBOURS), -1),
        components=widened(components, components.shape[1] + _SPARE_SLOTS),
        units=np.ones(len(components)) if units is None else units,
        earlier=np.zeros((len(rows), 0, components.shape[2])),
        is_start=True,
        outcomes=np.zeros((0, 4)),
    )


def visit(problem: Problem, search: Search, batch: Batch) -> Batch:
    """Make a batch's visits, in order. Its components are changed in place, unless they need more slots."""
    batch = batch._replace(outcomes=np.zeros((len(batch.rows), 4)))
    solver = WithFitter(problem.solver.fitter) if isinstance(problem.solver, ModelingSolver) else Compiled()
    done = 0
    while done < len(batch.rows):
        slots = max(batch.components.shape[1], batch.earlier.shape[1]) + 2
        scratch, work = batch.observed.buffers(problem, slots)
        work.lower[:, 1:3] = search.bounds.min_mean, search.bounds.min_sigma
        work.upper[:, 1:3] = search.bounds.max_mean, search.bounds.max_sigma
        space = _space(batch.observed, scratch, slots, len(search.new_line))
        visits = visit_pixels if isinstance(solver, WithFitter) else compiled_visits
        done = visits(solver, batch.observed.profile, search, batch, done, space, work)
        log.debug("%d fits took %d steps.", *work.counts)
        if done < len(batch.rows):
            batch = batch._replace(components=widened(batch.components, 2 * slots))
    return batch


def _space(observed: Observed | JointObserved, scratch: Any, slots: int, n_columns: int) -> Space:
    size = N_NEIGHBOURS + 2
    n_channels = observed.n_channels
    return Space(
        near=Neighbours(np.empty((size, slots, n_columns)), np.empty(size, np.int64), np.empty(size)),
        best=State.empty(slots, n_columns, n_channels),
        trial=State.empty(slots, n_columns, n_channels),
        buffers=Buffers(np.empty((slots * slots + 1, 3)), PeakBuffers.empty(observed.filters, n_channels)),
        scratch=scratch,
    )


def search_alone(problem: Problem, guesses: np.ndarray, **changes: Any) -> Fits:
    """Lower the objective of each spectrum on its own, from these guesses."""
    problem = weighted(problem)
    search = search_for(problem)._replace(**changes)
    batch = visit(problem, search, batch_of(problem, tidy(guesses)))
    return Fits.whole(problem.spectra, tidy(batch.components)).stalling(batch.outcomes[:, STALLED] > 0)
