"""Baselines that lie on one side of zero, as a continuum does. Only a fit can tell them from broad lines."""

from dataclasses import replace

import numpy as np

from ....exceptions import warn
from ....fitting.baselines import polynomials
from ....fitting.noise_model import FREE_BASELINE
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
    costs = np.zeros((len(terms) + 1, len(off)))
    for count in range(len(terms) + 1):
        trial = replace(model, baseline_modes=terms[:count]) if count else model
        costs[count] = trial_fit(off, trial).objective / model.slow_variance + count * constants.TERM_PENALTY
    count = 1 + int(costs[1:].sum(axis=1).argmin())
    gains = costs[0] - costs[count]
    margin = constants.TERM_PENALTY * (1 + 1 / len(off)) / 2
    gain = min(np.median(gains), np.mean(gains))
    is_baseline = gain > margin
    if -margin < gain < 2 * margin and gain + count * (constants.TERM_PENALTY - 1) > constants.TERM_PENALTY:
        warn(
            "The data cannot tell a broad line from a baseline, and it was fitted as "
            f"{'a baseline' if is_baseline else 'a line'}. Give baseline={count - 1} if it is a baseline, or "
            "baseline=None if it is not."
        )
    return terms[: count * is_baseline]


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
