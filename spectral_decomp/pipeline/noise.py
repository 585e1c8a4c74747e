"""Measure the noise model from a sample, then every spectrum's rms."""

import math
from typing import Any

import numpy as np
from spectral_cube import Projection

from ..cubes.blanks import dead_channels, has_data, lacks_noise, repeated_channels
from ..cubes.window import Window
from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task, tile_tasks
from ..execution.tiles import grown, tiles
from ..limits import MIN_CHANNELS
from ..methods.recipe import Sample
from ..noise_model import NoiseModel, with_free_level
from . import checks, ignored
from .call import Inputs, Plan, begin
from .feed import Feed, Noise, cleaned
from .given_noise import unit_factor
from .resume import open_checkpoint

_BLOCK_SIDE = 16
_SAMPLE_VOXELS = 400_000  # They give a correlation to under 0.01.
_LEAST_SAMPLE = 64
_REGION_MARGIN = 32  # Pixels around a region that help to measure its noise.
_NO_NOISE = {
    "noiseless": "The data hold no noise, as in a noiseless simulation",
    "clipped": "The data have been clipped or masked to their signal, so no noise is left to measure",
}


def noise_map(cube: Any, options: dict[str, Any]) -> Projection:
    with begin(cube, options, ignored=ignored.BY_NOISE) as (engine, inputs, plan):
        open_checkpoint(engine, inputs, plan, "noise")
        rms = measure_noise(engine, inputs, plan).rms
    return inputs.frame.map(inputs.frame.calibrated(rms), inputs.frame.unit)


def measure_noise(engine: Engine, inputs: Inputs, plan: Plan) -> Noise:
    surveyed = inputs.wanted if inputs.wanted.all() else grown(inputs.wanted, _REGION_MARGIN)
    model = _noise_model(inputs, plan, surveyed)
    if inputs.continuum and not inputs.continuum.given:
        model = with_free_level(model)
    measured = np.full((2, *inputs.frame.shape), np.nan)
    given = inputs.noise.rms
    start = Noise(np.broadcast_to(np.nan, inputs.frame.shape) if given is None else given, model, surveyed)

    def keep(_: Task, result: Result) -> None:
        measured[:, result["y"], result["x"]] = result["measured"]

    tasks = tile_tasks(
        surveyed, inputs.side, lambda y, x: (Feed.of(engine, inputs, plan, start, y, x), bool(inputs.noise))
    )
    engine.run("noise", _measure_tile, tasks, keep)
    (rms, freedom), averaged = measured, np.zeros(inputs.frame.shape, bool)
    with_data = np.isfinite(freedom) & inputs.wanted
    if not inputs.noise:
        rms, model = plan.recipe.noise.pool(rms, freedom, model)
        average = _average(inputs, plan, rms)
        averaged = with_data & plan.recipe.noise.fall_back(rms, freedom, average)
        rms = np.where(averaged, average, rms)
    rms = np.where(with_data, rms, np.nan)
    return Noise(rms, model, averaged, inputs.noise.kind, int((with_data & np.isnan(rms)).sum()))


def spectra_with_data(
    engine: Engine, inputs: Inputs, plan: Plan, rms: np.ndarray, model: NoiseModel
) -> np.ndarray:
    """Which pixels of an earlier result have not been masked since."""
    known, found = Noise(rms, model, np.isnan(rms)), np.zeros(rms.shape, bool)

    def keep(_: Task, result: Result) -> None:
        found[result["y"], result["x"]] = np.isfinite(result["measured"][1])

    tasks = tile_tasks(
        np.isfinite(rms), inputs.side, lambda y, x: (Feed.of(engine, inputs, plan, known, y, x), True)
    )
    engine.run("finding blanks", _measure_tile, tasks, keep)
    return found


def _measure_tile(feed: Feed, given: bool) -> Result:
    """The rms, and the number of independent channels behind it, which is NaN for a blank spectrum."""
    values, settings, model = feed.values(), feed.plan.settings, feed.model
    rms, freedom = feed.rms, np.ones(len(values))
    if (noise := feed.given_noise()) is not None:
        values[np.isnan(noise)] = np.nan
        rms = np.sort(noise, axis=1)[np.arange(len(noise)), np.isfinite(noise).sum(axis=1) // 2]
    elif not given:
        rms, freedom = feed.plan.recipe.noise.measure(values, model, settings)
    return {"y": feed.y, "x": feed.x, "measured": np.where(has_data(values), [rms, freedom], np.nan)}


def _average(inputs: Inputs, plan: Plan, rms: np.ndarray) -> float:
    settings = plan.settings
    if (given := settings.average_rms) is not None:
        return float(getattr(given, "value", given) * unit_factor(given, inputs.frame.unit, "average_rms"))
    known = np.sort(rms[np.isfinite(rms)])
    if not settings.rms_from_data or not len(known):
        return math.nan
    size = min(settings.n_spectra_rms, len(known))
    return float(np.median(np.random.default_rng(settings.random_seed).choice(known, size, replace=False)))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # Absurd spectra drop out as NaN.
def _noise_model(inputs: Inputs, plan: Plan, surveyed: np.ndarray) -> NoiseModel:
    given, n_channels = inputs.noise, len(inputs.frame.axis)
    windows, blocks = _sample_blocks(inputs, plan, surveyed)
    sample = np.concatenate([np.zeros((0, n_channels)), *(block[_usable(block)] for block in blocks)])
    channel_noise = np.ones(n_channels) if given.channels is None else given.channels.copy()
    for start, stop in plan.settings.mask_out_ranges:
        channel_noise[int(start) : int(stop)] = np.nan
    if np.isfinite(channel_noise).sum() < MIN_CHANNELS:
        raise ValueError(f"mask_out_ranges leaves fewer than {MIN_CHANNELS} channels. Mask less of the band.")
    dead = dead_channels(sample)
    model = NoiseModel(np.where(dead, np.nan, channel_noise))
    raw, sample = sample, cleaned(sample.copy(), model)
    usable = [_usable(block) for block in blocks]
    blocks = [cleaned(block.reshape(-1, n_channels), model).reshape(block.shape) for block in blocks]
    if inputs.continuum and blocks:
        blocks = [
            inputs.continuum[window].in_data - block for window, block in zip(windows, blocks, strict=True)
        ]
        raw = sample = np.concatenate([block[kept] for block, kept in zip(blocks, usable, strict=True)])
    padding, repeated = repeated_channels(sample)
    used = np.isfinite(channel_noise) & ~padding
    lack = lacks_noise(raw[:, used], sample[:, used])
    if lack and not given:
        raise ValueError(
            f"{_NO_NOISE[lack]}. Give the noise level with noise= (--noise on the command line)."
        )
    if lack == "noiseless":
        return NoiseModel(channel_noise, noiseless=True)
    if lack:
        checks.warn_of_clipping()
    else:
        checks.check_repeats(padding, repeated)
        model = NoiseModel(np.where(padding, np.nan, model.channel_noise))
        for values in (sample, *blocks):
            values[..., padding] = np.nan
    sample = sample[has_data(sample)]
    if not len(sample):
        return model
    checks.check_beams(inputs.frame, np.isfinite(sample).any(axis=0))
    if given and not lack:
        checks.check_given_noise(given, windows, blocks)
    beam = inputs.frame.beam_covariance()
    beam_fwhm = None if beam is None else np.linalg.eigvalsh(beam)[-1] ** 0.5
    channels_given = given.channels is not None or given.cube is not None
    return plan.recipe.noise.describe(
        Sample(sample, blocks, beam_fwhm, bool(lack), bool(given), channels_given), model, plan.settings
    )


def _usable(block: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(block, axis=-1) > np.fmin.reduce(block, axis=-1)


def _sample_blocks(inputs: Inputs, plan: Plan, surveyed: np.ndarray) -> tuple[list[Window], list[np.ndarray]]:
    """Random (y, x, channel) blocks, until they hold enough spectra."""
    n_channels = len(inputs.frame.axis)
    needed = max(_SAMPLE_VOXELS // n_channels, _LEAST_SAMPLE)
    windows = list(tiles(inputs.frame.shape, min(_BLOCK_SIDE, math.isqrt(needed // 4) + 1)))
    places, blocks = [], []
    for index in np.random.default_rng(plan.settings.random_seed).permutation(len(windows)):
        if needed <= 0:
            break
        if surveyed[windows[index]].any():
            y, x = np.mgrid[windows[index]]
            block = inputs.source.read(y.ravel(), x.ravel()).reshape(*y.shape, n_channels)
            if count := int(_usable(block).sum()):
                places.append(windows[index])
                blocks.append(block)
                needed -= count
    return places, blocks
