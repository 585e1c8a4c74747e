"""The fall of chi-square between two fits, under the noise as it was measured.

It is divided by the variance that correlated noise gives that very change of model. `error_floor`
adds a share of the signal to the noise, and heavy tails turn each square into Student's -2 ln p.
"""

import math

import numpy as np

from ...fitting.baselines import best_baselines
from ...fitting.batch import Fits
from ...fitting.model import absorb, add_model, count_present, support
from ...fitting.problem import Problem
from ...jit import helper, kernel
from ...numerics import dot, span
from ...profiles.base import Profile
from ...profiles.base import size as n_parameters

_WINGS = 3e-3  # With the usual error floor, a line is trusted down to 1e-4 of its peak.
_SHARPNESS = 5.0  # With the usual error floor, about what Hanning smoothing does to a narrow line.
_CLEAR_MISFIT = 3.0  # Standard deviations of chi-square.


def delta_chi2(problem: Problem, old: Fits, new: Fits) -> np.ndarray:
    """For pairs of tidy fits with the same window, each with its best baseline and that baseline's prior."""
    spectra, noise, falls = problem.spectra, problem.noise, np.empty(len(old))
    (before, taken_before), (after, taken_after) = (best_baselines(spectra, fits) for fits in (old, new))
    data = spectra.data, spectra.weight, spectra.continuum, spectra.level, spectra.baselines.modes
    fits = old.rows, old.windows, old.components, new.components, before, after, taken_after - taken_before
    tails = noise.tail_freedom, noise.tail_scale
    _fall(
        spectra.profile,
        *data,
        *fits,
        np.array(noise.channel_correlation),
        *tails,
        problem.settings.error_floor,
        np.empty((6, spectra.n_channels)),
        falls,
    )
    return falls


@helper
def _extent(profile: Profile, components: np.ndarray, low: int, high: int) -> tuple[int, int]:
    first, last = high, low
    for slot in range(count_present(components)):
        start, stop = support(profile, components[slot, 1], components[slot, 2], low, high)
        first, last = min(first, start), max(last, stop)
    return first, last


@helper
def _highest(components: np.ndarray) -> float:
    highest = 0.0
    for slot in range(count_present(components)):
        highest = max(highest, components[slot, 0])
    return highest


@helper
def _fill_sharpness(one: np.ndarray, other: np.ndarray, low: int, high: int, sharpness: np.ndarray) -> None:
    """The lesser second difference of two models. Where it is large, the channels' own shape matters."""
    one_at, one_next, other_at, other_next, result = one[1:], one[2:], other[1:], other[2:], sharpness[1:]
    for channel in span(low, high - 2):
        result[channel] = min(
            abs(one[channel] - 2 * one_at[channel] + one_next[channel]),
            abs(other[channel] - 2 * other_at[channel] + other_next[channel]),
        )


@helper
def _squares(
    residual: np.ndarray, scale: np.ndarray, low: int, high: int, freedom: float, width: float
) -> float:
    total = 0.0
    if freedom == np.inf:
        for channel in span(low, high):
            total += (residual[channel] * scale[channel]) ** 2
    else:
        for channel in span(low, high):
            total += (freedom + 1) * math.log1p((residual[channel] * scale[channel] / width) ** 2 / freedom)
    return total


@kernel
def _fall(
    profile: Profile,
    datas: np.ndarray,
    weights: np.ndarray,
    continuum: np.ndarray,
    level: np.ndarray,
    modes: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    old_baseline: np.ndarray,
    new_baseline: np.ndarray,
    by_baseline: np.ndarray,
    correlation: np.ndarray,
    tail_freedom: float,
    tail_scale: float,
    floor: float,
    scratch: np.ndarray,
    falls: np.ndarray,
) -> None:
    before, after, sharpness, scale, change = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    scatter = -1.0
    for value in correlation:
        scatter += 2 * value * value
    for fit in range(len(rows)):
        row, first, last = rows[fit], windows[fit, 0], windows[fit, 1]
        data, weight, one, other = (
            datas[row],
            weights[row],
            _extent(profile, old[fit], first, last),
            _extent(profile, new[fit], first, last),
        )
        low, high = min(one[0], other[0]), max(one[1], other[1])
        for channel in span(low, high):
            before[channel] = after[channel] = sharpness[channel] = 0.0
        for side in range(2):
            add_model(profile, scratch[side], new[fit] if side else old[fit], 1.0, low, high)
            absorb(scratch[side], continuum[row], level[row], low, high)
        _fill_sharpness(before, after, low, high, sharpness)
        wings, count = _WINGS * min(_highest(old[fit]), _highest(new[fit])), 0
        for channel in span(low, high):
            signal = max((before[channel] + after[channel]) / 2, _SHARPNESS * sharpness[channel], wings)
            doubt = floor * weight[channel] * signal
            scale[channel] = weight[channel] / math.sqrt(1 + doubt * doubt)
            change[channel] = (after[channel] - before[channel]) * scale[channel]
            count += weight[channel] > 0
        # The baseline reaches over the whole band: add to its plain fall what differs under the lines.
        fall, least, better = by_baseline[fit], np.inf, 0
        for side in range(2):
            residual, sign = scratch[side], 1 - 2 * side
            for channel in span(low, high):
                residual[channel] = data[channel] - residual[channel]
            if len(modes):
                fall += sign * _squares(residual, weight, low, high, np.inf, 1.0)
                for mode in range(len(modes)):
                    share, shape = new_baseline[fit, mode] if side else old_baseline[fit, mode], modes[mode]
                    for channel in span(low, high):
                        residual[channel] -= share * shape[channel]
                fall -= sign * _squares(residual, weight, low, high, np.inf, 1.0)
            chi2 = _squares(residual, scale, low, high, tail_freedom, tail_scale)
            fall += sign * chi2
            if chi2 < least:
                least, better = chi2, side
        power = variance = dot(change, change, low, high) + 1e-300
        for lag in range(1, len(correlation)):
            variance += 2 * correlation[lag] * dot(change, change[lag:], low, high - lag)
        # Where even the better model leaves far more than noise, that excess is the scale to judge by.
        fitted = n_parameters(profile) * count_present(new[fit] if better else old[fit])
        freedom = max(count - fitted, count / 2, 1.0)
        misfit = least / freedom / (1 + 1.5 / tail_freedom) - _CLEAR_MISFIT * math.sqrt(2 * scatter / freedom)
        falls[fit] = fall / max(variance / power, 0.5) / max(misfit, 1.0)
