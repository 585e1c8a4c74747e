"""How the rounds over a map get at its spectra, as pixels or as binned cells."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from ..execution.folder import Arrays
from ..fitting.binning import binned, observed_in, spectra_of
from ..fitting.noise_model import whitened_modes
from ..fitting.problem import Problem
from ..profiles.base import Profile
from ..results.contents import parameter_fields
from .call import Call
from .spectra import Noise, problem_of, read_problem


class Reader(Protocol):
    """Of one cube, or of several that are fitted together. Workers are sent it."""

    @property
    def call(self) -> Call: ...

    @property
    def noise(self) -> Noise: ...

    @property
    def profile(self) -> Profile: ...

    def pixels(self, y: np.ndarray, x: np.ndarray) -> Problem: ...

    def observed(self, y: np.ndarray, x: np.ndarray, units: np.ndarray) -> Arrays:
        """What binning needs of some pixels."""

    def binned(self, observed: Arrays, members: np.ndarray) -> Arrays:
        """See `binning.binned`."""

    def no_cell(self) -> Arrays:
        """Those arrays, of a cell that is blank."""

    def cells(self, observed: Arrays) -> Problem: ...


@dataclass(frozen=True, eq=False)
class CubeReader:
    """See `Reader`."""

    call: Call
    noise: Noise

    @property
    def profile(self) -> Profile:
        return self.call.profile

    def pixels(self, y: np.ndarray, x: np.ndarray) -> Problem:
        return read_problem(self.call, self.noise.model, y, x, self.noise.rms(y, x))

    def observed(self, y: np.ndarray, x: np.ndarray, units: np.ndarray) -> Arrays:
        return observed_in(self.pixels(y, x).spectra, units)

    def binned(self, observed: Arrays, members: np.ndarray) -> Arrays:
        return binned(observed, members)

    def no_cell(self) -> Arrays:
        n_channels = len(self.call.frame.axis)
        return {
            "data": np.zeros(n_channels, np.float32),
            "weight": np.zeros(n_channels, np.float32),
            "continuum": np.zeros(n_channels if self.call.continuum else 0),
            "start": np.zeros(len(self.noise.model.baseline_modes)),
            "level": np.zeros(()),
            "peak": np.zeros(()),
        }

    def cells(self, observed: Arrays) -> Problem:
        model = self.noise.model
        return problem_of(self.call, model, spectra_of(observed, self.profile, whitened_modes(model)))


def records_of(profile: Profile, components: np.ndarray) -> np.ndarray:
    """A flat list of named parameters, from components along the last axis. Empty slots are left out."""
    present = components[np.isfinite(components[..., 0])]
    return unstructured_to_structured(present, names=parameter_fields(profile))
