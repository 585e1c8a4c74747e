"""Measure the noise model from a sample, then every spectrum's rms."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from spectral_cube import Projection

from ..cubes.blanks import dead_channels, has_data
from ..cubes.checkpoint import Result
from ..cubes.engine import Task
from ..cubes.tiles import tiles
from ..exceptions import warn
from ..limits import MIN_CHANNELS
from ..method import correlation, crowded_band
from ..method.noise import fall_back, paper_noise
from ..method.robust_noise import noise_of, pool_with_neighbours
from ..noise_model import NoiseModel
from ..results.mosaic import grown
from .feed import Feed, Noise, cleaned
from .given_noise import unit_factor
from .run import Run

_BLOCK_SIDE = 16
_SAMPLE_VOXELS = 400_000
_LEAST_SAMPLE = 64
_REGION_MARGIN = 32  # Pixels around a region that help to measure its noise.
_NO_NOISE = {
    "noiseless": "The data hold no noise, as in a noiseless simulation",
    "clipped": "The data have been clipped or masked to their signal, so no noise is left to measure",
}


def noise_map(cube: Any, options: dict[str, Any]) -> Projection:
    with Run.on(cube, options) as run:
        run.start_checkpoint("noise")
        rms = measure_noise(run).rms
    return run.frame.map(rms / (run.settings.main_beam_efficiency or 1.0), run.frame.unit)


def measure_noise(run: Run) -> Noise:
    surveyed = run.wanted if run.wanted.all() else grown(run.wanted, _REGION_MARGIN)
    model = _noise_model(run, surveyed)
    measured = np.full((2, *run.frame.shape), np.nan)
    given = run.given_noise.rms
    start = Noise(np.broadcast_to(np.nan, run.frame.shape) if given is None else given, model, surveyed)

    def keep(_: Task, result: Result) -> None:
        measured[:, result["y"], result["x"]] = result["measured"]

    tasks = run.tasks(surveyed, lambda y, x: (Feed.of(run, start, y, x), bool(run.given_noise)))
    run.run("noise", _measure_tile, tasks, keep)
    (rms, freedom), averaged = measured, np.zeros(run.frame.shape, bool)
    with_data = np.isfinite(freedom) & run.wanted
    if not run.given_noise:
        if run.settings.method == "extended":
            rms, pooled = pool_with_neighbours(rms, freedom, model.stride)
            model = replace(model, freedom=pooled)
        average = _average(run, rms)
        # Real noise can vary tenfold over a mosaic, and the extended estimate is not misled by lines.
        averaged = with_data & (
            np.isnan(rms) if run.settings.method == "extended" else fall_back(rms, average)
        )
        rms = np.where(averaged, average, rms)
    rms = np.where(with_data, rms, np.nan)
    return Noise(rms, model, averaged, run.given_noise.kind, int((with_data & np.isnan(rms)).sum()))


def _measure_tile(feed: Feed, given: bool) -> Result:
    """The rms, and the number of independent channels behind it, which is NaN for a blank spectrum."""
    values, settings, model = feed.values(), feed.settings, feed.model
    rms, freedom = feed.rms, np.ones(len(values))
    if (noise := feed.given_noise()) is not None:
        values[np.isnan(noise)] = np.nan
        rms = np.sort(noise, axis=1)[np.arange(len(noise)), np.isfinite(noise).sum(axis=1) // 2]
    elif settings.method == "extended" and not given:
        values /= model.channel_noise
        rms, freedom = noise_of(values, model)
    elif not given:
        rms = paper_noise(values, settings.p_limit, settings.pad_channels)
    return {"y": feed.y, "x": feed.x, "measured": np.where(has_data(values), [rms, freedom], np.nan)}


def _average(run: Run, rms: np.ndarray) -> float:
    settings = run.settings
    if (given := settings.average_rms) is not None:
        return float(getattr(given, "value", given) * unit_factor(given, run.frame.unit, "average_rms"))
    known = np.sort(rms[np.isfinite(rms)])
    if not settings.rms_from_data or not len(known):
        return math.nan
    size = min(settings.n_spectra_rms, len(known))
    return float(np.median(np.random.default_rng(settings.random_seed).choice(known, size, replace=False)))


@np.errstate(over="ignore", invalid="ignore", divide="ignore")  # Absurd spectra drop out as NaN.
def _noise_model(run: Run, surveyed: np.ndarray) -> NoiseModel:
    given, n_channels = run.given_noise, len(run.frame.axis)
    blocks = _sample_blocks(run, surveyed)
    sample = np.concatenate([np.zeros((0, n_channels)), *(block[_usable(block)] for block in blocks)])
    channel_noise = np.ones(n_channels) if given.channels is None else given.channels.copy()
    for start, stop in run.settings.mask_out_ranges:
        channel_noise[int(start) : int(stop)] = np.nan
    if np.isfinite(channel_noise).sum() < MIN_CHANNELS:
        raise ValueError(f"mask_out_ranges leaves fewer than {MIN_CHANNELS} channels. Mask less of the band.")
    dead = dead_channels(sample)
    model = NoiseModel(np.where(dead, np.nan, channel_noise))
    raw, sample = sample, cleaned(sample.copy(), model)
    lack = correlation.lacks_noise(raw, sample)
    if lack and not given:
        raise ValueError(
            f"{_NO_NOISE[lack]}. Give the noise level with noise= (--noise on the command line)."
        )
    if lack == "noiseless":
        return NoiseModel(channel_noise, noiseless=True)
    sample = sample[has_data(sample)]
    if run.settings.method != "extended" or not len(sample):
        return model
    beam = run.frame.beam_covariance()
    pixels = correlation.pixel_correlation(
        [] if lack else blocks, None if beam is None else np.linalg.eigvalsh(beam)[-1] ** 0.5
    )
    model = replace(model, pixel_correlation=pixels)
    if lack:
        return model
    model = correlation.measure_channels(sample, model, given.channels is None and given.cube is None)
    model = crowded_band.with_quiet_channels(sample, model)
    if not given and crowded_band.too_few_negatives(sample, model):
        warn(
            "Lines fill the band, and the measured noise is probably too high. Give noise=, or a wider band."
        )
    return model


def _usable(block: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(block, axis=-1) > np.fmin.reduce(block, axis=-1)


def _sample_blocks(run: Run, surveyed: np.ndarray) -> list[np.ndarray]:
    """Random (y, x, channel) blocks, until they hold enough spectra."""
    n_channels = len(run.frame.axis)
    needed = max(_SAMPLE_VOXELS // n_channels, _LEAST_SAMPLE)
    windows = list(tiles(run.frame.shape, min(_BLOCK_SIDE, math.isqrt(needed // 4) + 1)))
    blocks = []
    for index in np.random.default_rng(run.settings.random_seed).permutation(len(windows)):
        if needed <= 0:
            break
        if surveyed[windows[index]].any():
            y, x = np.mgrid[windows[index]]
            block = run.source.read(y.ravel(), x.ravel()).reshape(*y.shape, n_channels)
            if count := int(_usable(block).sum()):
                blocks.append(block)
                needed -= count
    return blocks
