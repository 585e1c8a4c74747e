"""The noise for a call that continues from an earlier result."""

from dataclasses import replace

import numpy as np

from ..execution.engine import Engine
from ..flags import Flag
from ..methods.choice import recipe_for
from ..results.contents import Contents
from ..settings.keywords import in_channels
from .call import Inputs, Plan
from .feed import Noise
from .given_noise import GivenNoise
from .noise import measure_noise, spectra_with_data

_NOISE_KEYWORDS = (
    "p_limit",
    "pad_channels",
    "mask_out_ranges",
    "average_rms",
    "rms_from_data",
    "n_spectra_rms",
    "baseline",
)


def inherited_noise(engine: Engine, inputs: Inputs, plan: Plan, contents: Contents) -> Noise:
    """The result's own noise, unless the call gives one or changes how it is measured."""
    if contents.given_noise == "cube" and not inputs.noise:
        raise ValueError(
            "This result was made with a noise cube, which it does not hold. Give the same noise= again."
        )
    before, now = in_channels(contents.settings, contents.frame.axis), plan.settings
    same = all(getattr(before, name) == getattr(now, name) for name in _NOISE_KEYWORDS)
    same &= recipe_for(before).noise is plan.recipe.noise
    same_baseline = before.baseline == now.baseline and (
        plan.recipe.noise.measures_correlation or not len(contents.noise_model.baseline_modes)
    )
    if contents.given_noise and not inputs.noise:
        channels = contents.noise_model.channel_noise
        inputs = (
            inputs if same_baseline else replace(inputs, noise=GivenNoise(contents.pixels["rms"], channels))
        )
    if not inputs.noise and (same or contents.given_noise) and same_baseline:
        model = contents.noise_model
        ignored = model.channel_noise.copy()
        for start, stop in now.mask_out_ranges:
            ignored[int(start) : int(stop)] = np.nan
        model = replace(model, channel_noise=ignored)
        return Noise(
            np.where(
                spectra_with_data(engine, inputs, plan, contents.pixels["rms"], model),
                contents.pixels["rms"],
                np.nan,
            ),
            model,
            Flag.AVERAGE_NOISE.is_set(contents.pixels["flags"]),
            contents.given_noise,
        )
    # Pixels outside the call's region keep their fits, so they need a noise too.
    return measure_noise(engine, replace(inputs, wanted=contents.fitted), plan)
