"""The order of the polynomial under a spectrum that has no cube to learn from."""

import numpy as np
from scipy import ndimage

from ....fitting.baselines import normal_equations
from ....fitting.noise_model import FREE_BASELINE, NoiseModel
from .first_estimate import CHANNELS_PER_TERM, SURE, free_of_lines, polynomials, weighted_data

_MOST_LONE_ORDER, _PARTS = 5, 6
_END, _MORE_FREE = 0.05, 0.1  # Shares of the band.


def lone_order(standard: np.ndarray, model: NoiseModel) -> int:
    """The order that the line-free channels call for, or -1; but none that emission alone could mimic."""
    data, weight = (array[np.isfinite(standard)] for array in weighted_data(standard, model))
    if len(data) < 2 * _PARTS:
        return -1
    starts = np.linspace(0, len(data), _PARTS + 1).astype(int)[:-1]
    sums, norms = (np.add.reduceat(part, starts) for part in (data * weight**2, weight**2))
    scores, order = sums / np.sqrt(norms), _order_called_for(standard, model)
    if min(scores.min(), sums.sum() / np.sqrt(norms.sum())) < -SURE:
        return order
    if min(scores[0], scores[-1]) < SURE:
        return -1
    # Above zero, an arch may be a broad line.
    means = sums / norms
    return min(order, 1) if (means - np.linspace(means[0], means[-1], _PARTS)).sum() > 0 else order


def _order_called_for(standard: np.ndarray, model: NoiseModel) -> int:
    """The lowest order, or -1, that leaves free channels which call for no higher one."""
    standard, n_valid = standard[None], np.isfinite(standard).sum()
    terms = polynomials(
        standard.shape[1], min(_MOST_LONE_ORDER + 1, max(n_valid // (2 * CHANNELS_PER_TERM), 1))
    )
    called_for = False
    for count in range(_least_terms(standard, terms, model) if n_valid else 0, len(terms) + 1):
        residual, free = free_of_lines(standard, FREE_BASELINE * terms[:count], model)
        # A long stretch below zero is no line, though it is masked like one.
        smooth = ndimage.uniform_filter1d(np.nan_to_num(residual), max(n_valid // 8, 1))
        free |= (
            np.isfinite(residual)
            & (smooth < 0)
            & (abs(residual - smooth) < SURE)
            & (ndimage.maximum_filter1d(smooth, max(n_valid // 8, 1)) < 0)
        )
        if free.sum() < n_valid / 4:
            if count > 1 and not called_for:
                return -1
            continue
        gram, pull = normal_equations(*weighted_data(standard, model, free), terms)
        scores = np.linalg.solve(np.linalg.cholesky(gram[0] + 1e-6 * np.eye(len(terms))), pull[0])
        if not (called_for := bool((abs(scores[count:]) > SURE).any())):
            return count - 1
    return len(terms) - 1 if called_for else -1


def _least_terms(standard: np.ndarray, terms: np.ndarray, model: NoiseModel) -> int:
    """A baseline that climbs to an end is masked like a line, until a slope or a bowl takes it."""
    valid = np.flatnonzero(np.isfinite(standard[0]))
    reach, most_free = max(int(_END * len(valid)), 1), 0.0
    for count in range(min(len(terms), 3) + 1):
        residual, free = (
            array[0, valid] for array in free_of_lines(standard, FREE_BASELINE * terms[:count], model)
        )
        ends_free = min(free[:reach].mean(), free[-reach:].mean()) > 0.5
        baseline = standard[0, valid] - residual
        if not count:
            most_free = free.mean()
        elif (
            ends_free
            and free.mean() > most_free + _MORE_FREE
            and baseline[len(valid) // 2] < baseline[[0, -1]].max() + 1e-9
        ):
            return count
        if ends_free and not count:
            break
    return 0
