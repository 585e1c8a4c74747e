"""A pixel's neighbours: those one stride away, where the noise is no longer its own."""

import functools

import numpy as np

from ...fitting.patch import Patch
from ...fitting.problem import Problem
from ...likeness import Likeness
from ...noise_model import NoiseModel
from .expectations import Expected, predict

MAJORITY = 0.45  # Of the neighbours: a half, whatever the rounding.


@functools.cache
def ring(stride: int) -> np.ndarray:
    """The (dy, dx) of the neighbours. Those off the axes keep the map from parting into grids."""
    # At 30 degrees from each axis.
    far, near = int(0.87 * stride + 0.5), int(0.5 * stride + 0.5)
    corners = [(stride, 0), (0, stride), (far, near), (near, far)]
    return np.unique(
        [(dy * up, dx * right) for dy, dx in corners for up in (1, -1) for right in (1, -1)], axis=0
    )


def correlations(offsets: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Of the noise, between each pair of pixels."""
    distance = np.hypot(*(offsets[:, None] - offsets).T)
    return np.interp(
        distance, np.arange(len(model.pixel_correlation) + 1), np.append(model.pixel_correlation, 0)
    )


def expected_at(problem: Problem, patch: Patch, pixels: np.ndarray, likeness: Likeness) -> Expected:
    offsets = ring(likeness.stride)
    neighbours = patch.around(pixels, offsets)
    scales = patch.units[neighbours] / patch.units[pixels, None]
    return predicted(
        problem, patch.components[neighbours], patch.counts[neighbours] >= 0, offsets, scales, likeness
    )


def predicted(
    problem: Problem,
    theirs: np.ndarray,
    present: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    likeness: Likeness,
) -> Expected:
    """`predict`, for a problem's profile, noise and settings."""
    heights, shared = (
        problem.spectra.profile.pattern()[1],
        correlations(offsets, problem.noise).sum(axis=1).mean(),
    )
    return predict(
        theirs,
        present,
        offsets / likeness.stride,
        scales,
        likeness,
        problem.noise,
        heights @ heights,
        bool(problem.settings.coherence),
        shared,
    )
