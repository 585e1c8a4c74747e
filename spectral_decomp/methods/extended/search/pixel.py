"""What is observed of a pixel in one cube, and all that a visit asks of those data.

A visit calls these methods and nothing else that reads data, so `joint_pixel` can stand in for them.
"""

import math
from typing import NamedTuple

import numpy as np

from ....fitting import linearise
from ....fitting.batch import Baselines
from ....fitting.compiled import whiten_modes, work_for
from ....fitting.linearise import Spectrum, Work
from ....fitting.model import add_model
from ....fitting.problem import Problem
from ....fitting.vetting import hides_in_spike, within_limits
from ....numerics import ZERO, dot, span
from ....profiles.base import Profile
from . import filters
from .filters import Filters, PeakBuffers
from .state import Search, State


class Pixel(NamedTuple):
    """One spectrum, in units of its noise."""

    profile: Profile
    filters: Filters
    data: np.ndarray  # Weighted.
    weight: np.ndarray
    continuum: np.ndarray
    level: float
    modes: np.ndarray  # C^-1 L W, and the data's whitened pull on them: see `Baselines`.
    pull: np.ndarray
    spikes: np.ndarray
    ceiling: float  # Of an amplitude.

    def fill_residual(self, lines: np.ndarray, state: State, work: Work) -> float:
        """Fill in a state's residual and slope. Returns chi-square with the best baseline and its prior."""
        residual = state.residual
        pulls = work.pulls[1]
        size = len(residual)
        for channel in span(0, size):
            residual[channel] = 0.0
            state.slope[channel] = self.weight[channel]
        add_model(self.profile, residual, lines, 1.0, ZERO, size)
        for channel in span(0, len(self.continuum)):
            light = self.continuum[channel] * math.exp(-residual[channel] / self.level)
            residual[channel] = self.continuum[channel] - light
            state.slope[channel] *= light / self.level
        for channel in span(0, size):
            residual[channel] *= self.weight[channel]
        for mode in range(len(self.modes)):
            pulls[mode] = self.pull[mode] - dot(self.modes[mode], residual, ZERO, size)
        chi2 = 0.0
        for channel in span(0, size):
            residual[channel] = self.data[channel] - residual[channel]
            chi2 += residual[channel] * residual[channel]
        for mode in range(len(self.modes)):
            chi2 -= pulls[mode] * pulls[mode]
            for channel in span(0, size):
                residual[channel] -= pulls[mode] * self.modes[mode, channel]
        return chi2

    def fill_target(self, lines: np.ndarray, first: int, end: int, work: Work) -> float:
        """The data less the lines outside [first, end). Returns its sum of squares."""
        size = len(self.data)
        target = work.target
        for channel in span(0, size):
            target[channel] = 0.0
        for slot in range(len(lines)):
            if not first <= slot < end:
                add_model(self.profile, target, lines[slot : slot + 1], 1.0, ZERO, size)
        for channel in span(0, size):
            target[channel] *= self.weight[channel]
        for mode in range(len(self.modes)):
            work.pulls[0, mode] = self.pull[mode] - dot(self.modes[mode], target, ZERO, size)
        bare = 0.0
        for channel in span(0, size):
            target[channel] = self.data[channel] - target[channel]
            bare += target[channel] * target[channel]
        return bare

    def evaluate(self, values: np.ndarray, work: Work) -> tuple[float, float]:
        """See `linearise.evaluate`."""
        spectrum = Spectrum(self.weight, self.spikes[:0], self.continuum, self.level, ZERO, len(self.data))
        return linearise.evaluate(self.profile, values, spectrum, work)

    def normal_equations(self, values: np.ndarray, work: Work) -> None:
        linearise.normal_equations(self.profile, values, work)

    def allows(self, search: Search, line: np.ndarray) -> bool:
        """Whether a line keeps the user's limits."""
        return within_limits(search.rules, line) and not hides_in_spike(self.spikes, line)

    def power(self, line: np.ndarray) -> float:
        """The line's own chi-square, over that of a Gaussian of its amplitude and width."""
        return self.filters.power

    def find_peaks(self, search: Search, state: State, share: float, buffers: PeakBuffers) -> int:
        """See `filters.find_peaks`."""
        return filters.find_peaks(self.filters, search.costs, self.data, self.weight, state, share, buffers)

    def start_line(self, state: State, line: np.ndarray) -> None:
        """Complete a new line that has the amplitude, mean and width of a peak."""

    def projection(self, state: State, line: np.ndarray) -> tuple[float, float]:
        return filters.projection(self.filters, state, line)

    def distortion(self, state: State, line: np.ndarray) -> tuple[float, float]:
        return filters.distortion(self.filters, state, line)


class Scratch(NamedTuple):
    """What `Observed.load` fills, besides the modes."""

    data: np.ndarray
    pull: np.ndarray


class Observed(NamedTuple):
    """A batch of one cube's spectra."""

    profile: Profile
    filters: Filters
    data: np.ndarray
    weight: np.ndarray
    continuum: np.ndarray
    level: np.ndarray
    spikes: np.ndarray
    ceiling: np.ndarray
    baselines: Baselines

    @classmethod
    def of(cls, problem: Problem) -> "Observed":
        spectra = problem.spectra
        return cls(
            profile=spectra.profile,
            filters=filters.filters_for(problem),
            data=spectra.data,
            weight=spectra.weight,
            continuum=spectra.continuum,
            level=spectra.level,
            spikes=spectra.spikes,
            ceiling=np.maximum(problem.bounds.amplitude_factor * spectra.peak, 0.0),
            baselines=spectra.baselines,
        )

    @property
    def n_channels(self) -> int:
        return self.data.shape[1]

    def buffers(self, problem: Problem, slots: int) -> tuple[Scratch, Work]:
        scratch = Scratch(np.empty(self.n_channels), np.empty(problem.spectra.n_modes))
        return scratch, work_for(problem.spectra, slots)

    # Compiled.

    def load(self, row: int, scratch: Scratch, work: Work) -> None:
        """Get a spectrum ready for `pixel`."""
        weight = self.weight[row]
        for channel in span(0, len(scratch.data)):
            scratch.data[channel] = self.data[row, channel] * weight[channel]
        for mode in range(len(scratch.pull)):
            scratch.pull[mode] = 0.0
        spectrum = Spectrum(weight, self.spikes[row], self.continuum[row], 1.0, ZERO, len(scratch.data))
        whiten_modes(self.baselines, row, scratch.pull, spectrum, work)
        for mode in range(len(scratch.pull)):
            scratch.pull[mode] = work.pulls[0, mode]

    def pixel(self, row: int, scratch: Scratch, work: Work) -> Pixel:
        size = len(scratch.data)
        return Pixel(
            self.profile,
            self.filters,
            scratch.data,
            self.weight[row, :size],
            self.continuum[row, :size],
            self.level[row],
            work.modes,
            scratch.pull,
            self.spikes[row, :size],
            self.ceiling[row],
        )
