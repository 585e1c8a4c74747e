"""What travels to a worker: how to read its spectra and bring them to noise units."""

from dataclasses import dataclass, replace

import numpy as np

from ..cubes.blanks import blank_fillers
from ..cubes.continuum import Continuum
from ..cubes.source import Source
from ..cubes.window import Window
from ..execution.engine import Engine
from ..execution.portable import Reference, opened
from ..fitting.baselines import absorbing, combined
from ..fitting.batch import Solver
from ..fitting.problem import Problem
from ..noise_model import NoiseModel
from .call import Inputs, Plan


@dataclass(frozen=True)
class Noise:
    """A cube's noise. The rms is NaN where nothing can be fitted."""

    rms: np.ndarray
    model: NoiseModel
    averaged: np.ndarray  # Where the cube's average stands in.
    given: str = ""  # "map" or "cube" if it is the user's.
    failed: int = 0  # Spectra with data, but with no noise to go by.
    baseline: tuple[np.ndarray, np.ndarray] | None = None  # Coefficients and modes to take from the values.


@dataclass(frozen=True)
class Feed:
    """Some pixels of a cube. Methods take an index into them."""

    y: np.ndarray
    x: np.ndarray
    rms: np.ndarray
    cube: Source | Reference
    noise_cube: Source | Reference | None
    noise_scale: float
    plan: Plan
    model: NoiseModel
    baseline: tuple[np.ndarray, np.ndarray] | None = None
    continuum: Continuum | None = None

    @classmethod
    def of(
        cls, engine: Engine | None, inputs: Inputs, plan: Plan, noise: Noise, y: np.ndarray, x: np.ndarray
    ) -> "Feed":
        """Without an engine, for use in this process."""
        window, given = Window.around(y, x), inputs.noise
        reader = engine.reader if engine else lambda source, _: source
        readers = reader(inputs.source, window), given.cube and reader(given.cube, window)
        baseline = noise.baseline and (noise.baseline[0][y, x], noise.baseline[1])
        return cls(
            y,
            x,
            noise.rms[y, x],
            *readers,
            given.cube_scale,
            plan,
            noise.model,
            baseline,
            inputs.continuum and inputs.continuum[y, x],
        )

    @classmethod
    def gathered(cls, inputs: Inputs, plan: Plan, noise: Noise, y: np.ndarray, x: np.ndarray) -> "Feed":
        """Scattered pixels, read now and held as one row."""

        def row(source: Source) -> Source:
            return Source(source.read_scattered(y, x).T[:, None])

        given, columns = inputs.noise, np.arange(len(y))
        readers = row(inputs.source), given.cube and row(given.cube)
        return cls(
            0 * columns,
            columns,
            noise.rms[y, x],
            *readers,
            given.cube_scale,
            plan,
            noise.model,
        )

    def values(self, index: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(spectrum, channel) values, or in absorption depths. NaN where they are blank or ignored."""
        values = cleaned(opened(self.cube).read(self.y[index], self.x[index]), self.model)
        if self.continuum is not None:
            values = self.continuum[index,].in_data - values
        if self.baseline is not None:
            values -= self.rms[index, None] * combined(self.baseline[0][index], self.baseline[1])
        return values

    def given_noise(self, index: np.ndarray | slice = slice(None)) -> np.ndarray | None:
        if self.noise_cube is None:
            return None
        noise = opened(self.noise_cube).read(self.y[index], self.x[index]) * self.noise_scale
        return np.where(noise > 0, noise, np.nan)

    def problem(self, index: np.ndarray | slice = slice(None)) -> Problem:
        rms, given = self.rms[index], self.given_noise(index)
        relative = self.model.channel_noise if given is None else given / rms[:, None]
        recipe, settings = self.plan.recipe, self.plan.settings
        spectra = recipe.prepare(self.values(index), rms, relative, settings, self.model, self.plan.profile)
        bounds, rules = recipe.limits(settings, spectra.n_channels)
        if self.continuum is not None:
            behind = self.continuum[index,]
            spectra = absorbing(
                spectra, behind.values / rms[:, None], behind.level / rms, bounds.amplitude_factor
            )
        before, after = spectra.profile.extent()  # Any part of a pattern may be all that the band holds.
        bounds = bounds._replace(
            min_mean=bounds.min_mean - float(after), max_mean=bounds.max_mean - float(before)
        )
        return Problem(spectra, settings, self.model, self.plan.solver, bounds, rules)

    def using(self, solver: Solver) -> "Feed":
        return replace(self, plan=replace(self.plan, solver=solver))


def cleaned(values: np.ndarray, model: NoiseModel) -> np.ndarray:
    if not model.noiseless:
        blank_fillers(values)
    values[:, np.isnan(model.channel_noise)] = np.nan
    return values
