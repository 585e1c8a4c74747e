"""The default method's steps in order."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...exceptions import warn
from ...fitting.batch import Fits, Spectra
from ...fitting.patch import Patch
from ...fitting.problem import Problem
from ...flags import Flag, bit
from ...noise_model import NoiseModel
from ...profiles.base import Profile
from ...settings import Settings
from ..gausspyplus import intervals
from ..gausspyplus import recipe as paper
from ..gausspyplus.checks import paper_limits
from ..gausspyplus.improve import improve
from ..recipe import Measured, NoiseEstimator, Recipe, Rounds, Sample
from . import correlation, crowded_band, evidence
from .floors import extended_limits
from .objective import Objective
from .robust_noise import noise_of, pool_with_neighbours
from .search import search

_BROAD_SPIKE = 5.5
NEIGHBOUR_STAGE = "evidence from neighbours"


def _describe(sample: Sample, model: NoiseModel) -> NoiseModel:
    pixels = correlation.pixel_correlation([] if sample.clipped else sample.blocks, sample.beam_fwhm)
    model = replace(model, pixel_correlation=pixels)
    if sample.clipped:
        return model
    model = correlation.measure_channels(sample.values, model, not sample.channels_given)
    model = crowded_band.with_quiet_channels(sample.values, model)
    if not sample.rms_given and crowded_band.too_few_negatives(sample.values, model):
        warn(
            "Lines fill the band, and the measured noise is probably too high. Give noise=, or a wider band."
        )
    return model


def _rms(values: np.ndarray, model: NoiseModel, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    return noise_of(values / model.channel_noise, model)


def _pool(rms: np.ndarray, freedom: np.ndarray, model: NoiseModel) -> tuple[np.ndarray, NoiseModel]:
    rms, pooled = pool_with_neighbours(rms, freedom, model.stride)
    return rms, replace(model, freedom=pooled)


def _unmeasured(rms: np.ndarray, freedom: np.ndarray, average: float) -> np.ndarray:
    """Real noise can vary tenfold over a mosaic, and this estimate is not misled by lines."""
    return np.isnan(rms)


def _prepare(
    values: np.ndarray,
    rms: np.ndarray,
    channel_noise: np.ndarray,
    settings: Settings,
    model: NoiseModel,
    profile: Profile,
) -> Spectra:
    broad_spike = _BROAD_SPIKE * math.sqrt(model.variance_factor(np.array(4.0)))
    return intervals.prepare(values, rms, channel_noise, settings, profile, broad_spike)


def _decompose(problem: Problem, given: np.ndarray | None) -> Fits:
    guesses, from_user = paper.first_guesses(problem, given)
    # The paper's checks would discard the faint components that a user has supplied.
    rules = paper_limits(problem.settings, problem.spectra.n_channels)[1]._replace(min_mean=-np.inf)
    checked, own = replace(problem, rules=rules), np.flatnonzero(~from_user)
    fits = guesses.updated(own, improve(checked, checked.fit(guesses[own])))
    return search(Objective.alone(problem, fits), fits)


def _refit(rounds: Rounds, phases: Sequence[int]) -> list[str]:
    stages, stride = paper.run_phases(rounds, phases, 2, True), rounds.noise_model.stride
    rounds.sweep("stacking neighbours", functools.partial(evidence.seed_from_stack, stride=stride), stride)
    rounds.iterate(
        "hearing neighbours", functools.partial(evidence.hear_neighbours, stride=stride), stride, stride, 3
    )
    return [*stages, NEIGHBOUR_STAGE]


def _review(
    problem: Problem, fits: Fits, patch: Patch, pixels: np.ndarray, stages: Sequence[str]
) -> Measured:
    measured = paper.review(problem, fits, patch, pixels, stages)
    if NEIGHBOUR_STAGE in stages:
        measured.flags[...] |= bit(Flag.FROM_NEIGHBOURS, evidence.needs_neighbours(problem, fits))
    return measured


EXTENDED = Recipe(
    noise=NoiseEstimator(_describe, _rms, _pool, _unmeasured, measures_correlation=True),
    prepare=_prepare,
    limits=extended_limits,
    decompose=_decompose,
    refit=_refit,
    review=_review,
    unused=("p_limit",),
)
