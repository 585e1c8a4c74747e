"""Decompose every spectrum on its own."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from ..cubes.placement import suggest_line
from ..cubes.window import Window
from ..execution.run import Made, Run
from ..execution.tiles import Tiles
from ..results.decomposition import Decomposition
from ..results.patches import in_slots
from ..settings.keywords import are_gaussians
from .call import Call, begin
from .checks import check_continuum
from .collect import contents_of, no_result, result_of_tile, warn_of_trouble
from .false_count import false_counts
from .guesses import starting_tiles
from .noise import measure_noise
from .resume import open_checkpoint
from .spectra import Noise, read_problem
from .training import with_alphas

_LEAST_TO_TRAIN = 4


def decompose(cube: Any, guesses: Any, options: dict[str, Any]) -> Decomposition:
    with begin("decompose", cube, options) as (run, call):
        return decompose_in(run, call, guesses)


def decompose_in(run: Run, call: Call, guesses: Any) -> Decomposition:
    if guesses is not None:
        guesses = starting_tiles(guesses, call.frame, call.placement, call.settings.vel_unit)
    if are_gaussians(call.settings):
        suggest_line(call.frame.axis)
    open_checkpoint(run, call, guesses=guesses)
    return decompose_tiles(run, call, measure_noise(run, call), guesses)


def decompose_tiles(
    run: Run, call: Call, noise: Noise, guesses: Tiles | None, is_trial: bool = False
) -> Decomposition:
    """A trial counts no false components, and warns of nothing."""
    if is_trial:
        noise = replace(noise, counted=noise.counted[:0])
    n_unguessed = noise.work.sum()
    if not is_trial and (guesses or call.continuum):
        check = functools.partial(_check_inputs, call, noise, guesses)
        n_unguessed -= run.once("checking", check, call.grid)["guessed"]
    call, notes = with_alphas(run, call, noise, needed=n_unguessed >= _LEAST_TO_TRAIN)
    fit = functools.partial(_decompose_tile, call, noise, guesses)
    done = run.step("decompose", fit, no_result(call, noise), noise.work, replaces=[noise.tiles])
    if not is_trial:
        warn_of_trouble(done, noise)
    return Decomposition(contents_of(run, call, noise, done, ["decompose"], notes=notes))


def _check_inputs(call: Call, noise: Noise, guesses: Tiles | None) -> dict[str, int]:
    rms = noise.tiles.image("rms")
    if call.continuum:
        check_continuum(call.continuum.values, rms)
    return {"guessed": int(np.isfinite(rms[guesses.image("count") > 0]).sum()) if guesses else 0}


def _decompose_tile(call: Call, noise: Noise, guesses: Tiles | None, window: Window) -> Made:
    y, x, rms = noise.usable(window)
    problem = read_problem(call, noise.model, y, x, rms)
    fits = call.recipe.decompose(problem, in_slots(guesses.at(y, x)) if guesses else None)
    measured = call.recipe.measure(problem, fits)
    false = false_counts(call, problem, fits, noise.is_counted(y, x))
    return result_of_tile(call, noise, window, (y, x), fits, measured, false)
