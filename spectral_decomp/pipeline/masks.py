"""The signal intervals and the noise spikes, as spectral-cube masks."""

from typing import Any

import numpy as np
from spectral_cube import BooleanArrayMask

from ..cubes.checkpoint import Result
from ..cubes.engine import Task
from ..cubes.lazy import empty_mask
from .feed import Feed
from .noise import measure_noise
from .run import Run


def channel_mask(cube: Any, which: str, options: dict[str, Any]) -> BooleanArrayMask:
    """`which` is "signal" or "spikes"."""
    with Run.on(cube, options) as run:
        run.start_checkpoint(which)
        noise, mask = measure_noise(run), empty_mask(run.frame)

        def keep(_: Task, result: Result) -> None:
            mask[:, result["y"], result["x"]] = result["mask"].T

        run.run(
            which,
            _mask_tile,
            run.tasks(np.isfinite(noise.rms), lambda y, x: (Feed.of(run, noise, y, x), which)),
            keep,
        )
    return BooleanArrayMask(mask, cube.wcs)


def _mask_tile(feed: Feed, which: str) -> Result:
    spectra = feed.bench().spectra
    mask = (
        spectra.spikes
        if which == "spikes"
        else spectra.signal & (spectra.has_signal | (not feed.settings.signal_mask))[:, None]
    )
    return {"y": feed.y, "x": feed.x, "mask": mask}
