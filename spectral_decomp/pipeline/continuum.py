"""Find the continuum of an absorption run: from ``continuum=``, from an earlier fit, or from the data."""

from typing import Any

import numpy as np

from ..cubes.blanks import blank_fillers
from ..cubes.continuum import Continuum, quantile, unabsorbed_level
from ..cubes.frame import Frame
from ..cubes.source import Source
from ..cubes.window import Window
from ..execution.checkpoint import Result
from ..execution.engine import Engine, Task, tile_tasks
from ..execution.portable import Reference, opened
from ..execution.tiles import tile_side, tiles
from ..files import scratch_array
from .given_noise import on_grid


def continuum_for(
    engine: Engine, frame: Frame, source: Source, given: Any, earlier: Continuum | None
) -> Continuum:
    values = None if given is None else _given_values(given, frame)
    if earlier is not None:
        if values is not None and not (earlier.given and np.array_equal(values, earlier.values)):
            raise ValueError(
                "This result was made with another continuum, and keeps it. Leave continuum= out, or "
                "decompose again."
            )
        return earlier
    level, subtracted = np.zeros(frame.shape), np.zeros(frame.shape, bool)
    seen = np.zeros(frame.shape)
    continuum = Continuum(
        level[..., None] if values is None else values, level, subtracted, values is not None, seen
    )

    def keep(_: Task, result: Result) -> None:
        pixels, own = (result["y"], result["x"]), result["level"]
        level[pixels] = quantile(continuum[pixels].values, 0.5) if continuum.given else own
        seen[pixels] = own
        subtracted[pixels] = abs(own) < abs(own - level[pixels])

    tasks = tile_tasks(
        np.ones(frame.shape, bool),
        tile_side(len(frame.axis)),
        lambda y, x: (engine.reader(source, Window.around(y, x)), y, x),
    )
    engine.run("continuum", _level_tile, tasks, keep)
    return continuum


def _level_tile(reader: Source | Reference, y: np.ndarray, x: np.ndarray) -> Result:
    values = opened(reader).read(y, x)
    blank_fillers(values)
    return {"y": y, "x": x, "level": unabsorbed_level(values)}


def _given_values(given: Any, frame: Frame) -> np.ndarray:
    """As (y, x, channel), with zero where they are blank."""
    found, scale = on_grid(given, frame, "continuum")
    if isinstance(found, Source):
        values = scratch_array((*frame.shape, len(frame.axis)), float)
        for window in tiles(frame.shape, tile_side(len(frame.axis))):
            values[window] = _finite(scale * np.moveaxis(found.block((slice(None), *window)), 0, 2))
        return values
    return _finite(scale * (found[..., None] if found.ndim == 2 else found.reshape(1, 1, -1)))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)
