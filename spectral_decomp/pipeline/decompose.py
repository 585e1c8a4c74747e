"""Decompose every spectrum on its own."""

from typing import Any

import numpy as np

from ..cubes.placement import suggest_line
from ..execution.checkpoint import Result
from ..execution.engine import Engine, tile_tasks
from ..methods.gausspyplus.measure import measure
from ..results.decomposition import Decomposition
from ..settings.keywords import are_gaussians
from .call import Inputs, Plan, begin
from .checks import check_continuum
from .collect import Collector, finished
from .false_count import false_counts, sample_for_counting
from .feed import Feed
from .guesses import starting_table
from .noise import measure_noise
from .resume import open_checkpoint
from .training import with_alphas

_LEAST_TO_TRAIN = 4


def decompose(cube: Any, guesses: Any, options: dict[str, Any]) -> Decomposition:
    with begin(cube, options) as (engine, inputs, plan):
        return decompose_in(engine, inputs, plan, guesses)


def decompose_in(engine: Engine, inputs: Inputs, plan: Plan, guesses: Any) -> Decomposition:
    table = None
    if guesses is not None:
        table = starting_table(guesses, inputs.frame, plan.placement, plan.settings.vel_unit)
    if are_gaussians(plan.settings):
        suggest_line(inputs.frame.axis)
    open_checkpoint(
        engine, inputs, plan, "decompose", guesses=[table.flat_pixels, table.components] if table else []
    )
    noise = measure_noise(engine, inputs, plan)
    usable = np.isfinite(noise.rms)
    if inputs.continuum:
        check_continuum(inputs.continuum, noise.rms)
    unguessed = usable.sum() - (usable.ravel()[np.unique(table.flat_pixels)].sum() if table else 0)
    plan, notes = with_alphas(engine, inputs, plan, noise, needed=unguessed >= _LEAST_TO_TRAIN)
    chosen = sample_for_counting(usable, plan)
    collector = Collector(engine.scratch, inputs, plan, noise)
    tasks = tile_tasks(
        usable,
        plan.side,
        lambda y, x: (Feed.of(engine, inputs, plan, noise, y, x), table and table.at(y, x), chosen[y, x]),
    )
    engine.run("decompose", _decompose_tile, tasks, collector)
    collector.warn_of_trouble()
    return collector.result(("decompose",), notes)


def _decompose_tile(feed: Feed, given: np.ndarray | None, chosen: np.ndarray) -> Result:
    problem = feed.problem()
    fits = feed.plan.recipe.decompose(problem, given)
    return finished(
        feed.plan.profile,
        feed.y,
        feed.x,
        fits,
        measure(problem, fits),
        false_counts(feed.plan, problem, fits, chosen),
    )
