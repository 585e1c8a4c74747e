"""What the band holds of each component. Data have no more, so moments and fluxes count no more."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from .contents import Contents
from .rendering import lines_of

_UNCUT = 8.0  # Sigmas: a cut this far out changes no moment in its first twelve digits.


class InBand(NamedTuple):
    """Of some rows of the table."""

    share: np.ndarray  # Of the profile's area.
    shift: np.ndarray  # Of the mean of the intrinsic Gaussian once it is cut, in sigmas along the axis.
    variance: np.ndarray  # Of that cut Gaussian, over that of the whole one.
    margin: np.ndarray  # Sigmas from the line's centre to the nearer of the first and the last channel.


def in_band(contents: Contents, rows: np.ndarray) -> InBand:
    return lines_in_band(
        contents, lines_of(contents.profile, contents.components[contents.table_order(rows)])
    )


def lines_in_band(contents: Contents, lines: np.ndarray) -> InBand:
    """The same for (line, parameter) lines."""
    axis = contents.frame.axis
    last = len(axis) - 1
    centre = contents.placement.centre(lines[:, 1])
    sigma = lines[:, 2]
    shift, variance = _truncated_normal((-0.5 - centre) / sigma, (last + 0.5 - centre) / sigma)
    return InBand(
        share=contents.profile.share_within(lines, -0.5, last + 0.5),
        shift=shift * np.sign(axis.values[1] - axis.values[0]),
        variance=variance,
        margin=np.minimum(centre, last - centre) / sigma,
    )


def _truncated_normal(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal between limits. SciPy's takes one pair at a time."""
    mean = np.zeros(len(low))
    variance = np.ones(len(low))
    cut = (low > -_UNCUT) | (high < _UNCUT)
    # Logarithms keep their digits in the lower tail alone, so the upper one is mirrored.
    sign = np.where(low[cut] + high[cut] > 0, -1.0, 1.0)
    ends = np.sort(sign * np.array([low[cut], high[cut]]), axis=0)
    below, above = special.log_ndtr(ends)
    log_mass = above + np.log(-np.expm1(below - above))
    density = np.exp(-(ends**2) / 2 - log_mass) / math.sqrt(2 * math.pi)
    first = density[0] - density[1]
    mean[cut] = sign * first
    variance[cut] = np.maximum(1 + ends[0] * density[0] - ends[1] * density[1] - first**2, 0)
    return mean, variance
