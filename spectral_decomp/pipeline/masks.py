"""The signal intervals and the noise spikes, as spectral-cube masks."""

from typing import Any

import numpy as np
from spectral_cube import BooleanArrayMask

from ..execution.checkpoint import Result
from ..execution.engine import Task, tile_tasks
from ..results.lazy import empty_mask
from . import ignored
from .call import begin
from .feed import Feed
from .noise import measure_noise
from .resume import open_checkpoint


def channel_mask(cube: Any, which: str, options: dict[str, Any]) -> BooleanArrayMask:
    """`which` is "signal" or "spikes"."""
    with begin(cube, options, ignored=ignored.BY_MASK[which]) as (engine, inputs, plan):
        open_checkpoint(engine, inputs, plan, which)
        noise, mask = measure_noise(engine, inputs, plan), empty_mask(inputs.frame)

        def keep(_: Task, result: Result) -> None:
            mask[:, result["y"], result["x"]] = result["mask"].T

        engine.run(
            which,
            _mask_tile,
            tile_tasks(
                np.isfinite(noise.rms),
                inputs.side,
                lambda y, x: (Feed.of(engine, inputs, plan, noise, y, x), which),
            ),
            keep,
        )
    return BooleanArrayMask(mask, cube.wcs)


def _mask_tile(feed: Feed, which: str) -> Result:
    spectra = feed.problem().spectra
    mask = (
        spectra.spikes
        if which == "spikes"
        else spectra.signal & (spectra.has_signal | (not feed.plan.settings.signal_mask))[:, None]
    )
    return {"y": feed.y, "x": feed.x, "mask": mask}
