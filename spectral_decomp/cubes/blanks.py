"""Recognise values that stand for no data."""

import numpy as np

from ..limits import MIN_CHANNELS

_CHANCE_OF_ZERO_RUN = 1e-4


def blank_fillers(values: np.ndarray) -> None:
    """In (spectrum, channel) values, make NaN of runs of zeros and of constant spectra."""
    zero = values == 0
    rows = np.flatnonzero(zero.any(axis=1))
    if len(rows):
        values[rows] = np.where(_filled_runs(zero[rows]), np.nan, values[rows])
    constant = np.fmax.reduce(values, axis=1) == np.fmin.reduce(values, axis=1)
    values[constant] = np.nan


def has_data(values: np.ndarray) -> np.ndarray:
    return values.shape[1] - np.count_nonzero(np.isnan(values), axis=1) >= MIN_CHANNELS


def dead_channels(sample: np.ndarray) -> np.ndarray:
    """The channels that are zero or blank in a whole sample, if that is too large for chance."""
    empty = (sample == 0) | np.isnan(sample)
    dead = empty.all(axis=0)
    chance = (
        (np.mean(sample[:, ~dead] == 0) + 1 / sample.size) ** len(sample)
        if sample.size and not dead.all()
        else 1
    )
    return dead & (sample == 0).any(axis=0) & (chance * sample.shape[1] < 100 * _CHANCE_OF_ZERO_RUN)


def _filled_runs(zero: np.ndarray) -> np.ndarray:
    """Runs of zeros that are too long for how often zeros start: integer data has many short ones."""
    edges = np.diff(zero.astype(np.int8), prepend=np.int8(0), append=np.int8(0))
    (rows, starts), stops = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    chance = np.bincount(rows, minlength=len(zero)) / (zero.shape[1] - zero.sum(axis=1) + 2)
    long = zero.shape[1] * np.minimum(chance[rows], 0.7) ** (stops - starts) < _CHANCE_OF_ZERO_RUN
    edges[rows[~long], starts[~long]] = edges[rows[~long], stops[~long]] = 0
    return edges.cumsum(axis=1, dtype=np.int8)[:, :-1] > 0
