"""Errors that include the neighbours' own, and flags where a fit truly disagrees with them."""

import functools
from dataclasses import replace

import numpy as np

from ....fitting.batch import AMPLITUDE, Fits, Spectra
from ....fitting.compiled import ROUGH_TOLERANCE
from ....fitting.covariance import Smoothing
from ....fitting.measure import Measured, measure
from ....fitting.patch import RING, Patch
from ....fitting.problem import Problem
from ....fitting.shapes import blended
from ....flags import Flag, bit
from ...likeness import Likeness
from .. import constants
from .learning import neighbours_lines, scales_of
from .matching import partners_of
from .modeling import differences
from .moves import DROP
from .objective import coefficients
from .penalties import thresholds
from .steps import is_unmissable, same_line
from .sweeps import search_alone, weighted

_FLAG_MARGIN = 3.0  # Times the threshold: noise hides such a line once in ten thousand times.
_APART = 3.0  # Times the smaller FWHM: a strong line this far from all others stands alone.
_SIDE = 64  # Of the map on which a smoothing's response is worked out.
_SHARES = np.linspace(0, 1, 33).clip(max=0.98)


def measure_alone(problem: Problem, fits: Fits) -> Measured:
    return measure(problem, fits, weighted(problem).spectra)


def review(
    problem: Problem, fits: Fits, patch: Patch, pixels: np.ndarray, likeness: Likeness, shaped: np.ndarray
) -> Measured:
    """`shaped` says which of these fits the neighbours have had a hand in."""
    if not likeness.share:
        return measure_alone(problem, fits)
    rows = np.flatnonzero(shaped & (fits.counts > 0))
    measured = measure(problem, fits, *weigh(problem, fits, patch, pixels, likeness, shaped))
    if len(rows):
        helped = _needs_neighbours(
            replace(problem, spectra=problem.spectra[rows]), fits.components[rows], likeness
        )
        measured.flags[rows] |= bit(Flag.FROM_NEIGHBOURS, helped)
    missing, surplus = _disagreements(problem, fits, patch, pixels, likeness)
    odd_count = (missing != surplus) & problem.settings.flag_ncomps
    measured.quality["flags"] |= bit(Flag.NCOMPS, odd_count) | bit(Flag.CENTROID, missing > 0)
    return measured


def weigh(
    problem: Problem,
    fits: Fits,
    patch: Patch,
    pixels: np.ndarray,
    likeness: Likeness | None,
    shaped: np.ndarray,
) -> tuple[Spectra, Smoothing | None]:
    rows = np.flatnonzero(shaped & (fits.counts > 0))
    smoothing = None
    if likeness and problem.settings.coherence and len(rows):
        smoothing = _smoothing(problem, fits, patch, pixels[rows], rows, likeness)
    return weighted(problem).spectra, smoothing


def _smoothing(
    problem: Problem, fits: Fits, patch: Patch, pixels: np.ndarray, rows: np.ndarray, likeness: Likeness
) -> Smoothing:
    """What the partners' terms add to the curvature of the objective."""
    metric = coefficients(problem, likeness)[1]
    theirs, ratios = neighbours_lines(patch, pixels)
    offsets = metric.offset * (1 + ratios) / 2
    lines = fits.components[rows]
    partners, squares = partners_of(metric, lines[:, None], theirs, offsets)
    pixel, neighbour, slot = np.nonzero(np.isfinite(squares))
    slopes = differences(
        metric, offsets[pixel, neighbour], lines[pixel, slot], partners[pixel, neighbour, slot]
    )[1]
    weights = metric.stiffness / (1 + squares[pixel, neighbour, slot] / metric.softness)
    stiffness = np.zeros(fits.components.shape)
    np.add.at(stiffness, (rows[pixel], slot), weights[:, None] * slopes**2)
    scatter = np.nan_to_num(scales_of(fits.components) * likeness.scatter)
    return Smoothing(stiffness, scatter, _noise_gain(tuple(problem.noise.pixel_correlation)))


@functools.cache
def _noise_gain(correlation: tuple[float, ...]) -> np.ndarray:
    """By the neighbours' share of the precision: the variance from all pixels' noise, over that from its own.

    The fit is a linear filter of the lone fits, whose response is (1 - share) / (1 - share * the ring's).
    """
    offsets = np.fft.fftfreq(_SIDE, 1 / _SIDE)
    distance = np.hypot(offsets[:, None], offsets)
    power = np.fft.fft2(np.interp(distance, np.arange(len(correlation) + 1), [*correlation, 0])).real.clip(0)
    ring = np.zeros((_SIDE, _SIDE))
    ring[*RING.T] = 1 / len(RING)
    response = np.fft.fft2(ring).real
    return np.array([np.sum(power / (1 - share * response) ** 2) for share in _SHARES]) / power.sum()


def _is_strong(problem: Problem, lines: np.ndarray) -> np.ndarray:
    return is_unmissable(lines, problem.noise, _FLAG_MARGIN * thresholds(problem)[0] / constants.UNMISSABLE)


def _needs_neighbours(problem: Problem, lines: np.ndarray, likeness: Likeness) -> np.ndarray:
    """A (fit, slot) mask of the components that their own spectrum would not keep."""
    mask = np.zeros(lines.shape[:2], bool)
    is_clear = _is_strong(problem, lines) & ~blended(lines, _APART)
    rows = np.flatnonzero((np.isfinite(lines[..., AMPLITUDE]) & ~is_clear).any(axis=1))
    problem = replace(problem, spectra=problem.spectra[rows])
    lines = lines[rows]
    kept = search_alone(problem, lines, last_move=DROP, tolerance=ROUGH_TOLERANCE).components
    squares = partners_of(same_line(likeness.step)._replace(gate=1e9), lines, kept)[1]
    mask[rows] = np.isfinite(lines[..., AMPLITUDE]) & np.isnan(squares)
    return mask


def _disagreements(
    problem: Problem, fits: Fits, patch: Patch, pixels: np.ndarray, likeness: Likeness
) -> tuple[np.ndarray, np.ndarray]:
    """How many strong lines each fit lacks that nearly all neighbours have, and has that none of them has."""
    metric = same_line(likeness.step)
    missing = np.zeros(len(fits), int)
    surplus = np.zeros(len(fits), int)
    around = patch.around(pixels, likeness.stride * RING)
    rows = np.flatnonzero((fits.counts > 0) | (patch.counts[around] > 0).any(axis=1))
    theirs, ratios = neighbours_lines(patch, pixels[rows], likeness.stride)
    lines = fits.components[rows]
    exists = np.isfinite(ratios)
    unmatched = np.isnan(partners_of(metric, theirs, lines[:, None])[1])
    lacked = (unmatched & _is_strong(problem, theirs)).sum(axis=2)
    alone = np.isnan(partners_of(metric, lines[:, None], theirs)[1])
    extra = (alone & _is_strong(problem, lines)[:, None]).sum(axis=2) * exists
    rank = np.ceil(constants.UNANIMOUS * exists.sum(axis=1)).astype(int).clip(2)
    missing[rows] = np.sort(lacked, axis=1)[np.arange(len(rows)), -rank]
    surplus[rows] = np.sort(extra, axis=1)[np.arange(len(rows)), -exists.sum(axis=1).clip(3)]
    return missing, surplus
