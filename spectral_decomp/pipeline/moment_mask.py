"""The moment mask, in passes over tiles: the smoothed noise, and then the mask.

A wide kernel is applied to square cells of pixels, so that a tile's margin does not grow with the beam.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from spectral_cube import BooleanArrayMask

from ..cubes.source import Source
from ..cubes.window import Window
from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task, tile_tasks
from ..files import release, scratch_array
from ..methods.extended.noise import levelled
from ..methods.extended.robust_noise import noise_of, pool_with_neighbours
from ..methods.moment_mask import Kernels, clip, grow_mask, smooth_on_sky
from ..results.lazy import empty_mask
from ..settings import Settings
from . import ignored
from .call import Inputs, Plan, begin
from .feed import Feed, Noise
from .given_noise import GivenNoise
from .mask_recipe import MaskRecipe
from .noise import measure_noise
from .resume import open_checkpoint


@dataclass(frozen=True)
class Emission:
    """The moment mask of a map of cells, with a bit for each channel."""

    bits: np.ndarray
    cell: int  # Pixels along one.

    def at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self.bits[y // self.cell, x // self.cell]


def moment_mask(cube: Any, recipe: MaskRecipe, options: dict[str, Any]) -> BooleanArrayMask:
    with begin(cube, options, ignored=ignored.BY_MASK["moment"]) as (engine, inputs, plan):
        plan = plan.changed(method=Settings().method)
        if "baseline" not in options and options.get("settings") is None:
            plan = plan.changed(baseline=None)  # Dame's mask is of the data as they are.
        open_checkpoint(engine, inputs, plan, "moment_mask", kernels=recipe.arrays(inputs.frame))
        noise = measure_noise(engine, inputs, plan)
        emission = find_emission(engine, inputs, plan, noise, recipe)
        mask = empty_mask(inputs.frame)

        def keep(_: Task, result: Result) -> None:
            mask[:, result["y"], result["x"]] = result["mask"].T

        def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
            return Feed.of(engine, inputs, plan, noise, y, x), emission.at(y, x)

        engine.run(
            "masking", _valid_emission, tile_tasks(np.isfinite(noise.rms), inputs.side, arguments), keep
        )
    return BooleanArrayMask(mask, cube.wcs)


def _valid_emission(feed: Feed, bits: np.ndarray) -> Result:
    return {"y": feed.y, "x": feed.x, "mask": unpacked(bits, feed.values())}


def unpacked(bits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The (spectrum, channel) mask of some pixels, without their blanks."""
    return np.unpackbits(bits, axis=-1, count=values.shape[1]).view(bool) & np.isfinite(values)


def find_emission(engine: Engine, inputs: Inputs, plan: Plan, noise: Noise, recipe: MaskRecipe) -> Emission:
    cell, kernels = recipe.kernels(inputs.frame)
    scale = _given_over_measured(engine, inputs, plan, noise)
    if cell > 1:
        inputs, noise = _in_cells(engine, inputs, plan, noise, cell)
        scale = scale[::cell, ::cell]
    known = np.isfinite(noise.rms)
    reach = len(kernels.sky) // 2
    growth = max(kernels.footprints(recipe.grow)[0].shape) // 2
    side = inputs.side * 2 // 3 or 1
    levels = np.full((3, *known.shape), np.nan)
    bits = scratch_array((*known.shape, -(-len(inputs.frame.axis) // 8)), np.uint8)

    def with_margin(margin: int, y: np.ndarray, x: np.ndarray) -> tuple[Feed, np.ndarray]:
        all_y, all_x = Window.around(y, x).grown(margin, known.shape).pixels(known)
        inner = np.isin(all_y * known.shape[1] + all_x, y * known.shape[1] + x)
        return Feed.of(engine, inputs, plan, noise, all_y, all_x), inner

    def keep_levels(_: Task, result: Result) -> None:
        levels[:, result["y"], result["x"]] = result["levels"]

    tasks = tile_tasks(known, side, lambda y, x: (*with_margin(reach, y, x), kernels))
    engine.run("smoothed noise", _smoothed_noise, tasks, keep_levels)
    measured = pool_with_neighbours(levels[0], levels[1], max(reach // 2, noise.model.stride // cell))[0]
    smoothed = levels[2] if noise.model.noiseless else np.fmax(scale * measured, levels[2])

    def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
        feed, inner = with_margin(reach + growth, y, x)
        return feed, inner, kernels, smoothed[feed.y, feed.x], recipe

    def keep_bits(_: Task, result: Result) -> None:
        bits[result["y"], result["x"]] = result["bits"]
        release(bits)

    engine.run("moment mask", _mask_tile, tile_tasks(known, side, arguments), keep_bits)
    return Emission(bits, cell)


def _given_over_measured(engine: Engine, inputs: Inputs, plan: Plan, noise: Noise) -> np.ndarray:
    """A map of that ratio of the rms. The data alone show how far smoothing lowers the noise."""
    if not noise.given or noise.model.noiseless:
        return np.ones(noise.rms.shape)
    found = np.full((2, *noise.rms.shape), np.nan)

    def keep(_: Task, result: Result) -> None:
        found[:, result["y"], result["x"]] = result["noise"]

    known = np.isfinite(noise.rms)
    tasks = tile_tasks(known, inputs.side, lambda y, x: (Feed.of(engine, inputs, plan, noise, y, x),))
    engine.run("unsmoothed noise", _unsmoothed_noise, tasks, keep)
    ratio = 1 / pool_with_neighbours(found[0] / noise.rms, found[1], noise.model.stride)[0]
    return np.where(np.isfinite(ratio), ratio, np.nanmedian(ratio) if np.isfinite(ratio).any() else 1.0)


def _unsmoothed_noise(feed: Feed) -> Result:
    return {"y": feed.y, "x": feed.x, "noise": np.array(noise_of(_even_values(feed), feed.model))}


def _even_values(feed: Feed) -> np.ndarray:
    """(spectrum, channel) values less their baseline, and over each channel's relative noise."""
    values = feed.values()
    if feed.baseline is None:
        values = levelled(values, feed.model)
    given = feed.given_noise()
    return values / (feed.model.channel_noise if given is None else given / feed.rms[:, None])


def _in_cells(engine: Engine, inputs: Inputs, plan: Plan, noise: Noise, cell: int) -> tuple[Inputs, Noise]:
    """A cube of the weighted means over cells, and the noise that it would have if pixels shared none."""
    known = np.isfinite(noise.rms)
    shape = tuple(-(-size // cell) for size in known.shape)
    means = engine.scratch.array((len(inputs.frame.axis), *shape), np.float32)
    rms = np.full(shape, np.nan)
    occupied = np.zeros(shape, bool)
    occupied[tuple(place // cell for place in np.nonzero(known))] = True

    def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
        pixels = Window(*(slice(cell * part.start, cell * part.stop) for part in Window.around(y, x)))
        return Feed.of(engine, inputs, plan, noise, *pixels.pixels(known)), cell

    def keep(_: Task, result: Result) -> None:
        means[:, result["y"], result["x"]] = result["means"].T
        rms[result["y"], result["x"]] = result["rms"]
        release(means)

    engine.run("binning", _bin_tile, tile_tasks(occupied, inputs.side // cell or 1, arguments), keep)
    even = replace(
        noise.model, channel_noise=np.ones(len(means)), baseline_modes=noise.model.baseline_modes[:0]
    )
    return Inputs(inputs.frame, Source(means), GivenNoise(), occupied), Noise(rms, even, noise.averaged)


@np.errstate(invalid="ignore")
def _bin_tile(feed: Feed, cell: int) -> Result:
    values = _even_values(feed)
    cells, owners = np.unique([feed.y // cell, feed.x // cell], axis=1, return_inverse=True)
    weight = (np.min(feed.rms) / feed.rms) ** 2
    order = np.argsort(owners, kind="stable")
    starts = np.searchsorted(owners[order], np.arange(cells.shape[1]))
    weights = np.isfinite(values) * weight[:, None]
    sums, norms = (
        np.add.reduceat(part[order], starts) for part in (np.nan_to_num(values) * weights, weights)
    )
    rms = np.min(feed.rms) / np.sqrt(np.bincount(owners, weight))
    return {"y": cells[0], "x": cells[1], "means": sums / norms, "rms": rms}


def _as_image(feed: Feed, values: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Per-pixel values on their rectangle of the map, and where in it each pixel lies."""
    places = feed.y - feed.y.min(), feed.x - feed.x.min()
    image = np.full((*Window.around(feed.y, feed.x).shape, *values.shape[1:]), np.nan)
    image[places] = values
    return image, places


def _smooth(feed: Feed, kernels: Kernels) -> tuple[np.ndarray, np.ndarray, tuple]:
    image, places = _as_image(feed, _even_values(feed))
    return *smooth_on_sky(image, _as_image(feed, feed.rms)[0], kernels.sky), places


def _smoothed_noise(feed: Feed, inner: np.ndarray, kernels: Kernels) -> Result:
    smooth, least, (y, x) = _smooth(feed, kernels)
    own = y[inner], x[inner]
    # Smoothing on the sky leaves the correlation between channels as it was.
    rms, freedom = noise_of(smooth[own], feed.model)
    return {"y": feed.y[inner], "x": feed.x[inner], "levels": np.array([rms, freedom, least[own]])}


def _mask_tile(
    feed: Feed, inner: np.ndarray, kernels: Kernels, noise: np.ndarray, recipe: MaskRecipe
) -> Result:
    smooth, _, (y, x) = _smooth(feed, kernels)
    seeds = clip(
        smooth, _as_image(feed, noise)[0], kernels.spectral, feed.model.channel_correlation, recipe.threshold
    )
    mask = grow_mask(seeds, *kernels.footprints(recipe.grow))[y[inner], x[inner]]
    return {"y": feed.y[inner], "x": feed.x[inner], "bits": np.packbits(mask, axis=-1)}
