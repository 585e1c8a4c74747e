"""One call's cube, options and engine."""

import functools
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from astropy.modeling import fitting

from ..cubes.checkpoint import Checkpoint, Result
from ..cubes.engine import Engine, Task
from ..cubes.frame import Frame
from ..cubes.portable import Reference
from ..cubes.source import Source
from ..cubes.tiles import Window, tile_side, tiles
from ..exceptions import check_choice, suggestion
from ..settings import Settings
from ..settings.keywords import KEYWORDS, in_channels, to_text
from ..solvers.batch import Solver
from ..solvers.compiled import CompiledSolver
from ..solvers.modeling import GaussianSLSQPFitter, ModelingSolver
from ..version import __version__
from .given_noise import GivenNoise

COMMON_OPTIONS = ("settings", "fitter", "noise", "region", "workers", "scheduler", "checkpoint", "progress")
FITTERS = ("auto", "compiled", "slsqp")


class Run(Engine):
    """Checks every option at once, so that a mistake shows before any work is done."""

    def __init__(
        self, frame: Frame, source: Source, options: dict[str, Any], inherited: Settings | None = None
    ) -> None:
        for name in options.keys() - {*COMMON_OPTIONS, *KEYWORDS}:
            known = [*COMMON_OPTIONS, *KEYWORDS, "guesses", "phases"]
            hint = " It does not apply to this call." if name in known else suggestion(name, known)
            raise TypeError(f"There is no keyword {name!r} here.{hint}")
        base = options.get("settings") or inherited or Settings()
        if not isinstance(base, Settings):
            raise TypeError(
                f"settings={base!r:.60} is not allowed: give sd.Settings(...) or sd.Settings.read(path)."
            )
        self.frame, self._source, self.options = frame, source, options
        self.given_settings = base.replace(
            **{name: value for name, value in options.items() if name in KEYWORDS}
        )
        self.settings = in_channels(self.given_settings, frame.axis)
        self.fitter, self.solver, self.training_solver = _solvers(options.get("fitter", "auto"))
        self.given_noise = GivenNoise.parse(options.get("noise"), frame)
        self.wanted = np.ones(frame.shape, bool)
        if options.get("region") is not None:
            from ..cubes.regions import region_mask

            self.wanted = region_mask(options["region"], frame)
        self.side = tile_side(len(frame.axis))
        self.fitting_side = tile_side(len(frame.axis), slow=isinstance(self.solver, ModelingSolver))
        self.notes: list[str] = []
        super().__init__(options.get("workers"), options.get("scheduler"), options.get("progress", True))

    @classmethod
    def on(cls, cube: Any, options: dict[str, Any], inherited: Settings | None = None) -> "Run":
        return cls(Frame.of(cube), Source.of(cube), options, inherited)

    @functools.cached_property
    def source(self) -> Source:
        return self.ready_for_tiles(self._source, self.side)

    def tasks(
        self, mask: np.ndarray, arguments: Callable[[np.ndarray, np.ndarray], tuple], side: int | None = None
    ) -> list[Task]:
        """A task for each tile that has pixels in a mask. `arguments` is given their (y, x)."""

        def for_tile(tile: Window) -> tuple:
            return arguments(*tile.pixels(mask))

        counted = ((tile, int(np.count_nonzero(mask[tile]))) for tile in tiles(mask.shape, side or self.side))
        return [
            Task(number, count, functools.partial(for_tile, tile))
            for number, (tile, count) in enumerate(counted)
            if count
        ]

    def start_checkpoint(self, call: str, **inputs: Iterable[np.ndarray]) -> None:
        """Open the checkpoint, if there is one, for this cube, these settings and these other inputs."""
        if self.options.get("checkpoint") is None:
            return
        noise = self.given_noise
        identity = {
            "the cube's shape": str((len(self.frame.axis), *self.frame.shape)),
            "the cube's checksum": self._checksum(self.source),
            "the region's checksum": _digest([self.wanted]),
            "the given noise's checksum": self._checksum(noise.cube)
            if noise.cube
            else _digest([noise.rms, noise.channels]),
            **{f"the checksum of the {name}": _digest(arrays) for name, arrays in inputs.items()},
            **to_text(self.settings),
            "the beam": str(self.frame.beam_degrees),
            "fitter": self.fitter,
            "the tile side": str((self.side, self.fitting_side)),
            "spectral_decomp's version": __version__,
        }
        self.checkpoint = Checkpoint(self.options["checkpoint"], call, identity)

    def _checksum(self, source: Source) -> str:
        sums: dict[int, np.ndarray] = {}
        tasks = self.tasks(self.wanted, lambda y, x: (self.reader(source, Window.around(y, x)), y, x))
        self.run(
            "checking the checkpoint",
            _tile_checksum,
            tasks,
            lambda task, result: sums.update({task.number: result["sum"]}),
        )
        return _digest(sums[number] for number in sorted(sums))


def opened(reader: Source | Reference) -> Source:
    return reader.open() if isinstance(reader, Reference) else reader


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


def _solvers(fitter: Any) -> tuple[str, Solver, Solver]:
    """The fitter's name, the solver for most fits, and the one for the training set."""
    if isinstance(fitter, str) or not callable(fitter) or isinstance(fitter, type):
        if isinstance(fitter, type):
            raise TypeError(f"fitter={fitter.__name__} is a class. Give an instance: {fitter.__name__}().")
        check_choice("fitter", fitter, FITTERS)
        slsqp, compiled = ModelingSolver(GaussianSLSQPFitter()), CompiledSolver()
        return fitter, slsqp if fitter == "slsqp" else compiled, compiled if fitter == "compiled" else slsqp
    if isinstance(fitter, fitting.LinearLSQFitter):
        raise ValueError(
            "fitter=LinearLSQFitter() cannot fit Gaussians. Give a non-linear one, such as TRFLSQFitter()."
        )
    return type(fitter).__name__, ModelingSolver(fitter), ModelingSolver(fitter)


def fitter_named(name: str) -> Any:
    """The fitter that a result records. One that astropy does not have gives way to the default."""
    if name in FITTERS:
        return name
    return getattr(fitting, name)() if name in fitting.__all__ and name.endswith("LSQFitter") else "auto"
