"""The moment mask, in two passes over tiles: the smoothed noise, then the mask."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import astropy.units as u
import numpy as np
from radio_beam import Beam
from spectral_cube import BooleanArrayMask

from ..cubes.frame import Frame, degrees_of
from ..cubes.window import Window
from ..exceptions import warn
from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task, tile_tasks
from ..methods.extended.robust_noise import noise_of, pool_with_neighbours
from ..methods.moment_mask import Kernels, clip, grow_mask, smooth_on_sky
from ..results.lazy import empty_mask
from ..settings import Settings
from .call import Inputs, Plan, begin
from .feed import Feed, Noise
from .noise import measure_noise
from .resume import open_checkpoint

FWHM_WITHOUT_BEAM = 4.0  # Pixels: twice the beam of a map that is sampled at half of it.
_WIDEST_KERNEL = 200


@dataclass(frozen=True)
class MaskRecipe:
    spatial_fwhm: Any = None
    spectral_fwhm: Any = 2.0
    threshold: float = 5.0
    grow: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            number = getattr(value, "value", value) if name.endswith("fwhm") else value
            if not (name == "spatial_fwhm" and value is None) and not (
                isinstance(number, Real) and 0 <= float(number) < np.inf
            ):
                raise ValueError(f"{name}={value!r} is not allowed: give a number from 0.")
        if self.grow > 3:
            raise ValueError(f"grow={self.grow!r} is not allowed: give at most 3, where the kernels end.")

    def kernels(self, frame: Frame) -> Kernels:
        channels = self.spectral_fwhm
        if isinstance(channels, u.Quantity):
            channels = frame.axis.width_in_channels(channels, "spectral_fwhm")
        ellipse = self._ellipse(frame)
        if (width := np.sqrt(ellipse.max())) > _WIDEST_KERNEL:
            raise ValueError(f"spatial_fwhm is {width:.0f} pixels. Give at most {_WIDEST_KERNEL}.")
        return Kernels.build(ellipse, min(channels, len(frame.axis)))

    def _ellipse(self, frame: Frame) -> np.ndarray:
        width = self.spatial_fwhm
        if width is None:
            beam = frame.beam_covariance()
            if beam is not None and 2 * np.sqrt(beam.max()) > _WIDEST_KERNEL:
                warn(
                    f"The beam is {np.sqrt(beam.max()):.0f} pixels wide, so the mask ignores it. Check BMAJ."
                )
                beam = None
            return FWHM_WITHOUT_BEAM**2 * np.eye(2) if beam is None else 4 * beam
        if not isinstance(width, u.Quantity) or width.unit == u.pix:
            return float(getattr(width, "value", width)) ** 2 * np.eye(2)
        if not isinstance(width, Beam) and not width.unit.is_equivalent(u.deg):
            raise ValueError(f"spatial_fwhm={width} is not allowed: give pixels, an angle or a Beam.")
        beam = width if isinstance(width, Beam) else Beam(width)
        ellipse = replace(frame, beam_degrees=degrees_of(beam)).beam_covariance()
        if ellipse is None:
            raise ValueError(f"spatial_fwhm={width} needs a cube with sky coordinates. Give it in pixels.")
        return ellipse


def moment_mask(cube: Any, recipe: MaskRecipe, options: dict[str, Any]) -> BooleanArrayMask:
    with begin(cube, options | {"method": Settings().method, "baseline": None}) as (engine, inputs, plan):
        kernels = recipe.kernels(inputs.frame)
        open_checkpoint(
            engine, inputs, plan, "moment_mask", kernels=[*kernels, np.array([recipe.threshold, recipe.grow])]
        )
        mask = empty_mask(inputs.frame)

        def keep(_: Task, result: Result) -> None:
            mask[:, result["y"], result["x"]] = result["mask"].T

        run_masked(engine, inputs, plan, measure_noise(engine, inputs, plan), recipe, _mask_only, keep)
    return BooleanArrayMask(mask, cube.wcs)


def _mask_only(feed: Feed, values: np.ndarray, mask: np.ndarray) -> Result:
    return {"mask": mask}


# Given a tile's own pixels, their (spectrum, channel) values and their moment mask.
Use = Callable[[Feed, np.ndarray, np.ndarray], Result]


def run_masked(
    engine: Engine,
    inputs: Inputs,
    plan: Plan,
    noise: Noise,
    recipe: MaskRecipe,
    use: Use,
    deliver: Callable[[Task, Result], None],
) -> None:
    """Call `use` on each tile's moment mask, and deliver its result together with the pixels' y and x."""
    kernels, known = recipe.kernels(inputs.frame), np.isfinite(noise.rms)
    reach, growth = len(kernels.sky) // 2, max(kernels.footprints(recipe.grow)[0].shape) // 2
    levels = np.full((3, *known.shape), np.nan)

    def with_margin(margin: int, y: np.ndarray, x: np.ndarray) -> tuple[Feed, np.ndarray]:
        core = Window.around(y, x)
        all_y, all_x = core.grown(margin, known.shape).pixels(known)
        inner = np.isin(all_y * known.shape[1] + all_x, y * known.shape[1] + x)
        return Feed.of(engine, inputs, plan, noise, all_y, all_x), inner

    def keep(_: Task, result: Result) -> None:
        levels[:, result["y"], result["x"]] = result["levels"]

    side = max(inputs.side * 2 // 3, 2 * reach)
    engine.run(
        "smoothed noise",
        _smoothed_noise,
        tile_tasks(known, side, lambda y, x: (*with_margin(reach, y, x), kernels)),
        keep,
    )
    measured = pool_with_neighbours(levels[0], levels[1], max(reach // 2, noise.model.stride))[0]
    smoothed = levels[2] if noise.model.noiseless else np.fmax(measured, levels[2])

    def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
        feed, inner = with_margin(reach + growth, y, x)
        return feed, inner, kernels, smoothed[feed.y, feed.x], recipe, use

    engine.run("moment mask", _mask_tile, tile_tasks(known, side, arguments), deliver)


def _as_image(feed: Feed, values: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Per-pixel values on their rectangle of the map, and where in it each pixel lies."""
    places = feed.y - feed.y.min(), feed.x - feed.x.min()
    image = np.full((*Window.around(feed.y, feed.x).shape, *values.shape[1:]), np.nan)
    image[places] = values
    return image, places


def _smooth(feed: Feed, values: np.ndarray, kernels: Kernels) -> tuple[np.ndarray, np.ndarray, tuple]:
    given = feed.given_noise()
    image, places = _as_image(
        feed, values / (feed.model.channel_noise if given is None else given / feed.rms[:, None])
    )
    return *smooth_on_sky(image, _as_image(feed, feed.rms)[0], kernels.sky), places


def _smoothed_noise(feed: Feed, inner: np.ndarray, kernels: Kernels) -> Result:
    smooth, least, places = _smooth(feed, feed.values(), kernels)
    # Smoothing on the sky leaves the correlation between channels as it was.
    rms, freedom = noise_of(smooth[places][inner], feed.model)
    return {
        "y": feed.y[inner],
        "x": feed.x[inner],
        "levels": np.array([rms, freedom, least[places][inner]]),
    }


def _mask_tile(
    feed: Feed, inner: np.ndarray, kernels: Kernels, noise: np.ndarray, recipe: MaskRecipe, use: Use
) -> Result:
    values = feed.values()
    smooth, _, places = _smooth(feed, values, kernels)
    seeds = clip(
        smooth, _as_image(feed, noise)[0], kernels.spectral, feed.model.channel_correlation, recipe.threshold
    )
    mask = grow_mask(seeds, *kernels.footprints(recipe.grow))[places][inner] & np.isfinite(values[inner])
    own = replace(feed, y=feed.y[inner], x=feed.x[inner], rms=feed.rms[inner])
    return {"y": own.y, "x": own.x, **use(own, values[inner], mask)}
