"""Refit in rounds over the whole map. A round visits only the tiles in which something has changed."""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from ..cubes.checkpoint import Result
from ..cubes.engine import Task
from ..flags import Flag
from ..method.measure import bit, measure
from ..method.quality import assess
from ..method.spatial import evidence, phase1, phase2
from ..method.spatial.neighbour_flags import compare
from ..method.spatial.patch import Loader, Patch, Update
from ..results.contents import Contents
from ..results.decomposition import Decomposition
from ..results.mosaic import Mosaic, grown
from ..settings import Settings
from ..solvers.batch import Fits
from .collect import Collector, contents_for, packed
from .decompose import decompose
from .feed import Feed
from .inherit import inherited_noise
from .run import Run, fitter_named

log = logging.getLogger(__name__)

Step = Callable[[Patch, np.ndarray, Loader, Settings], Update | None]
MOST_CHANGES = 4  # Of one pixel in one phase or threshold. Neighbours can trade solutions for ever.
WITNESS_ROUNDS = 3
# The extended method gains nothing from more: its last step settles what the phases leave.
EXTENDED_PHASE_ROUNDS = 2
NEIGHBOUR_STAGE = "evidence from neighbours"


def refit_spatial(
    cube: Any, fit: Decomposition | None, phases: Any, options: dict[str, Any]
) -> Decomposition:
    phases = list(np.atleast_1d(phases))
    if any(phase not in (1, 2) for phase in phases):
        raise ValueError(
            f"phases={tuple(np.array(phases).tolist())} is not allowed: give (1, 2), (1,) or (2,)."
        )
    if fit is None:
        log.info("No fit was given, so the cube is decomposed first.")
        fit = decompose(cube, options.pop("guesses", None), options)
        options = {name: value for name, value in options.items() if name != "settings"}
    with _continuing(cube, fit, options) as run:
        contents = contents_for(fit, run.frame, run.source)
        run.start_checkpoint(
            "refit_spatial", fit=[contents.components, contents.pixels], phases=[np.array(phases)]
        )
        survey, settings = Survey(run, contents), run.settings
        survey.sweep("assessing", _refit_own, 0)
        stages = [f"phase {phase}" for phase in (1, 2) if phase in phases]
        rounds = EXTENDED_PHASE_ROUNDS if settings.method == "extended" else None
        if 1 in phases:
            survey.iterate("phase 1", phase1.refit_flagged, margin=2, influence=1, most_rounds=rounds)
        for threshold in phase2.thresholds(settings) if 2 in phases else []:
            step: Step = functools.partial(phase2.refit_incoherent, threshold=threshold)
            survey.iterate(
                f"phase 2, weight {threshold:.3f}", step, margin=2, influence=2, most_rounds=rounds
            )
        if settings.method == "extended":
            stride = survey.noise.model.stride
            survey.sweep(
                "stacking neighbours", functools.partial(evidence.seed_from_stack, stride=stride), stride
            )
            step = functools.partial(evidence.hear_witnesses, stride=stride)
            survey.iterate(
                "hearing neighbours", step, margin=stride, influence=stride, most_rounds=WITNESS_ROUNDS
            )
            stages.append(NEIGHBOUR_STAGE)
        return survey.finish((*contents.stages, *stages))


def flag(cube: Any, fit: Decomposition, options: dict[str, Any]) -> Decomposition:
    with _continuing(cube, fit, options) as run:
        contents = contents_for(fit, run.frame, run.source)
        run.start_checkpoint("flag", fit=[contents.components, contents.pixels])
        return Survey(run, contents).finish((*contents.stages, "flag"))


def _continuing(cube: Any, fit: Any, options: dict[str, Any]) -> Run:
    if not isinstance(fit, Decomposition):
        return Run.on(cube, options)  # `contents_for` will refuse it.
    return Run.on(cube, {"fitter": fitter_named(fit._contents.fitter), **options}, fit.settings)


class Survey:
    """A map's fits, and the rounds that change them."""

    def __init__(self, run: Run, contents: Contents) -> None:
        self.run, self.notes = run, contents.notes
        self.noise = inherited_noise(run, contents)
        self.mosaic = Mosaic(contents, self.noise.rms)
        self.open = (self.mosaic.counts >= 0) & run.wanted

    def _tasks(self, mask: np.ndarray, margin: int, *extra: Any) -> list[Task]:
        def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
            patch, pixels, all_y, all_x = self.mosaic.patch(y, x, margin)
            return Feed.of(self.run, self.noise, all_y, all_x), patch, pixels, *extra

        return self.run.tasks(mask, arguments, self.run.fitting_side)

    def sweep(self, stage: str, step: Step, margin: int, active: np.ndarray | None = None) -> np.ndarray:
        """Run one round, and return where it changed a fit. No change shows until the round is over."""
        results: list[Result] = []
        tasks = self._tasks(self.open if active is None else active, margin, step)
        self.run.run(stage, _step_tile, tasks, lambda _, result: results.append(result))
        changed = np.zeros(self.open.shape, bool)
        while results:
            if result := results.pop():
                self.mosaic.update(**result)
                changed[result["y"], result["x"]] = True
        return changed

    def iterate(
        self, stage: str, step: Step, margin: int, influence: int, most_rounds: int | None = None
    ) -> None:
        """Run rounds until nothing changes. A change calls for another look within `influence` pixels."""
        active, changes = self.open, np.zeros(self.open.shape, np.int8)
        limit = self.run.settings.max_refitting_iteration
        for number in range(1, min(most_rounds or limit, limit) + 1):
            changed = self.sweep(f"{stage}, round {number}", step, margin, active)
            log.debug("%s, round %d: %d of %d spectra changed.", stage, number, changed.sum(), active.sum())
            changes += changed
            active = grown(changed, influence) & self.open & (changes < MOST_CHANGES)
            if not active.any():
                break

    def finish(self, stages: tuple[str, ...]) -> Decomposition:
        collector = Collector(self.run, self.noise)
        tasks = self._tasks(self.mosaic.counts >= 0, 2, NEIGHBOUR_STAGE in stages)
        self.run.run("flagging", _finish_tile, tasks, collector)
        del self.mosaic
        return collector.result(stages, self.notes)


def _refit_own(patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings) -> Update:
    """Bring fits in line with this call's settings, and assess them."""
    bench = load(pixels)
    fits = bench.fit(Fits.whole(bench.spectra, patch.components[pixels]))
    return Update(
        pixels, fits.stalling(Flag.WORK_LIMIT.is_set(patch.quality["flags"][pixels])), assess(bench, fits)
    )


def _step_tile(feed: Feed, patch: Patch, pixels: np.ndarray, step: Step) -> Result:
    update = step(patch, pixels, feed.bench, feed.settings)
    if update is None or not len(update.pixels):
        return {}
    components, quality = update.fits.components, update.quality
    quality["flags"] = bit(Flag.WORK_LIMIT, update.fits.stalled)
    flat = components[np.isfinite(components[..., 0])]
    return {
        "y": feed.y[update.pixels],
        "x": feed.x[update.pixels],
        "counts": update.fits.counts,
        "flat": flat,
        "quality": quality,
    }


def _finish_tile(feed: Feed, patch: Patch, pixels: np.ndarray, heard_neighbours: bool) -> Result:
    bench = feed.bench(pixels)
    stalled = Flag.WORK_LIMIT.is_set(patch.quality["flags"][pixels])
    fits = Fits.whole(bench.spectra, patch.components[pixels]).stalling(stalled)
    measured, compared = measure(bench, fits), compare(patch, pixels, feed.settings)
    measured.quality["flags"] |= compared.spectrum_flags
    flags = measured.flags | compared.component_flags
    if heard_neighbours:
        flags |= bit(Flag.FROM_NEIGHBOURS, evidence.needs_neighbours(bench, fits))
    return packed(feed.y[pixels], feed.x[pixels], fits, measured._replace(flags=flags))
