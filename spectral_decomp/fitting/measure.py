"""What is reported about finished fits: errors, goodness of fit, and the flags that need no neighbour."""

from typing import NamedTuple

import numpy as np

from ..flags import Flag, bit
from ..limits import MAX_COMPONENTS
from ..settings import Settings
from . import shapes
from .baselines import best_baselines, saturated
from .batch import AMPLITUDE, MEAN, Fits, Spectra
from .covariance import Errors, Smoothing, parameter_errors
from .offsets import baseline_offset
from .peaks import residual_dips
from .problem import Problem
from .quality import assess

_PAPER_CHI2_LIMIT = 1.5  # The paper's limit for the training set.
_LEAST_IN_BAND = 0.9  # Of a component's area.


class Measured(NamedTuple):
    """What is reported about finished fits."""

    quality: np.ndarray  # A record for each fit, with the flags of the spectrum.
    errors: np.ndarray  # (fit, slot, error)
    flags: np.ndarray  # (fit, slot)
    neighbour_weight: np.ndarray  # (fit, slot)
    baseline: np.ndarray  # (fit, mode)


class Known(NamedTuple):
    errors: Errors
    n_free: np.ndarray  # Each fit's parameters that this spectrum pays for.


def measure(
    problem: Problem,
    fits: Fits,
    fitted: Spectra | None = None,
    smoothing: Smoothing | None = None,
    known: Known | None = None,
) -> Measured:
    """Measure one tidy fit to each spectrum. `fitted` has the fit's weights, if not the noise's.

    What is `known` of a joint fit is not worked out again.
    """
    noise_weight = None if fitted is None else problem.spectra.weight
    fitted = fitted or problem.spectra
    errors, prior_share = (
        known.errors
        if known
        else parameter_errors(fitted, fits, problem.noise.channel_correlation, noise_weight, smoothing)
    )
    baseline = fitted.baselines.start + best_baselines(fitted, fits)[0]
    special = problem.spectra.profile.flags(fits.components, errors) | bit(
        Flag.SATURATED, saturated(problem.spectra, fits)
    )
    problem, fits = problem.plain(fits)
    spectra, settings = problem.spectra, problem.settings
    quality = assess(problem, fits, known.n_free if known else None)
    quality["flags"] = (
        bit(Flag.RESIDUAL, (quality["pvalue"] < settings.min_pvalue) & settings.flag_residual)
        | bit(Flag.HIGH_CHI2, (quality["reduced_chi2"] > chi2_limit(problem.settings)) & settings.flag_rchi2)
        | bit(Flag.WORK_LIMIT, fits.stalled | spectra.exhausted | (fits.counts >= MAX_COMPONENTS))
        | bit(Flag.BASELINE, baseline_offset(spectra, fits, problem.noise))
        | bit(Flag.ABSORPTION, spectra.spikes.any(axis=1))
    )
    in_band = spectra.profile.share_within(fits.components, -0.5, spectra.n_channels - 0.5)
    flags = (
        bit(Flag.BLENDED, shapes.blended(fits.components, settings.separation_factor) & settings.flag_blended)
        | bit(Flag.UNDETERMINED_ERROR, np.isnan(errors.sum(axis=2)))
        | bit(Flag.AT_LIMIT, _at_limit(problem, fits))
        | bit(Flag.PAST_BAND, in_band < _LEAST_IN_BAND)
        | special
    )
    slots, first, second = shapes.widest(fits.components)
    broad = shapes.stands_out(first, second, settings.fwhm_factor) & settings.flag_broad
    flags[np.arange(len(fits)), slots] |= bit(Flag.BROAD, broad)
    dipping = np.flatnonzero(quality["n_dips"] * settings.flag_neg_res_peak)
    dips = residual_dips(problem, fits[dipping])
    owners, slots = np.nonzero(np.isfinite(dips[..., AMPLITUDE]))
    culprits = shapes.widest_over(fits.components[dipping[owners]], dips[owners, slots, MEAN])
    flags[dipping[owners], culprits] |= np.int32(Flag.NEGATIVE_RESIDUAL)
    return Measured(quality, errors, flags, prior_share, baseline)


def chi2_limit(settings: Settings) -> float:
    return settings.rchi2_limit or _PAPER_CHI2_LIMIT


def _at_limit(problem: Problem, fits: Fits) -> np.ndarray:
    bounds, (amplitude, mean, sigma) = problem.bounds, fits.components.transpose(2, 0, 1)[:3]
    ceiling = bounds.amplitude_factor * problem.spectra.peak[fits.rows, None]
    on_edge = (mean <= bounds.min_mean + 1e-6) | (mean >= bounds.max_mean - 1e-6)
    return (
        on_edge
        | (amplitude >= ceiling - 1e-6)
        | (sigma <= bounds.min_sigma + 1e-6)
        | (sigma >= bounds.max_sigma - 1e-6)
    )
