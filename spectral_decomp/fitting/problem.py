"""Propose, fit, vet and keep: the loop that every refinement shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..settings import Settings
from .baselines import plain
from .batch import Bounds, Fits, Solver, Spectra, no_components
from .covariance import Errors, parameter_errors
from .noise_model import NoiseModel
from .observations import Observations, Pixel
from .starts import with_given
from .vetting import Rules, failing


@dataclass(frozen=True)
class Problem:
    """A batch of spectra, and all that is needed to fit them."""

    spectra: Spectra
    settings: Settings
    noise: NoiseModel
    solver: Solver
    bounds: Bounds
    rules: Rules

    @property
    def n_channels(self) -> int:
        """Of the axis on which the lines lie."""
        return self.spectra.n_channels

    @property
    def cubes(self) -> tuple["Problem", ...]:
        """The problem of each cube that is fitted. See `JointProblem` for several."""
        return (self,)

    @property
    def bands(self) -> tuple["Problem", ...]:
        """The same, as kernels take them."""
        return self.cubes

    def observed(self, negative_share: float) -> tuple[Observations, Pixel]:
        """For kernels. A negative line, which only joint fits have, costs this share of its chi-square."""
        observations = Observations.of(self.spectra, self.bounds.amplitude_factor)
        return observations, Pixel.empty([self.spectra], observations)

    @property
    def stretches(self) -> np.ndarray:
        """Each cube's channels in one of the lines'."""
        return np.ones(1)

    @property
    def weights(self) -> np.ndarray:
        """Of each cube's chi-square."""
        return np.ones(1)

    def with_cubes(self, cubes: Sequence["Problem"]) -> "Problem":
        return cubes[0]

    def in_cubes(self, fits: Fits) -> list[Fits]:
        """One fit to each spectrum, as each cube sees it."""
        return [fits]

    def started(self, given: np.ndarray | None) -> np.ndarray:
        """Components from a user's Gaussian guesses, if there are any."""
        return with_given(self.spectra, no_components(len(self.spectra.data), 3), given)[0].components

    def subset(self, rows: np.ndarray) -> "Problem":
        return replace(self, spectra=self.spectra[rows])

    def errors(self, fits: Fits) -> Errors:
        """From each spectrum's own data."""
        return parameter_errors(self.spectra, fits, self.noise.channel_correlation)

    def plain(self, fits: Fits) -> tuple["Problem", Fits]:
        """See `baselines.plain`."""
        spectra, fits = plain(self.spectra, fits)
        return replace(self, spectra=spectra), fits

    def rough(self) -> "Problem":
        return replace(self, solver=self.solver.rough())

    def solve(self, guesses: Fits, limits: np.ndarray | None = None) -> Fits:
        if not len(guesses):
            return guesses
        return self.solver.solve(self.spectra, guesses, self.bounds, limits)

    def fit(self, guesses: Fits, limits: np.ndarray | None = None) -> Fits:
        """Solve; then remove the components that fail a check and solve again, until all pass."""
        fits = self.solve(guesses, limits)
        index, current = np.arange(len(fits)), fits
        while (failed := failing(self.spectra, current, self.rules)).any():
            again = np.flatnonzero(failed.any(axis=1))
            rest = current[again].without(failed[again])
            if limits is not None:  # Those of the components that are left move up with them.
                order = np.argsort(np.isnan(rest.components[..., 0]), axis=1, kind="stable")
                limits = np.take_along_axis(limits[again], order[..., None], axis=1)
            index, current = index[again], self.solve(rest, limits)
            fits = fits.updated(index, current)
        return fits


# Given fits, a step returns the index of the fit that each of its guesses is meant to replace.
Step = Callable[[Problem, Fits], tuple[np.ndarray, Fits]]


def first_of_each(owners: np.ndarray, eligible: np.ndarray, rank: np.ndarray | None = None) -> np.ndarray:
    """The index of each owner's first eligible candidate: by rising `rank`, or else as they stand."""
    index = np.flatnonzero(eligible)
    if rank is not None:
        index = index[np.argsort(rank[index], kind="stable")]
    return index[np.unique(owners[index], return_index=True)[1]]
