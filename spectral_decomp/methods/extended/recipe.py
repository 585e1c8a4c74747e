"""The default method's steps in order."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...fitting.baselines import combined, with_baselines
from ...fitting.batch import Fits, Spectra
from ...fitting.patch import Loader, Patch, Update
from ...fitting.problem import Problem
from ...noise_model import NoiseModel, whitened_modes
from ...profiles.base import Profile
from ...settings import Settings
from ..gausspyplus import intervals
from ..gausspyplus.checks import paper_limits
from ..gausspyplus.improve import improve
from ..gausspyplus.recipe import first_guesses
from ..recipe import Recipe, Rounds
from . import coherent
from .floors import extended_limits
from .noise import ROBUST, start_of
from .objective import Objective
from .review import review
from .search import search

_BROAD_SPIKE = 5.5  # The significance at which a shallow negative feature is masked: once in 10,000 spectra.
_TYPICAL_SPIKE_SIGMA = np.array(4.0)  # Channels, as in the paper's sample C.
_OF_THE_PAPERS_PHASES = (
    *(f"refit_{name}" for name in ("blended", "broad", "neg_res_peak", "rchi2", "residual", "ncomps")),
    *("rchi2_limit_refit", "fwhm_factor_refit", "use_all_neighbors", "exclude_flagged", "weight_factor"),
    *("min_weight", "mean_separation", "fwhm_separation", "broad_neighbor_fraction", "max_diff_comps"),
    *("max_jump_comps", "n_max_jump_comps"),
)


def _prepare(
    values: np.ndarray,
    rms: np.ndarray,
    channel_noise: np.ndarray,
    settings: Settings,
    model: NoiseModel,
    profile: Profile,
) -> Spectra:
    broad_spike = _BROAD_SPIKE * math.sqrt(model.variance_factor(_TYPICAL_SPIKE_SIGMA))
    if not len(model.baseline_modes):
        return intervals.prepare(values, rms, channel_noise, settings, profile, broad_spike)
    modes, start = whitened_modes(model), start_of(values, rms, channel_noise, model)
    levelled = values - rms[:, None] * combined(start, modes)
    return with_baselines(
        intervals.prepare(levelled, rms, channel_noise, settings, profile, broad_spike), modes, start
    )


def _decompose(problem: Problem, given: np.ndarray | None) -> Fits:
    guesses, from_user = first_guesses(problem, given)
    # The paper's checks would discard the faint components that a user has supplied.
    rules = paper_limits(problem.settings, problem.spectra.n_channels)[1]._replace(min_mean=-np.inf)
    checked, own = replace(problem, rules=rules), np.flatnonzero(~from_user)
    fits = guesses.updated(own, checked.rough().fit(guesses[own]))
    if coherent.E("IMPROVE", 0):
        fits = guesses.updated(own, improve(checked, fits[own]))
    return search(Objective.alone(problem, fits), fits)


def _refit_alone(patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings) -> Update:
    problem = load(pixels)
    return Update(
        pixels, problem.fit(Fits.whole(problem.spectra, patch.components[pixels])), patch.quality[pixels]
    )


def _refit(rounds: Rounds, phases: Sequence[int]) -> list[str]:
    """Phase 1 starts from the smoothed cube, and phase 2 follows the neighbours."""
    rounds.sweep("fitting each alone", _refit_alone, 0)
    likeness = rounds.likeness = rounds.likeness or coherent.learn(rounds)
    if 1 in phases and likeness.share:
        rounds.sweep(
            "smoothing", functools.partial(coherent.start_from_smoothed, likeness=likeness), likeness.stride
        )
    if 2 in phases and likeness.share:
        step = functools.partial(coherent.follow_neighbours, likeness=likeness)
        rounds.iterate("following neighbours", step, likeness.stride, likeness.stride, coherent.ROUNDS)
    rounds.coherent = bool(phases and likeness.share)
    return [f"phase {phase}" for phase in (1, 2) if phase in phases]


def _count_false(problem: Problem, fits: Fits) -> np.ndarray:
    return 0 * fits.counts


EXTENDED = Recipe(
    noise=ROBUST,
    prepare=_prepare,
    limits=extended_limits,
    decompose=_decompose,
    refit=_refit,
    compare=coherent.learn,
    review=review,
    unused=("p_limit", *_OF_THE_PAPERS_PHASES),
)
