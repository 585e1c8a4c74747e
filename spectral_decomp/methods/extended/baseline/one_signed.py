"""Baselines that lie on one side of zero, as a continuum does. Only a fit can tell them from broad lines."""

import math
from dataclasses import replace

import numpy as np

from ....exceptions import warn
from ....fitting.baselines import polynomials
from ....fitting.noise_model import FREE_BASELINE, NoiseModel
from .. import constants
from ..noise.sample import SampleNoise, thinned
from ..trial_fit import trial_fit
from .shapes import most_polynomials


def one_signed_shapes(standard: np.ndarray, noise: SampleNoise) -> np.ndarray:
    """The polynomials, if any, that explain the spectra which lie off zero at less cost than lines do."""
    terms = FREE_BASELINE * polynomials(standard.shape[1], -(-most_polynomials(standard.shape[1]) // 2))
    model = noise.model
    # Masks can mislead the search for shapes, so what it has found is tried too.
    off = standard if len(model.baseline_modes) else standard[_lies_off_zero(standard, noise.free)]
    if len(off) < max(constants.OFFSET_SHARE * len(standard), min(len(standard) / 2, 3)):
        return terms[:0]
    off = thinned(off, 2 * constants.FEW_SPECTRA)
    level = np.nanmean(off, axis=1, keepdims=True)
    if level.sum() < 0 and np.nansum((off - level) ** 3) < 0:  # Absorption is no baseline either.
        off = -off
    models = [model, *(replace(model, baseline_modes=terms[: order + 1]) for order in range(len(terms)))]
    fits = [trial_fit(off, trial) for trial in models]
    costs = np.array([fit.objective / model.slow_variance for fit in fits])
    costs += constants.TERM_PENALTY * np.arange(len(fits))[:, None]
    count = 1 + int(costs[1:].sum(axis=1).argmin())
    gains = costs[0] - costs[count]
    margin = constants.TERM_PENALTY * (1 + 1 / len(off)) / 2
    gain = min(np.median(gains), np.mean(gains))
    # A faint, broad line fits an offset as well in each spectrum, but leaves their mean low at the ends.
    is_baseline = gain > margin and (gain > 3 * margin or not _has_low_end(fits[count].residual, model))
    if -margin < gain < 2 * margin and gain + count * (constants.TERM_PENALTY - 1) > constants.TERM_PENALTY:
        warn(
            "The data cannot tell a broad line from a baseline, and it was fitted as "
            f"{'a baseline' if is_baseline else 'a line'}. Give baseline={count - 1} if it is a baseline, or "
            "baseline=None if it is not."
        )
    return terms[: count * is_baseline]


def _has_low_end(residual: np.ndarray, model: NoiseModel) -> bool:
    residual = residual[:, np.isfinite(residual).any(axis=0)]
    reach = math.ceil(constants.END_SHARE * residual.shape[1])
    ends = np.append(residual[:, :reach], residual[:, -reach:])
    return bool(np.nansum(ends) < -2 * np.sqrt(model.slow_variance * np.isfinite(ends).sum()))


def _lies_off_zero(standard: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Which spectra are masked over half of the band and at an end, or have their free channels off zero."""
    count = np.count_nonzero(free, axis=1)
    total = np.sum(standard, axis=1, where=free)
    valid = np.isfinite(standard)
    ends = np.array([valid.argmax(axis=1), -1 - valid[:, ::-1].argmax(axis=1)])
    is_hidden = (2 * count < valid.sum(axis=1)) & ~free[np.arange(len(free)), ends].all(axis=0)
    return is_hidden | (
        abs(total) > np.maximum(constants.SIGNIFICANT * np.sqrt(count), constants.LEAST_OFFSET * count)
    )
