"""Estimate how many components are noise: as many as the same search finds in the negated residual.

SoFiA judges its detections by the negative ones in this way (Serra et al. 2012, PASA 29, 296).
"""

from dataclasses import replace

import numpy as np

from ...fitting.baselines import models_of, with_baselines
from ...fitting.batch import Fits, no_components
from ...fitting.patch import Patch
from ...fitting.problem import Problem
from ...likeness import Likeness
from .coherent import add_missing
from .neighbours import expected_at
from .objective import Objective
from .search import add_lines


def count_false(
    problem: Problem, fits: Fits, patch: Patch | None, pixels: np.ndarray, likeness: Likeness | None
) -> np.ndarray:
    """For one fit to each spectrum. With a likeness, the search is the coherent fit's."""
    spectra, baselines = problem.plain(fits)[0].spectra, problem.spectra.baselines
    models = models_of(spectra, Fits.whole(spectra, fits.components))
    # The search for real lines did not take the residual under bright ones literally either.
    weight = spectra.weight / np.hypot(1, problem.settings.error_floor * spectra.weight * models)
    data = np.where(weight > 0, models - spectra.data, 0.0)
    negated = replace(spectra, data=data, weight=weight, peak=data.max(axis=1), work=np.zeros(len(data)))
    if len(baselines.modes):
        negated = with_baselines(negated, baselines.modes, 0 * baselines.start)
    objective = replace(Objective.alone(problem, fits), problem=replace(problem.rough(), spectra=negated))
    found = Fits.whole(negated, no_components(len(fits), spectra.profile.size()))
    if patch is not None and likeness is not None:
        expected = expected_at(problem, patch, pixels, likeness)
        missing = expected.missing(expected.match(fits)[0])
        objective = objective.beside(replace(expected, support=missing))
        found = add_missing(objective, found, missing)
    return add_lines(objective, found).counts
