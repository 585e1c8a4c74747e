"""Propose, fit, vet and keep: the loop that every refinement shares."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..noise_model import NoiseModel
from ..settings import Settings
from ..solvers.batch import Bounds, Fits, Solver, Spectra
from .vetting import Rules, extended_limits, failing, paper_limits


@dataclass(frozen=True)
class Bench:
    """A batch of spectra, and all that is needed to fit them."""

    spectra: Spectra
    settings: Settings
    noise: NoiseModel
    solver: Solver
    bounds: Bounds
    rules: Rules

    @classmethod
    def build(cls, spectra: Spectra, settings: Settings, noise: NoiseModel, solver: Solver) -> "Bench":
        limits = extended_limits if settings.method == "extended" else paper_limits
        return cls(spectra, settings, noise, solver, *limits(settings, spectra.n_channels))

    def rough(self) -> "Bench":
        return replace(self, solver=self.solver.rough())

    def solve(self, guesses: Fits, limits: np.ndarray | None = None) -> Fits:
        return self.solver.solve(self.spectra, guesses, self.bounds, limits)

    def fit(self, guesses: Fits, limits: np.ndarray | None = None) -> Fits:
        """Solve; then remove the components that fail a check and solve again, until all pass."""
        fits = self.solve(guesses, limits)
        index, current = np.arange(len(fits)), fits
        while (failed := failing(self.spectra, current, self.rules)).any():
            again = np.flatnonzero(failed.any(axis=1))
            index, current = index[again], self.solve(current[again].without(failed[again]))
            fits = fits.updated(index, current)
        return fits


# Given fits, a step returns the index of the fit that each of its guesses is meant to replace.
Step = Callable[[Bench, Fits], tuple[np.ndarray, Fits]]


def first_of_each(owners: np.ndarray, eligible: np.ndarray, rank: np.ndarray | None = None) -> np.ndarray:
    """The index of each owner's first eligible candidate: by rising `rank`, or else as they stand."""
    index = np.flatnonzero(eligible)
    if rank is not None:
        index = index[np.argsort(rank[index], kind="stable")]
    return index[np.unique(owners[index], return_index=True)[1]]
