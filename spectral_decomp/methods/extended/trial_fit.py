"""Fit Gaussians to a sample before the noise model is final, to see what lines can explain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fitting import intervals
from ...fitting.baselines import best_baselines, combined, models_of, with_baselines
from ...fitting.batch import AMPLITUDE, Fits, no_components, tidy
from ...fitting.compiled import CompiledSolver
from ...fitting.multiband import Multiband
from ...fitting.noise_model import NoiseModel, whitened_modes
from ...fitting.problem import Problem
from ...profiles.gaussian import Gaussian
from ...settings import Settings
from .baseline.first_estimate import first_estimate
from .constants import CLIP
from .search.floors import extended_limits
from .search.objective import with_error_floor
from .search.sweeps import batch_of, search_batch, search_for

_DEFAULTS = Settings()


class TrialFit(NamedTuple):
    objective: np.ndarray  # Of each spectrum.
    bright_lines: np.ndarray  # The sum of those that peak above the clip.
    residual: np.ndarray  # In units of the rms, and damped by the error floor. NaN for blanks.


def trial_fit(standard: np.ndarray, model: NoiseModel) -> TrialFit:
    """For (spectrum, channel) values in units of their rms. Objectives under two baselines compare."""
    modes = whitened_modes(model)
    start = first_estimate(standard, model.channel_noise, modes)
    levelled = standard - combined(start, modes)
    plain = intervals.prepare(levelled, np.ones(len(standard)), model.channel_noise, _DEFAULTS, Gaussian())
    # So the error floor must not depend on the baseline.
    raised = np.nan_to_num(standard - np.nanmin(standard, axis=1, keepdims=True))
    weight = with_error_floor(replace(plain, data=raised), _DEFAULTS.error_floor, model).weight
    # And no feature below zero may be free, or call for lines on either side of it.
    weight = np.where(plain.spikes, 0.0, weight)
    spectra = with_baselines(replace(plain, weight=weight), modes, start)
    bounds, rules = extended_limits(_DEFAULTS, plain.n_channels)
    rules = rules._replace(max_count=min(rules.max_count, plain.n_channels // 4))
    problem = Multiband.of(Problem(spectra, _DEFAULTS, model, CompiledSolver().rough(), bounds, rules))
    batch = search_batch(problem, search_for(problem), batch_of(problem, no_components(len(standard), 3)))
    fits = Fits.whole(spectra, tidy(batch.components))
    residual = spectra.data - models_of(spectra, fits) - combined(best_baselines(spectra, fits)[0], modes)
    objective = batch.outcomes["after"] + (start**2).sum(axis=1) + CLIP**2 * plain.spikes.sum(axis=1)
    bright = models_of(
        spectra, fits.holding(tidy(fits.without(fits.components[..., AMPLITUDE] < CLIP).components))
    )
    return TrialFit(objective, bright, residual * weight / np.where(weight > 0, plain.weight, np.nan))
