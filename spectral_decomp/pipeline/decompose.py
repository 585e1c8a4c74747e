"""Decompose every spectrum on its own."""

from typing import Any

import numpy as np

from ..cubes.checkpoint import Result
from ..method.decompose import decompose as decompose_batch
from ..method.measure import measure
from ..results.decomposition import Decomposition
from .collect import Collector, packed
from .feed import Feed
from .guesses import starting_table
from .noise import measure_noise
from .run import Run
from .training import settle_alphas

_LEAST_TO_TRAIN = 4


def decompose(cube: Any, guesses: Any, options: dict[str, Any]) -> Decomposition:
    with Run.on(cube, options) as run:
        return decompose_in(run, guesses)


def decompose_in(run: Run, guesses: Any) -> Decomposition:
    table = None if guesses is None else starting_table(guesses, run.frame, run.settings.vel_unit)
    run.start_checkpoint("decompose", guesses=[table.flat_pixels, table.components] if table else [])
    noise = measure_noise(run)
    usable = np.isfinite(noise.rms)
    unguessed = usable.sum() - (usable.ravel()[np.unique(table.flat_pixels)].sum() if table else 0)
    settle_alphas(run, noise, needed=unguessed >= _LEAST_TO_TRAIN)
    collector = Collector(run, noise)
    tasks = run.tasks(
        usable, lambda y, x: (Feed.of(run, noise, y, x), table and table.at(y, x)), run.fitting_side
    )
    run.run("decompose", _decompose_tile, tasks, collector)
    collector.warn_of_trouble()
    return collector.result(("decompose",))


def _decompose_tile(feed: Feed, given: np.ndarray | None) -> Result:
    bench = feed.bench()
    fits = decompose_batch(bench, given)
    return packed(feed.y, feed.x, fits, measure(bench, fits))
