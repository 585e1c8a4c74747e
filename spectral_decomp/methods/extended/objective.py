"""Model selection for the extended method: a component must lower chi-square by more than its penalty."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...fitting.batch import Fits
from ...fitting.model import add_model, count_present, support
from ...fitting.problem import Problem
from ...jit import helper, kernel
from ...numerics import span
from ...profiles.base import Profile
from ...profiles.base import size as n_parameters
from .floors import PAPER

_REFERENCE_SIGMA = 3.0
_TYPICAL_LINES = 7
_WINGS = 3e-3  # With the usual error floor, a line is trusted down to 1e-4 of its peak.
_SHARPNESS = 5.0  # With the usual error floor, about what Hanning smoothing does to a narrow line.
# Shares of the neighbours' votes: up to the first count for nothing, and the second is enough.
_STRAY_VOTES, _FULL_SUPPORT = 0.05, 0.4
_BRIGHTER = 3.0  # A neighbour's line counts for less once it is this many times as bright as ours.


class Penalties(NamedTuple):
    """Penalties, as falls of chi-square for white noise."""

    alone: float  # A line of `_REFERENCE_SIGMA` channels, anywhere in the band.
    blended: float  # The second of two that would pass for one.
    supported: float = 3.0  # One that the neighbours agree on.
    unsupported: float = 5.0  # Added where they show nothing like it.


@functools.cache
def detection_threshold(n_channels: int, false_alarm: float) -> float:
    """The squared response that noise passes with probability `false_alarm`, anywhere and at any width.

    The responses to Gaussians of all positions and widths form a smooth random field. Its peaks
    above u number N / (2 sigma) * u exp(-u**2 / 2) / (2 pi)**1.5 per e-fold of sigma (Siegmund &
    Worsley 1995). The threshold falls as 2 ln(sigma), so that each e-fold gets an equal share.
    """
    folds = math.log(max(n_channels, 8) / 2) + 1  # One more for the two ends of the range of widths.
    density = max(n_channels, 8) / (2 * _REFERENCE_SIGMA) / (2 * math.pi) ** 1.5

    def excess(square: float) -> float:
        return (
            math.log(folds * density * math.sqrt(square)) - square / 2 - math.log(-math.log1p(-false_alarm))
        )

    return float(optimize.brentq(excess, 4, 2000)) if excess(4) > 0 else 4.0


def penalty_levels(problem: Problem) -> Penalties:
    settings = problem.settings
    alone = detection_threshold(problem.spectra.n_channels, settings.false_alarm)
    blended = min(max(-2 * math.log(settings.false_alarm) - 3.0, 4.0), alone)
    # Lowering either of the paper's two thresholds lowers ours in proportion.
    lenience = max(min(1.0, settings.snr / PAPER.snr, settings.significance / PAPER.significance), 0.5) ** 2
    # An estimated rms gives the response the wider tails of Student's t.
    freedom = max(problem.noise.freedom, 10.0)
    return Penalties(*(lenience * penalty * (1 + penalty / (2 * freedom)) for penalty in (alone, blended)))


@dataclass(frozen=True)
class Objective:
    """Penalties fits. `neighbours` holds other pixels' components for each row of the spectra."""

    problem: Problem
    levels: Penalties
    discount: np.ndarray  # Taken from the penalty of a lone line, for each row of the spectra.
    neighbours: np.ndarray  # (row, neighbour, slot, 3), tidy.
    n_neighbours: np.ndarray  # How many of them have data.
    may_split: bool = True

    @classmethod
    def alone(cls, problem: Problem, fits: Fits) -> "Objective":
        """A objective who hears no neighbours, for one fit to each spectrum.

        As in Benjamini and Hochberg's (1995) rule, each sure line makes another more likely,
        and one that is barely sure makes it likely that others lie just under the threshold.
        """
        penalties, rows = penalty_levels(problem), len(fits)
        margin = strength(problem, fits.components) / penalties.alone
        sure, barely = (margin > 1.2).sum(axis=1), ((margin > 1.2) & (margin < 2.5)).sum(axis=1)
        few = np.minimum(sure, _TYPICAL_LINES)  # Past this, only the share of weak lines tells anything new.
        discount = (
            2 * np.log1p(sure) + 0.5 * np.log1p(few) + 3.5 * np.log1p(barely * few / np.maximum(sure, 1))
        )
        return cls(problem, penalties, discount, np.zeros((rows, 0, 1, 3)), np.zeros(rows, np.int64))

    def hearing(self, neighbours: np.ndarray, n_neighbours: np.ndarray) -> "Objective":
        """The same objective with neighbours, who suggest the splits from now on."""
        return replace(self, neighbours=neighbours, n_neighbours=n_neighbours, may_split=False)

    def penalties(self, fits: Fits) -> np.ndarray:
        """The penalty of each tidy component, and 0 for empty slots."""
        slots = fits.components.shape[1]
        penalties = np.zeros((len(fits), slots))
        neighbours = self.neighbours, self.n_neighbours
        _penalty(
            fits.rows, fits.components, self.levels, self.discount, *neighbours, np.empty(slots), penalties
        )
        return penalties

    def gain(self, old: Fits, new: Fits) -> np.ndarray:
        """What is gained by replacing each old fit by a new one with the same window."""
        spectra, falls = self.problem.spectra, np.empty(len(old))
        arrays = spectra.data, spectra.weight, old.rows, old.windows, old.components, new.components
        noise = self.problem.noise.channel_correlation, self.problem.settings.error_floor
        _fall_of_chi2(spectra.profile, *arrays, *noise, np.empty((3, spectra.n_channels)), falls)
        # A running sum adds in one order, however many empty slots follow.
        return falls + self.penalties(old).cumsum(axis=1)[:, -1] - self.penalties(new).cumsum(axis=1)[:, -1]


def strength(problem: Problem, components: np.ndarray) -> np.ndarray:
    """The fall of chi-square that each component would bring on its own, as for white noise."""
    amplitude, sigma = components[..., 0], components[..., 2]
    power = math.sqrt(math.pi) * amplitude * amplitude * sigma
    return (
        power / problem.noise.variance_factor(sigma) if len(problem.noise.channel_correlation) > 1 else power
    )


@helper
def _likeness(mean: float, sigma: float, other_mean: float, other_sigma: float) -> float:
    """From 1 for the same line to 0 for an unrelated one."""
    shift = (mean - other_mean) / (0.6 + 0.3 * (sigma + other_sigma))
    stretch = (sigma - other_sigma) / (0.3 * (sigma + other_sigma))
    distance = shift * shift + stretch * stretch
    return max(1 - distance / 7, 0.0) ** 2


@helper
def _count_votes(values: np.ndarray, count: int, neighbours: np.ndarray, votes: np.ndarray) -> None:
    """Each component of a neighbour votes for the one of ours that is most like it."""
    for slot in range(count):
        votes[slot] = 0.0
    for neighbour in range(len(neighbours)):
        theirs, last_choice, last_vote = neighbours[neighbour], -1, 0.0
        for other in range(count_present(theirs)):
            choice, vote = -1, 0.0
            for slot in range(count):
                likeness = _likeness(values[slot, 1], values[slot, 2], theirs[other, 1], theirs[other, 2])
                likeness *= min(1.0, _BRIGHTER * values[slot, 0] / theirs[other, 0])
                if likeness > vote:
                    choice, vote = slot, likeness
            if choice >= 0:
                earlier = last_vote if choice == last_choice else 0.0
                votes[choice] += max(vote - earlier, 0.0)
                last_choice, last_vote = choice, max(vote, earlier)


@kernel
def _penalty(
    rows: np.ndarray,
    components: np.ndarray,
    levels: Penalties,
    discount: np.ndarray,
    neighbours: np.ndarray,
    n_neighbours: np.ndarray,
    votes: np.ndarray,
    penalties: np.ndarray,
) -> None:
    for fit in range(len(rows)):
        row, values = rows[fit], components[fit]
        count = count_present(values)
        _count_votes(values, count, neighbours[row], votes)
        for slot in range(count):
            amplitude, mean, sigma = values[slot, 0], values[slot, 1], values[slot, 2]
            penalty = max(
                levels.alone - discount[row] - 2 * math.log(sigma / _REFERENCE_SIGMA), levels.blended
            )
            for host in range(count):
                if values[host, 0] ** 2 * values[host, 2] > amplitude**2 * sigma:
                    # On a stronger line there are fewer places to look: the fewer, the more alike they are.
                    distance = (mean - values[host, 1]) / (sigma + values[host, 2])
                    if abs(distance) < 4:
                        places = 4 * max(math.log(values[host, 2] / sigma) - 0.3, 0.0)
                        penalty = min(
                            penalty, levels.blended + places + 2 * max(distance * distance - 2, 0.0)
                        )
            if n_neighbours[row]:
                share = min(
                    max(votes[slot] / n_neighbours[row] - _STRAY_VOTES, 0.0) / (_FULL_SUPPORT - _STRAY_VOTES),
                    1.0,
                )
                penalty += (
                    share * (min(levels.supported, penalty) - penalty) + (1 - share) ** 2 * levels.unsupported
                )
            penalties[fit, slot] = penalty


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


@kernel
def _fall_of_chi2(
    profile: Profile,
    datas: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    windows: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    correlation: np.ndarray,
    floor: float,
    models: np.ndarray,
    falls: np.ndarray,
) -> None:
    """The fall of chi-square, over the variance that the real noise gives this very change of model."""
    before, after, sharpness, scatter = models[0], models[1], models[2], -1.0
    for value in correlation:
        scatter += 2 * value * value
    for fit in range(len(rows)):
        data, weight = datas[rows[fit]], weights[rows[fit]]
        one, other = (
            _extent(profile, old[fit], windows[fit, 0], windows[fit, 1]),
            _extent(profile, new[fit], windows[fit, 0], windows[fit, 1]),
        )
        low, high = min(one[0], other[0]), max(one[1], other[1])
        for channel in span(low, high):
            before[channel] = after[channel] = sharpness[channel] = 0.0
        add_model(profile, before, old[fit], 1.0, low, high)
        add_model(profile, after, new[fit], 1.0, low, high)
        _fill_sharpness(before, after, low, high, sharpness)
        wings = _WINGS * min(_highest(old[fit]), _highest(new[fit]))
        change, old_chi2, new_chi2, power, count = before, 0.0, 0.0, 1e-300, 0
        for channel in span(low, high):
            signal = max((before[channel] + after[channel]) / 2, _SHARPNESS * sharpness[channel], wings)
            doubt = floor * weight[channel] * signal
            scale = weight[channel] / math.sqrt(1 + doubt * doubt)
            old_chi2 += ((data[channel] - before[channel]) * scale) ** 2
            new_chi2 += ((data[channel] - after[channel]) * scale) ** 2
            change[channel] = (after[channel] - before[channel]) * scale
            power += change[channel] * change[channel]
            count += weight[channel] > 0
        variance = power
        for lag in range(1, len(correlation)):
            shifted, product = change[lag:], 0.0
            for channel in span(low, high - lag):
                product += change[channel] * shifted[channel]
            variance += 2 * correlation[lag] * product
        # Where even the better model leaves far more than noise, that excess is the scale to objective by.
        fitted = n_parameters(profile) * count_present(new[fit] if new_chi2 < old_chi2 else old[fit])
        freedom = max(count - fitted, count / 2, 1.0)
        misfit = min(old_chi2, new_chi2) / freedom - 3 * math.sqrt(2 * scatter / freedom)
        falls[fit] = (old_chi2 - new_chi2) / max(variance / power, 0.5) / max(misfit, 1.0)
