"""Refit in rounds over the whole map. A round visits only the tiles in which something has changed."""

import functools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task, tile_tasks
from ..execution.portable import Reference, opened
from ..execution.store import ComponentStore
from ..execution.tiles import grown, seeded_sample
from ..fitting.batch import Fits
from ..fitting.patch import Patch
from ..flags import Flag, bit
from ..likeness import Likeness
from ..methods.gausspyplus.recipe import REACH_OF_FLAGS
from ..methods.recipe import SpatialStep, Survey
from ..noise_model import NoiseModel
from ..results.contents import Contents
from ..results.decomposition import Decomposition
from .call import Inputs, Plan
from .collect import Collector, finished, packed
from .false_count import false_counts, sample_for_counting
from .feed import Feed, Noise
from .inherit import inherited_noise

log = logging.getLogger(__name__)

_SAMPLE = 600  # Pixels with components. They give each scale to about 5%.
MOST_CHANGES = 4  # Of one pixel in one phase or threshold. Neighbours can trade solutions for ever.


Cut = Callable[[], tuple[Feed, Patch, np.ndarray]]  # Gives a tile with its margin, and its own pixels in it.


class Scene(NamedTuple):
    """All that tiles are cut from."""

    store: ComponentStore
    inputs: Inputs
    plan: Plan
    noise: Noise


def _cut(
    engine: Engine | None, scene: Scene | Reference, y: np.ndarray, x: np.ndarray, margin: int
) -> tuple[Feed, Patch, np.ndarray]:
    store, inputs, plan, noise = opened(scene)
    patch, pixels, all_y, all_x = store.get(y, x, margin)
    return Feed.of(engine, inputs, plan, noise, all_y, all_x), patch, pixels


class MapRounds:
    """See `Rounds`."""

    def __init__(self, engine: Engine, inputs: Inputs, plan: Plan, contents: Contents) -> None:
        self.engine, self.inputs, self.plan, self.settings = engine, inputs, plan, plan.settings
        self.noise, self.notes = inherited_noise(engine, inputs, plan, contents), contents.notes
        self.history, self.n_parameters = contents.history, plan.profile.size()
        self.likeness = (
            contents.likeness
            if contents.likeness and contents.likeness.stride == self.noise.model.stride
            else None
        )
        self.coherent, self.tried = contents.coherent_pixels(), contents.coherent
        self.store = contents.store(self.noise.rms, engine.scratch)
        self.noise = replace(self.noise, rms=engine.scratch.copy(self.noise.rms))
        self.open = (self.store.counts >= 0) & inputs.wanted

    @property
    def noise_model(self) -> NoiseModel:
        return self.noise.model

    def mark_coherent(self, coherent: bool) -> None:
        self.coherent = np.where(self.open, coherent, self.coherent)
        self.tried = self.likeness is not None and self.plan.recipe.noise.measures_correlation

    def _tasks(
        self, mask: np.ndarray, margin: int, *extra: Any, maps: Sequence[np.ndarray] = ()
    ) -> list[Task]:
        """Workers that can reach the store's files cut their own tiles."""
        engine, unused = self.engine, np.zeros(0, bool)
        inputs = replace(self.inputs, wanted=unused, noise=replace(self.inputs.noise, rms=None))
        scene = Scene(self.store, inputs, self.plan, replace(self.noise, averaged=unused))
        reference = engine.refer_to(scene, inputs.source) if engine.scratch.shared else None

        def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
            if reference and engine.scratch.shared:
                cut: Any = functools.partial(_cut, None, reference, y, x, margin)
            else:
                cut = functools.partial(tuple, _cut(engine, scene, y, x, margin))
            return cut, *extra, *(image[y, x] for image in maps)

        return tile_tasks(mask, self.plan.side, arguments)

    def sample(self, stage: str, function: Survey, margin: int) -> dict[str, np.ndarray]:
        chosen = seeded_sample(self.store.counts > 0, _SAMPLE, self.settings.random_seed)
        results: list[Result] = []
        self.engine.run(
            stage,
            _sample_tile,
            self._tasks(chosen, margin, function),
            lambda _, result: results.append(result),
        )
        if not results:
            return {}
        order, slots = (
            np.argsort(np.concatenate([result.pop("place") for result in results])),
            self.store.counts.max(),
        )

        def joined(name: str) -> np.ndarray:
            parts = [result[name] for result in results]
            padding = [[(0, 0), (0, 0), (0, slots - part.shape[2]), (0, 0)] for part in parts]
            whole = np.concatenate(
                [np.pad(*pair, constant_values=np.nan) for pair in zip(parts, padding, strict=True)]
            )
            return whole[order].reshape(-1, *whole.shape[2:])

        return {name: joined(name) for name in results[0]}

    def sweep(
        self, stage: str, step: SpatialStep, margin: int, active: np.ndarray | None = None
    ) -> np.ndarray:
        """Run one round, and return where it changed a fit. No change shows until the round is over."""
        tasks = self._tasks(self.open if active is None else active, margin, step)
        changed = np.zeros(self.open.shape, bool)
        with self.engine.scratch.queue() as results:
            self.engine.run(stage, _step_tile, tasks, lambda _, result: results.put(result))
            for result in filter(None, results):
                changed[result["y"], result["x"]] = result.pop("changed")
                self.store.put(**result)
        return changed

    def iterate(
        self, stage: str, step: SpatialStep, margin: int, influence: int, most_rounds: int | None = None
    ) -> None:
        """Run rounds until nothing changes. A change calls for another look within `influence` pixels."""
        active, changes = self.open, np.zeros(self.open.shape, np.int8)
        limit = self.settings.max_refitting_iteration
        for number in range(1, min(most_rounds or limit, limit) + 1):
            changed = self.sweep(f"{stage}, round {number}", step, margin, active)
            log.debug("%s, round %d: %d of %d spectra changed.", stage, number, changed.sum(), active.sum())
            changes += changed
            active = grown(changed, influence) & self.open & (changes < (most_rounds or MOST_CHANGES))
            if not active.any():
                break

    def finish(self, stages: Sequence[str], refitted: bool = True) -> Decomposition:
        """The result, after these further stages."""
        likeness, fitted = self.likeness or self.plan.recipe.compare(self), self.store.counts >= 0
        collector, chosen = (
            Collector(self.engine.scratch, self.inputs, self.plan, self.noise),
            sample_for_counting(fitted & refitted, self.plan),
        )
        tasks = self._tasks(
            fitted, max(REACH_OF_FLAGS, likeness.stride), likeness, maps=(self.coherent, chosen)
        )
        self.engine.run("flagging", _finish_tile, tasks, collector)
        del self.store
        if refitted:
            collector.warn_of_trouble([Flag.WORK_LIMIT])
        learned = likeness if likeness.step else None
        return collector.result(
            stages, self.notes, self.history, learned, self.tried or bool(self.coherent.any())
        )


def _step_tile(cut: Cut, step: SpatialStep) -> Result:
    feed, patch, pixels = cut()
    update = step(patch, pixels, feed.problem, feed.plan.settings)
    if update is None or not len(update.pixels):
        return {}
    update.quality["flags"] |= bit(Flag.WORK_LIMIT, update.fits.stalled)
    result = packed(
        feed.plan.profile, feed.y[update.pixels], feed.x[update.pixels], update.fits, update.quality
    )
    return result | {"changed": np.array(True if update.changed is None else update.changed)}


def _sample_tile(cut: Cut, function: Survey) -> Result:
    feed, patch, pixels = cut()
    return function(patch, pixels, feed.problem, feed.plan.settings) | {
        "place": feed.y[pixels] + 1j * feed.x[pixels]
    }


def _finish_tile(cut: Cut, likeness: Likeness, coherent: np.ndarray, chosen: np.ndarray) -> Result:
    feed, patch, pixels = cut()
    problem = feed.problem(pixels)
    stalled = Flag.WORK_LIMIT.is_set(patch.quality["flags"][pixels])
    fits = Fits.whole(problem.spectra, patch.components[pixels]).stalling(stalled)
    measured = feed.plan.recipe.review(problem, fits, patch, pixels, likeness, coherent)
    false = false_counts(
        feed.plan, problem, fits, chosen, patch, pixels, likeness if coherent.any() else None
    )
    return finished(feed.plan.profile, feed.y[pixels], feed.x[pixels], fits, measured, false)
