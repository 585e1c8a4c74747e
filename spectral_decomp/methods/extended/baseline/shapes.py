"""The shapes that baselines are made of: Legendre's polynomials, and waves of any period."""

import math

import numpy as np

from ..constants import CHANNELS_PER_SHAPE, MAX_SHAPES


def most_polynomials(n_channels: int) -> int:
    return max(min(MAX_SHAPES, n_channels // CHANNELS_PER_SHAPE), 1)


def wave(n_channels: int, cycles: float) -> np.ndarray:
    """A cosine and a sine of so many cycles across the band, each with an rms of 1."""
    phases = 2 * np.pi * cycles * (np.arange(n_channels) - (n_channels - 1) / 2) / n_channels
    return math.sqrt(2) * np.array([np.cos(phases), np.sin(phases)])
