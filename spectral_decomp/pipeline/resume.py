"""Open a call's checkpoint, under a name made of everything that feeds the call."""

import json
import zlib
from collections.abc import Iterable

import numpy as np

from ..cubes.source import Source
from ..cubes.window import Window
from ..execution.checkpoint import Checkpoint, Result
from ..execution.engine import Engine, tile_tasks
from ..execution.portable import Reference, opened
from ..results.contents import Contents
from ..results.file import metadata_of
from ..settings.keywords import to_text
from ..version import __version__
from .call import Inputs, Plan


def open_checkpoint(
    engine: Engine, inputs: Inputs, plan: Plan, call: str, **others: Iterable[np.ndarray]
) -> None:
    """Do nothing unless the call names a folder."""
    if engine.folder is None:
        return
    frame, noise = inputs.frame, inputs.noise
    identity = {
        "the cube's shape": str((len(frame.axis), *frame.shape)),
        "the cube's checksum": _checksum(engine, inputs, inputs.source),
        "the region's checksum": _digest([inputs.wanted]),
        "the given noise's checksum": _checksum(engine, inputs, noise.cube)
        if noise.cube
        else _digest([noise.rms, noise.channels]),
        "the given noise's scale": repr(noise.cube_scale),
        "the continuum's checksum": _digest([inputs.continuum.values if inputs.continuum else None]),
        "the cube's unit": frame.unit.to_string(),
        "the checksum of the cube's coordinates": _digest(
            [frame.axis.values, np.frombuffer(frame.header.encode(), np.uint8)]
        ),
        **{f"the checksum of the {name}": _digest(arrays) for name, arrays in others.items()},
        **to_text(plan.settings),
        "the beam": str(frame.beam_degrees),
        "fitter": plan.fitter,
        "the tile side": str((inputs.side, plan.side)),
        "spectral_decomp's version": __version__,
    }
    engine.checkpoint = Checkpoint(engine.folder, call, identity)


def arrays_of(contents: Contents) -> list[np.ndarray]:
    """All of an earlier result that a later call can depend on."""
    text = json.dumps(metadata_of(contents)).encode()
    return [
        contents.components,
        contents.pixels,
        contents.noise_model.channel_noise,
        np.frombuffer(text, np.uint8),
    ]


def _checksum(engine: Engine, inputs: Inputs, source: Source) -> str:
    sums: dict[int, np.ndarray] = {}
    # The whole cube, since pixels outside a region help to measure its noise.
    tasks = tile_tasks(
        np.ones(inputs.frame.shape, bool),
        inputs.side,
        lambda y, x: (engine.reader(source, Window.around(y, x)), y, x),
    )
    engine.run(
        "checking the checkpoint",
        _tile_checksum,
        tasks,
        lambda task, result: sums.update({task.number: result["sum"]}),
    )
    return _digest(sums[number] for number in sorted(sums))


def _tile_checksum(reader: Source | Reference, y: np.ndarray, x: np.ndarray) -> Result:
    values = opened(reader).read(y, x)
    values[np.isnan(values)] = np.inf  # NaN has many bit patterns.
    return {"sum": np.array(zlib.crc32(values.data))}


def _digest(arrays: Iterable[np.ndarray | None]) -> str:
    total = 0
    for array in arrays:
        total = zlib.crc32(
            b"-" if array is None else np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, total
        )
    return f"{total:08x}"
