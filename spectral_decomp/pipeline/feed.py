"""What travels to a worker: how to read its spectra and bring them to noise units."""

from dataclasses import dataclass, replace

import numpy as np

from ..cubes.blanks import blank_fillers
from ..cubes.portable import Reference
from ..cubes.source import Source
from ..cubes.tiles import Window
from ..method.bench import Bench
from ..method.intervals import prepare
from ..noise_model import NoiseModel
from ..settings import Settings
from ..solvers.batch import Solver
from .run import Run, opened


@dataclass(frozen=True)
class Noise:
    """A cube's noise. The rms is NaN where nothing can be fitted."""

    rms: np.ndarray
    model: NoiseModel
    averaged: np.ndarray  # Where the cube's average stands in.
    given: str = ""  # "map" or "cube" if it is the user's.
    failed: int = 0  # Spectra with data, but with no noise to go by.


@dataclass(frozen=True)
class Feed:
    """Some pixels of a cube. Methods take an index into them."""

    y: np.ndarray
    x: np.ndarray
    rms: np.ndarray
    cube: Source | Reference
    noise_cube: Source | Reference | None
    noise_scale: float
    settings: Settings
    model: NoiseModel
    solver: Solver

    @classmethod
    def of(cls, run: Run, noise: Noise, y: np.ndarray, x: np.ndarray) -> "Feed":
        window, given = Window.around(y, x), run.given_noise
        readers = run.reader(run.source, window), given.cube and run.reader(given.cube, window)
        return cls(y, x, noise.rms[y, x], *readers, given.cube_scale, run.settings, noise.model, run.solver)

    @classmethod
    def gathered(cls, run: Run, noise: Noise, y: np.ndarray, x: np.ndarray) -> "Feed":
        """Scattered pixels, read now and held as one row."""

        def row(source: Source) -> Source:
            return Source(source.read_scattered(y, x).T[:, None])

        given, columns = run.given_noise, np.arange(len(y))
        readers = row(run.source), given.cube and row(given.cube)
        return cls(
            0 * columns,
            columns,
            noise.rms[y, x],
            *readers,
            given.cube_scale,
            run.settings,
            noise.model,
            run.solver,
        )

    def values(self, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(spectrum, channel) values, NaN wherever they are blank or are to be ignored."""
        return cleaned(opened(self.cube).read(self.y[index], self.x[index]), self.model)

    def given_noise(self, index: np.ndarray | slice = slice(None)) -> np.ndarray | None:
        if self.noise_cube is None:
            return None
        noise = opened(self.noise_cube).read(self.y[index], self.x[index]) * self.noise_scale
        return np.where(noise > 0, noise, np.nan)

    def bench(self, index: np.ndarray | slice = slice(None)) -> Bench:
        rms, given = self.rms[index], self.given_noise(index)
        relative = self.model.channel_noise if given is None else given / rms[:, None]
        spectra = prepare(self.values(index), rms, relative, self.settings, self.model)
        return Bench.build(spectra, self.settings, self.model, self.solver)

    def using(self, solver: Solver) -> "Feed":
        return replace(self, solver=solver)


def cleaned(values: np.ndarray, model: NoiseModel) -> np.ndarray:
    if not model.noiseless:
        blank_fillers(values)
    values[:, np.isnan(model.channel_noise)] = np.nan
    return values
