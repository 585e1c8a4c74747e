"""What a component must take off chi-square, when no neighbour speaks for it or against it."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ...fitting.batch import Fits
from ...fitting.model import count_present
from ...fitting.problem import Problem
from ...jit import kernel
from .floors import PAPER

REFERENCE_SIGMA = 3.0  # Channels. Any value serves: the threshold follows the width from there.
# The rest were set on the paper's samples B to D, with benchmarks/validate.py.
_BLEND_OFFSET, _LEAST_LEVEL = 3.0, 4.0  # So that under 1% of single lines are split.
_SURE, _BARELY_SURE = 1.2, 2.5  # In units of the threshold.
_TYPICAL_LINES = 7  # Past this many, only the share of weak lines tells anything new.
_PER_SURE_LINE, _PER_BARELY_SURE_LINE = 0.5, 3.5
# Under Student's t, a few outliers pass a fall of chi-square D with a chance of exp(-D nu / 2 (nu + 1)).
# That asks for 1 / nu more; the rest was set on simulated noise with four degrees of freedom.
_PER_TAIL, _FEW_CHANNELS = 1.6, 2.0
_HOST_REACH, _PER_HOST_WIDTH, _SAME_WIDTH = 4.0, 4.0, 0.3


class Levels(NamedTuple):
    """Penalties, as falls of chi-square for white noise."""

    alone: float  # A line of `REFERENCE_SIGMA` channels, anywhere in the band.
    blended: float  # The second of two that would pass for one.
    narrow: float  # The share that heavy tails add to the penalty of the narrowest lines.


@functools.cache
def detection_threshold(n_channels: int, false_alarm: float) -> float:
    """The squared response that noise passes with probability `false_alarm`, anywhere and at any width.

    The responses to Gaussians of all positions and widths form a smooth random field. Its peaks
    above u number N / (2 sigma) * u exp(-u**2 / 2) / (2 pi)**1.5 per e-fold of sigma (Siegmund &
    Worsley 1995). The threshold falls as 2 ln(sigma), so that each e-fold gets an equal share.
    """
    folds = math.log(max(n_channels, 8) / 2) + 1  # One more for the two ends of the range of widths.
    density = max(n_channels, 8) / (2 * REFERENCE_SIGMA) / (2 * math.pi) ** 1.5

    def excess(square: float) -> float:
        return (
            math.log(folds * density * math.sqrt(square)) - square / 2 - math.log(-math.log1p(-false_alarm))
        )

    return float(optimize.brentq(excess, 4, 2000)) if excess(4) > 0 else 4.0


def penalty_levels(problem: Problem) -> Levels:
    settings = problem.settings
    alone = detection_threshold(problem.spectra.n_channels, settings.false_alarm)
    blended = min(max(-2 * math.log(settings.false_alarm) - _BLEND_OFFSET, _LEAST_LEVEL), alone)
    # Lowering either of the paper's two thresholds lowers ours in proportion.
    lenience = max(min(1.0, settings.snr / PAPER.snr, settings.significance / PAPER.significance), 0.5) ** 2
    # An estimated rms gives the response the wider tails of Student's t.
    freedom = max(problem.noise.freedom, 10.0)
    alone, blended = (lenience * level * (1 + level / (2 * freedom)) for level in (alone, blended))
    return Levels(alone, blended, _PER_TAIL / problem.noise.tail_freedom)


def strength(problem: Problem, components: np.ndarray) -> np.ndarray:
    """The fall of chi-square that each component would bring on its own, as for white noise."""
    amplitude, sigma, heights = components[..., 0], components[..., 2], problem.spectra.profile.pattern()[1]
    power = math.sqrt(math.pi) * (heights @ heights) * amplitude * amplitude * sigma
    return (
        power / problem.noise.variance_factor(sigma) if len(problem.noise.channel_correlation) > 1 else power
    )


def discounts(problem: Problem, levels: Levels, fits: Fits) -> np.ndarray:
    """What is taken off a lone line's penalty in each fit's spectrum.

    As in Benjamini and Hochberg's (1995) rule, each sure line makes another more likely, and one
    that is barely sure makes it likely that others lie just under the threshold.
    """
    margin = strength(problem, fits.components) / levels.alone
    sure, barely = (margin > _SURE).sum(axis=1), ((margin > _SURE) & (margin < _BARELY_SURE)).sum(axis=1)
    few = np.minimum(sure, _TYPICAL_LINES)
    return (
        2 * np.log1p(sure)
        + _PER_SURE_LINE * np.log1p(few)
        + _PER_BARELY_SURE_LINE * np.log1p(barely * few / np.maximum(sure, 1))
    )


def own_penalties(fits: Fits, levels: Levels, discount: np.ndarray) -> np.ndarray:
    """Of each tidy component, and 0 for empty slots."""
    penalties = np.zeros(fits.components.shape[:2])
    _penalise(fits.components, *levels, discount[fits.rows], penalties)
    return penalties


@kernel
def _penalise(
    components: np.ndarray,
    alone: float,
    blended: float,
    narrow: float,
    discount: np.ndarray,
    penalties: np.ndarray,
) -> None:
    for fit in range(len(components)):
        values = components[fit]
        count = count_present(values)
        for slot in range(count):
            amplitude, mean, sigma = values[slot, 0], values[slot, 1], values[slot, 2]
            penalty = max(alone - discount[fit] - 2 * math.log(sigma / REFERENCE_SIGMA), blended)
            for host in range(count):
                # On a stronger line there are fewer places to look: the fewer, the more alike they are.
                distance = (mean - values[host, 1]) / (sigma + values[host, 2])
                if (
                    values[host, 0] ** 2 * values[host, 2] > amplitude**2 * sigma
                    and abs(distance) < _HOST_REACH
                ):
                    places = _PER_HOST_WIDTH * max(math.log(values[host, 2] / sigma) - _SAME_WIDTH, 0.0)
                    penalty = min(penalty, blended + places + 2 * max(distance * distance - 2, 0.0))
            penalties[fit, slot] = penalty * (1 + narrow / (1 + (sigma / _FEW_CHANNELS) ** 2))
