"""Make a training set, and train the smoothing parameters on it."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from ..exceptions import warn
from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task
from ..methods.gausspyplus import training
from ..methods.gausspyplus.measure import measure
from ..results.contents import Contents, blank_pixels
from ..results.decomposition import Decomposition
from ..results.training import Training
from ..settings import Settings
from ..settings.keywords import are_gaussians
from . import ignored
from .call import Inputs, Plan, begin
from .collect import Collector, contents_for, finished
from .feed import Feed, Noise
from .inherit import inherited_noise
from .noise import measure_noise
from .resume import open_checkpoint

log = logging.getLogger(__name__)

UNTRAINED = (2.89, 6.65)  # The paper's values for the Galactic Ring Survey.
_ENOUGH = 20
_SPECTRA_IN_A_TASK = 12
_MOST_DRAWS = 20  # Times `n_spectra`, for cubes that are mostly empty.


def training_set(cube: Any, options: dict[str, Any]) -> Decomposition:
    with begin(cube, options, ignored=ignored.BY_TRAINING_SET) as (engine, inputs, plan):
        open_checkpoint(engine, inputs, plan, "training_set")
        return _training_set(engine, inputs, plan, measure_noise(engine, inputs, plan))


def train(cube: Any, given: Decomposition | None, options: dict[str, Any]) -> Training:
    unused = ignored.BY_TRAIN if given is None else ignored.BY_TRAIN_ON_A_SET
    with begin(cube, options, given, unused) as (engine, inputs, plan):
        if given is None:
            open_checkpoint(engine, inputs, plan, "train")
            noise = measure_noise(engine, inputs, plan)
            return _train_on(
                engine, inputs, plan, _training_set(engine, inputs, plan, noise)._contents, noise
            )
        contents = contents_for(given, inputs.frame, inputs.source)
        return _train_on(engine, inputs, plan, contents, inherited_noise(engine, inputs, plan, contents))


def with_alphas(
    engine: Engine, inputs: Inputs, plan: Plan, noise: Noise, needed: bool
) -> tuple[Plan, tuple[str, ...]]:
    """The plan with its smoothing parameters, trained if they are `needed` and not given; and any notes."""
    settings = plan.settings
    if not are_gaussians(settings):
        return plan, ()
    if settings.alpha1 is not None:
        if settings.alpha2 is not None or not settings.two_phase_decomposition:
            return plan, ()
        log.info("alpha1 was given without alpha2, so the guesses have one phase.")
        return plan.changed(two_phase_decomposition=False), ()
    trained = _untrained(settings)
    notes: tuple[str, ...] = ()
    if needed:
        sample = _training_set(engine, inputs, plan, noise)._contents
        trained, notes = _train_on(engine, inputs, plan, sample, noise), sample.notes
    return plan.changed(alpha1=trained.alpha1, alpha2=settings.alpha2 or trained.alpha2), notes


def _untrained(settings: Settings) -> Training:
    return Training(
        training.as_alpha(UNTRAINED[0], settings),
        training.as_alpha(UNTRAINED[1], settings) if settings.two_phase_decomposition else None,
        np.nan,
        0,
        np.zeros((0, 3)),
    )


def _train_on(engine: Engine, inputs: Inputs, plan: Plan, contents: Contents, noise: Noise) -> Training:
    y, x = np.nonzero((contents.pixels["count"] > 0) & np.isfinite(noise.rms))
    if not len(y):
        return _untrained(plan.settings)
    truth = contents.store(noise.rms).components_at(y, x)
    found: Result = {}
    task = Task(0, len(y), lambda: (Feed.gathered(inputs, plan, noise, y, x), truth))
    engine.run("training", _search_alphas, [task], lambda _, result: found.update(result))
    alpha1, alpha2, f1 = found["trials"][0].tolist()
    log.info("Trained on %d spectra: alpha1=%.2f, alpha2=%.2f, F1=%.1f%%.", len(y), alpha1, alpha2, 100 * f1)
    return Training(alpha1, None if np.isnan(alpha2) else alpha2, f1, len(y), found["trials"])


def _search_alphas(feed: Feed, truth: np.ndarray) -> Result:
    return {"trials": training.train(feed.problem().spectra, truth, feed.plan.settings)}


def _training_set(engine: Engine, inputs: Inputs, plan: Plan, noise: Noise) -> Decomposition:
    settings, wanted = plan.settings, plan.settings.n_spectra
    if not are_gaussians(settings):
        raise ValueError("With line= or absorption=True there is nothing to train. Call decompose directly.")
    # Ranking by rms first makes the draw the same however the map is turned or padded.
    flat = np.flatnonzero(np.isfinite(noise.rms))
    flat = flat[np.argsort(noise.rms.ravel()[flat], kind="stable")]
    drawn = np.random.default_rng(settings.random_seed).choice(
        flat, min(len(flat), _MOST_DRAWS * wanted), replace=False
    )
    limit = np.inf if settings.use_all else settings.training_rchi2_limit
    collector, start, with_lines, good = (
        Collector(engine.scratch, inputs, plan, noise),
        0,
        drawn[:0],
        drawn[:0],
    )
    while start < len(drawn) and len(good) < wanted and len(with_lines) < wanted + len(good):
        batch = drawn[start : start + max(wanted - len(good), 2 * _SPECTRA_IN_A_TASK)]
        _fit_sample(engine, inputs, plan, noise, batch, start, collector)
        start += len(batch)
        pixels = collector.pixels.ravel()[drawn[:start]]
        with_lines = drawn[:start][pixels["count"] > 0]
        good = drawn[:start][(pixels["count"] > 0) & (pixels["reduced_chi2"] < limit)]
    chosen, notes = good[:wanted], []
    if len(chosen) < min(_ENOUGH, wanted, max(len(with_lines) / 2, 1)):
        chi2 = collector.pixels["reduced_chi2"].ravel()[with_lines]
        chosen = with_lines[np.argsort(chi2, kind="stable")][
            : min(max(len(with_lines) // 2, _ENOUGH), wanted)
        ]
        instead = (
            f"the {len(chosen)} best fits were"
            if len(chosen)
            else "alpha1={} and alpha2={} are".format(
                *(training.as_alpha(width, settings) for width in UNTRAINED)
            )
        )
        notes.append(
            f"Only {len(good)} of {start} sampled spectra qualified for training, with a component and a "
            f"reduced chi-square under {limit:g}; {instead} used instead."
        )
        warn(notes[-1])
    elif len(chosen) < wanted:
        log.info(
            "%d of %d sampled spectra qualified for training, and all of those are used.", len(good), start
        )
    return _only(collector.result(("training set",), tuple(notes))._contents, chosen)


def _fit_sample(
    engine: Engine,
    inputs: Inputs,
    plan: Plan,
    noise: Noise,
    flat: np.ndarray,
    first: int,
    collector: Collector,
) -> None:
    def task(start: int) -> Task:
        y, x = np.divmod(flat[start : start + _SPECTRA_IN_A_TASK], inputs.frame.shape[1])
        return Task(
            first + start,
            len(y),
            lambda: (Feed.gathered(inputs, plan, noise, y, x).using(plan.training_solver), y, x),
        )

    engine.run(
        "training set",
        _fit_training_tile,
        [task(start) for start in range(0, len(flat), _SPECTRA_IN_A_TASK)],
        collector,
    )


def _fit_training_tile(feed: Feed, y: np.ndarray, x: np.ndarray) -> Result:
    problem = feed.problem()
    fits = training.fit_training_spectra(problem, feed.plan.recipe.trains_from_close)
    return finished(feed.plan.profile, y, x, fits, measure(problem, fits))


def _only(contents: Contents, flat: np.ndarray) -> Decomposition:
    pixels = blank_pixels(contents.frame.shape)
    pixels.ravel()[flat] = contents.pixels.ravel()[flat]
    return Decomposition(
        replace(contents, pixels=pixels, components=contents.components[np.isin(contents.owners(), flat)])
    )
