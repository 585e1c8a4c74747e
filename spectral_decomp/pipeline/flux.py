"""Compare the model's flux with that of the data (Sect. 5.1)."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from astropy.table import QTable
from spectral_cube import Projection

from ..cubes.window import Window
from ..execution.checkpoint import Result
from ..execution.engine import Task, tile_tasks
from ..methods.choice import recipe_for
from ..noise_model import whitened_modes
from ..results.decomposition import Decomposition
from ..results.models import lines_block
from ..settings import Settings
from . import ignored
from .call import begin
from .collect import contents_for
from .feed import Feed
from .given_noise import unit_factor
from .inherit import inherited_noise
from .mask_recipe import MaskRecipe
from .moment_mask import find_emission, unpacked
from .noise import measure_noise
from .resume import arrays_of, open_checkpoint

ESTIMATES = ("sum", "clip_3sigma", "clip_5sigma", "moment_mask", "model", "model_in_mask")


def flux_maps(cube: Any, fit: Decomposition, options: dict[str, Any]) -> dict[str, Projection]:
    recipe = MaskRecipe(**{name: options.pop(name) for name in vars(MaskRecipe()) if name in options})
    with begin(cube, options, fit, ignored.BY_FLUX) as (engine, inputs, plan):
        contents, frame = contents_for(fit, inputs.frame, inputs.source), inputs.frame
        plan = plan.changed(method=contents.settings.method, baseline=contents.settings.baseline)
        open_checkpoint(engine, inputs, plan, "flux", fit=arrays_of(contents), kernels=recipe.arrays(frame))
        inputs = replace(inputs, wanted=inputs.wanted & contents.fitted)
        # Every method is compared with the same mask, which needs the noise's correlation.
        if recipe_for(contents.settings).noise.measures_correlation or contents.given_noise:
            noise = inherited_noise(engine, inputs, plan, contents)
        else:
            plan = plan.changed(method=Settings().method, baseline=None)
            noise = measure_noise(engine, inputs, plan)
        if len(contents.noise_model.baseline_modes):  # The data's flux is that above the fitted baseline.
            scale = np.nan_to_num(contents.pixels["rms"] / noise.rms)[..., None]
            noise = replace(noise, baseline=(scale * contents.baseline, whitened_modes(contents.noise_model)))
        widths = frame.axis.channel_width(np.arange(len(frame.axis)))
        maps = np.full((len(ESTIMATES), *frame.shape), np.nan)

        def keep(_: Task, result: Result) -> None:
            y, x, window = result["y"], result["x"], Window.around(result["y"], result["x"])
            model = (
                lines_block(contents, slice(None), window)[
                    :, y - window.rows.start, x - window.columns.start
                ].T
                * widths
            )
            masks = np.unpackbits(result["masks"], axis=-1, count=len(widths))
            maps[:, y, x] = [
                *contents.frame.calibrated(result["sums"]),
                *((model * mask).sum(axis=1) for mask in masks),
            ]

        emission = find_emission(engine, inputs, plan, noise, recipe)

        def arguments(y: np.ndarray, x: np.ndarray) -> tuple:
            return Feed.of(engine, inputs, plan, noise, y, x), emission.at(y, x), widths

        engine.run("flux", _integrate, tile_tasks(np.isfinite(noise.rms), inputs.side, arguments), keep)
    named = dict(zip(ESTIMATES, np.where(inputs.wanted, maps, np.nan), strict=True))
    named["residual"] = named["moment_mask"] - named["model_in_mask"]
    return {name: frame.map(values, frame.unit * frame.axis.unit) for name, values in named.items()}


def _integrate(feed: Feed, bits: np.ndarray, widths: np.ndarray) -> Result:
    values = feed.values()
    mask = unpacked(bits, values)
    given, valid = feed.given_noise(), np.isfinite(values)
    snr = values / (feed.rms[:, None] * feed.model.channel_noise if given is None else given)
    sums = [np.where(kept, values * widths, 0).sum(axis=1) for kept in (valid, snr > 3, snr > 5, mask)]
    return {"y": feed.y, "x": feed.x, "sums": np.array(sums), "masks": np.packbits([valid, mask], axis=-1)}


def flux_table(maps: dict[str, Projection], contour: Any = None) -> QTable:
    reference = maps["moment_mask"]
    areas = {"": np.isfinite(reference.value)}
    if contour is not None:
        if not isinstance(getattr(contour, "value", contour), Real):
            raise ValueError(
                f"contour={contour!r:.60} is not allowed: "
                f"give one level of the moment-masked map, in {reference.unit}."
            )
        areas["_in_contour"] = reference.value >= getattr(contour, "value", contour) * unit_factor(
            contour, reference.unit, "contour"
        )
    table = QTable({"method": list(ESTIMATES)})
    for suffix, inside in areas.items():
        flux = np.array([maps[name].value[inside].sum() for name in ESTIMATES])
        total = flux[ESTIMATES.index("moment_mask")]
        table[f"flux{suffix}"] = flux * reference.unit
        table[f"fraction{suffix}"] = flux / total if total else np.nan
        table[f"flux{suffix}"].info.format, table[f"fraction{suffix}"].info.format = ".5g", ".3f"
    return table
