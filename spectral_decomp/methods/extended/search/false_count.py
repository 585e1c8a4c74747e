"""Estimate how many components are noise: as many as the same search gains with the residual negated.

SoFiA judges its detections by the negative ones in this way (Serra et al. 2012, PASA 29, 296).
"""

from dataclasses import replace

import numpy as np

from ....fitting.baselines import best_baselines, combined, models_of, with_baselines
from ....fitting.batch import Fits, count_components, widened
from ....fitting.multiband import Multiband
from ....fitting.problem import Problem
from ...recipe import Neighbourhood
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


def count_false(problem: Multiband, fits: Fits, near: Neighbourhood | None) -> np.ndarray:
    """For one fit to each spectrum. The search is beside the neighbours if the fit's own was."""
    problem = weighted(problem)
    problem = problem.with_cubes(
        _negated(cube, problem.in_band(band, fits)) for band, cube in enumerate(problem.cubes)
    )
    used_neighbours = near.used_neighbours if near else np.zeros(len(fits), bool)
    counts = np.zeros(len(fits), int)
    for rows, own_near in ((np.flatnonzero(used_neighbours), near), (np.flatnonzero(~used_neighbours), None)):
        if len(rows):
            counts[rows] = _count(
                problem.subset(rows), fits.components[rows], own_near and own_near.subset(rows)
            )
    return np.maximum(counts - fits.counts, 0)


def _count(problem: Multiband, components: np.ndarray, near: Neighbourhood | None) -> np.ndarray:
    if near is None:
        batch = batch_of(problem, components)
    else:  # The neighbours stay as they are, after the copies that are changed.
        patch = near.patch
        slots = max(components.shape[1], patch.components.shape[1])
        both = np.concatenate([widened(lines, slots) for lines in (components, patch.components)])
        around = patch.around(near.pixels)
        batch = batch_of(problem, both, np.append(patch.units[near.pixels], patch.units))
        batch = batch._replace(neighbours=np.where(patch.counts[around] >= 0, len(components) + around, -1))
    found = search_batch(problem, search_for(problem, near and near.likeness), batch).components
    return count_components(found[: len(components)])
