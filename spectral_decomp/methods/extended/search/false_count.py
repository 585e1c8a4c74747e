"""Estimate how many components are noise: as many as the same search gains with the residual negated.

SoFiA judges its detections by the negative ones in this way (Serra et al. 2012, PASA 29, 296).
"""

from dataclasses import replace

import numpy as np

from ....fitting.baselines import best_baselines, combined, models_of, with_baselines
from ....fitting.batch import Fits, count_components, widened
from ....fitting.patch import Patch
from ....fitting.problem import Problem
from ...likeness import Likeness
from .sweeps import batch_of, search_batch, search_for, weighted


def _negated(problem: Problem, fits: Fits) -> Problem:
    spectra = problem.spectra
    model = models_of(spectra, fits) + combined(best_baselines(spectra, fits)[0], spectra.baselines.modes)
    spectra = replace(spectra, data=np.where(spectra.weight > 0, 2 * model - spectra.data, 0.0))
    if not spectra.absorbs:
        spectra = replace(spectra, peak=np.maximum(spectra.peak, spectra.data.max(axis=1)))
    if spectra.n_modes:
        spectra = with_baselines(spectra, *spectra.baselines[:2])
    return replace(problem, spectra=spectra)


def count_false(
    problem: Problem, fits: Fits, patch: Patch | None, pixels: np.ndarray, likeness: Likeness | None
) -> np.ndarray:
    """For one fit to each spectrum. With a likeness, the search is beside the neighbours."""
    problem = weighted(problem)
    problem = problem.with_cubes(list(map(_negated, problem.cubes, problem.in_cubes(fits))))
    if patch is None or likeness is None:
        batch = batch_of(problem, fits.components)
    else:  # The neighbours stay as they are, after the copies that are changed.
        slots = max(fits.components.shape[1], patch.components.shape[1])
        both = np.concatenate([widened(lines, slots) for lines in (fits.components, patch.components)])
        around = patch.around(pixels)
        batch = batch_of(problem, both, np.append(patch.units[pixels], patch.units))
        batch = batch._replace(neighbours=np.where(patch.counts[around] >= 0, len(fits) + around, -1))
    found = search_batch(problem, search_for(problem, likeness), batch).components[: len(fits)]
    return np.maximum(count_components(found) - fits.counts, 0)
