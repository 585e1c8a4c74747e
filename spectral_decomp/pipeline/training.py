"""Make a training set, and train the smoothing parameters on it."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from ..cubes.checkpoint import Result
from ..cubes.engine import Task
from ..exceptions import warn
from ..method import training
from ..method.measure import measure
from ..results.contents import Contents, blank_pixels
from ..results.decomposition import Decomposition
from ..results.mosaic import Mosaic
from ..results.training import Training
from .collect import Collector, contents_for, packed
from .feed import Feed, Noise
from .inherit import inherited_noise
from .noise import measure_noise
from .run import Run

log = logging.getLogger(__name__)

UNTRAINED = (2.89, 6.65)  # The paper's values for the Galactic Ring Survey.
_ENOUGH = 20
_SPECTRA_IN_A_TASK = 12
_MOST_DRAWS = 20  # Times `n_spectra`, for cubes that are mostly empty.


def training_set(cube: Any, options: dict[str, Any]) -> Decomposition:
    with Run.on(cube, options) as run:
        run.start_checkpoint("training_set")
        return _training_set(run, measure_noise(run))


def train(cube: Any, given: Decomposition | None, options: dict[str, Any]) -> Training:
    with Run.on(cube, options, getattr(given, "settings", None)) as run:
        if given is None:
            run.start_checkpoint("train")
            return train_on_sample(run, measure_noise(run))
        contents = contents_for(given, run.frame, run.source)
        return _train_on(run, contents, inherited_noise(run, contents))


def train_on_sample(run: Run, noise: Noise) -> Training:
    return _train_on(run, _training_set(run, noise)._contents, noise)


def settle_alphas(run: Run, noise: Noise, needed: bool) -> None:
    """Fill in the run's smoothing parameters, by training if they are `needed` and were not given."""
    settings = run.settings
    found: dict[str, Any]
    if settings.alpha1 is not None:
        if settings.alpha2 is not None or not settings.two_phase_decomposition:
            return
        log.info("alpha1 was given without alpha2, so the guesses have one phase.")
        found = {"two_phase_decomposition": False}
    else:
        trained = train_on_sample(run, noise) if needed else _untrained(run)
        found = {"alpha1": trained.alpha1, "alpha2": settings.alpha2 or trained.alpha2}
    run.settings, run.given_settings = settings.replace(**found), run.given_settings.replace(**found)


def _untrained(run: Run) -> Training:
    return Training(
        UNTRAINED[0],
        UNTRAINED[1] if run.settings.two_phase_decomposition else None,
        np.nan,
        0,
        np.zeros((0, 3)),
    )


def _train_on(run: Run, contents: Contents, noise: Noise) -> Training:
    y, x = np.nonzero((contents.pixels["count"] > 0) & np.isfinite(noise.rms))
    if not len(y):
        return _untrained(run)
    truth = Mosaic(contents, noise.rms).components_at(y, x)
    found: Result = {}
    task = Task(0, len(y), lambda: (Feed.gathered(run, noise, y, x), truth))
    run.run("training", _search_alphas, [task], lambda _, result: found.update(result))
    alpha1, alpha2, f1 = found["trials"][0].tolist()
    log.info("Trained on %d spectra: alpha1=%.2f, alpha2=%.2f, F1=%.1f%%.", len(y), alpha1, alpha2, 100 * f1)
    return Training(alpha1, None if np.isnan(alpha2) else alpha2, f1, len(y), found["trials"])


def _search_alphas(feed: Feed, truth: np.ndarray) -> Result:
    return {"trials": training.train(feed.bench().spectra, truth, feed.settings)}


def _training_set(run: Run, noise: Noise) -> Decomposition:
    settings, wanted = run.settings, run.settings.n_spectra
    # Ranking by rms first makes the draw the same however the map is turned or padded.
    flat = np.flatnonzero(np.isfinite(noise.rms))
    flat = flat[np.argsort(noise.rms.ravel()[flat], kind="stable")]
    drawn = np.random.default_rng(settings.random_seed).choice(
        flat, min(len(flat), _MOST_DRAWS * wanted), replace=False
    )
    limit = np.inf if settings.use_all else settings.training_rchi2_limit
    collector, start, with_lines, good = Collector(run, noise), 0, drawn[:0], drawn[:0]
    while start < len(drawn) and len(good) < wanted and len(with_lines) < wanted + len(good):
        batch = drawn[start : start + max(wanted - len(good), 2 * _SPECTRA_IN_A_TASK)]
        _fit_sample(run, noise, batch, start, collector)
        start += len(batch)
        pixels = collector.pixels.ravel()[drawn[:start]]
        with_lines = drawn[:start][pixels["count"] > 0]
        good = drawn[:start][(pixels["count"] > 0) & (pixels["reduced_chi2"] < limit)]
    chosen = good[:wanted]
    if len(chosen) < min(_ENOUGH, wanted, max(len(with_lines) / 2, 1)):
        chi2 = collector.pixels["reduced_chi2"].ravel()[with_lines]
        chosen = with_lines[np.argsort(chi2, kind="stable")][
            : min(max(len(with_lines) // 2, _ENOUGH), wanted)
        ]
        instead = (
            f"the {len(chosen)} best fits were"
            if len(chosen)
            else f"alpha1={UNTRAINED[0]} and alpha2={UNTRAINED[1]} are"
        )
        run.notes.append(
            f"Only {len(good)} of {start} sampled spectra qualified for training, with a component and a "
            f"reduced chi-square under {limit:g}; {instead} used instead."
        )
        warn(run.notes[-1])
    elif len(chosen) < wanted:
        log.info(
            "%d of %d sampled spectra qualified for training, and all of those are used.", len(good), start
        )
    return _only(collector.result(("training set",))._contents, chosen)


def _fit_sample(run: Run, noise: Noise, flat: np.ndarray, first: int, collector: Collector) -> None:
    def task(start: int) -> Task:
        y, x = np.divmod(flat[start : start + _SPECTRA_IN_A_TASK], run.frame.shape[1])
        return Task(
            first + start, len(y), lambda: (Feed.gathered(run, noise, y, x).using(run.training_solver), y, x)
        )

    run.run(
        "training set",
        _fit_training_tile,
        [task(start) for start in range(0, len(flat), _SPECTRA_IN_A_TASK)],
        collector,
    )


def _fit_training_tile(feed: Feed, y: np.ndarray, x: np.ndarray) -> Result:
    bench = feed.bench()
    fits = training.fit_training_spectra(bench)
    return packed(y, x, fits, measure(bench, fits))


def _only(contents: Contents, flat: np.ndarray) -> Decomposition:
    pixels = blank_pixels(contents.frame.shape)
    pixels.ravel()[flat] = contents.pixels.ravel()[flat]
    return Decomposition(
        replace(contents, pixels=pixels, components=contents.components[np.isin(contents.owners(), flat)])
    )
