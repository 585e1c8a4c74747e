"""Learn what a cube's baselines look like: b = c @ modes, with c standard normal in each spectrum.

The candidates are Legendre polynomials and standing waves. Their covariance is fitted to the line-free
channels of a sample. Emission and absorption have one sign, so only what takes both counts, or what
runs straight from end to end.
"""

import math

import numpy as np
from scipy import ndimage, special

from ....fitting.baselines import combined, normal_equations
from ....fitting.noise_model import FREE_BASELINE, NoiseModel
from ..noise.correlation import LEAST_SPECTRA
from ..noise.robust_noise import line_free
from .first_estimate import CHANNELS_PER_TERM, SURE, free_of_lines, polynomials, weighted_data
from .lone import lone_order
from .waves import standing_waves

MOST_TERMS = 12  # More would follow lines as well as baselines.
_MOST_SPECTRA = 400  # They give a mode's size to 4%.
_LEAST_EXCESS = 1.5  # Times the noise's share of deep dips. An rms that is 10% low gives that much.
_LEAST_POWER = 0.5  # Of a mode over the noise in it: a weaker one barely changes any threshold.
_RIDGE = 0.03  # Of a whole band's information. It keeps modes from growing where lines always hide them.
_FEW_NEGATIVES = 0.3  # Of the line-free channels. Noise and waves alone have a half.
_FLAT_SHARE = 0.02  # Of a sample: fewer spectra with a flat offset are left to be flagged.
_MOSTLY, _BOW = 0.8, 0.1  # Of the spectra that are off zero at both ends; and of their level.
_BOTH_SIGNS = 0.1  # The share of the baselines' power that must lie on their weaker side of zero.
_IN_TROUGHS = 0.1  # Of what waves take off chi-square. In simulations true ones have 0.2 to 0.5, lines none.
_LEAST_OFFSET = 0.25  # Of the rms, as for the flag.
# Set so that a simulated disc with faint, broad wings yields only the baselines that were put in.
_PASSES, _STRICTER, _WING = 3, 1.25, 0.025  # The last is a share of the band.


def learned_modes(blocks: list[np.ndarray], model: NoiseModel) -> np.ndarray:
    """From (y, x, channel) blocks in units of each spectrum's rms."""
    n_channels = len(model.channel_noise)
    standard = np.concatenate([block.reshape(-1, n_channels) for block in blocks])
    known = np.flatnonzero(np.isfinite(standard).any(axis=1))
    if len(known) < LEAST_SPECTRA:
        order = int(np.median([lone_order(spectrum, model) for spectrum in standard[known]] or [-1]) + 1) - 1
        return FREE_BASELINE * polynomials(n_channels, order + 1)
    known = known[:: -(-len(known) // _MOST_SPECTRA)]
    standard, terms = (
        standard[known],
        polynomials(n_channels, max(min(MOST_TERMS, n_channels // CHANNELS_PER_TERM), 1)),
    )
    residual, free = free_of_lines(standard, 3 * terms, model)
    independent = len(standard) / max(1.0, model.stride**2 * len(known) / sum(b[..., 0].size for b in blocks))
    waves = standing_waves(
        np.where(np.isfinite(residual), residual.clip(-SURE, SURE), 0) * free, len(terms), independent
    )
    if len(waves):
        residual, free = free_of_lines(standard, 3 * np.vstack([terms, waves]), model)
    offsets = _straight_offsets(standard, free, model)
    if not _dips_below_noise(standard, free, model, independent):
        terms = terms[:0]
    if not len(offsets) and (standard[free] < 0).sum() < _FEW_NEGATIVES * free.sum():
        waves = waves[:0]  # They are a row of lines.

    def fit(used: np.ndarray) -> np.ndarray:
        return _fitted_modes(
            *weighted_data(standard, model, used), terms, waves, independent, bool(len(offsets))
        )

    # Loose polynomials follow faint lines and wings, which then pass for baselines. Stiffer ones show them.
    modes, clean = fit(free), free
    for _ in range(_PASSES):
        if len(modes):
            clean = free & ~_emission(standard, clean, np.vstack([modes, offsets]), model)
            modes = fit(clean)
    # That mask cuts off high baselines too, so it gives only their shapes, and not their sizes.
    shapes = modes / np.sqrt((modes**2).mean(axis=1, keepdims=True))
    modes = _fitted_modes(
        *weighted_data(standard, model, free), terms[:0], shapes, independent, bool(len(offsets))
    )
    if not len(terms) and not len(offsets) and not _has_troughs(*weighted_data(standard, model, free), modes):
        modes = modes[:0]
    covered = len(offsets) and 4 * (modes.mean(axis=1) ** 2).sum() > offsets[0, 0] ** 2
    return modes if covered else np.vstack([modes, offsets])


def _emission(standard: np.ndarray, free: np.ndarray, modes: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Where even faint lines stand above these baselines, with their wings."""
    residual = standard - _best_baselines(*weighted_data(standard, model, free), modes)
    free = line_free(_STRICTER * residual / model.channel_noise, model.channel_correlation)
    runs = ndimage.label(~free, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])[0]
    emits = np.bincount(runs.ravel(), np.nan_to_num(residual).ravel()) > 0
    return ndimage.maximum_filter1d(
        emits[runs] & ~free & np.isfinite(standard), 2 * round(_WING * standard.shape[1]) + 1
    )


def _best_baselines(data: np.ndarray, weight: np.ndarray, modes: np.ndarray) -> np.ndarray:
    gram, pull = normal_equations(data, weight, modes)
    return combined(np.linalg.solve(gram + np.eye(len(modes)), pull[..., None])[..., 0], modes)


def _box_means(
    standard: np.ndarray, free: np.ndarray, model: NoiseModel, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the free channels in each part of the band, NaN if they are under half, and its error."""
    data, weight = weighted_data(standard, model, free)
    edges = np.linspace(0, data.shape[1], count + 1).astype(int)
    total, norm, number = (
        np.add.reduceat(part, edges[:-1], axis=1)
        for part in (data * weight**2, weight**2, free.astype(float))
    )
    norm = np.where(number >= np.diff(edges) / 2, norm, np.nan)
    return total / norm, norm**-0.5


def _dips_below_noise(standard: np.ndarray, free: np.ndarray, model: NoiseModel, independent: float) -> bool:
    """Whether long stretches lie two deviations below zero far more often than noise does."""
    for count in (1, 3, 9):
        if standard.shape[1] >= 5 * count:
            scores = np.divide(*_box_means(standard, free, model, count))
            expected = special.ndtr(-2) * np.isfinite(scores).sum()
            if (scores < -2).sum() > _LEAST_EXCESS * expected + SURE * math.sqrt(
                (expected + 1) * len(standard) / independent
            ):
                return True
    return False


def _has_troughs(data: np.ndarray, weight: np.ndarray, modes: np.ndarray) -> bool:
    """Whether waves explain the data below zero too. A chance row of faint lines has only crests."""
    waves = _best_baselines(data, weight, modes)
    gain = weight**2 * waves * (2 * data - waves)
    return bool(gain[waves < 0].sum() > _IN_TROUGHS * gain.sum())


def _straight_offsets(standard: np.ndarray, free: np.ndarray, model: NoiseModel) -> np.ndarray:
    """Modes for baselines of one sign. They must run straight from end to end, as no line does."""
    means, errors = _box_means(standard, free, model, 5)
    ends = means[:, [0, -1]]
    raised = (abs(ends) > np.maximum(SURE * errors[:, [0, -1]], _LEAST_OFFSET)).all(axis=1) & (
        ends.prod(axis=1) > 0
    )
    ends, level = ends[raised], ends[raised].mean(axis=1)
    bow = (means[raised] - ends @ [np.linspace(1, 0, 5), np.linspace(0, 1, 5)])[:, 1:-1]
    straight = ~(abs(bow) > SURE * errors[raised, 1:-1] + _BOW * abs(level[:, None])).any(
        axis=1
    ) & np.isfinite(bow).any(axis=1)
    bowed = abs(np.nansum(bow[straight] * np.sign(level[straight, None]))) > _BOW * (
        np.isfinite(bow[straight]).sum(axis=1) @ abs(level[straight])
    )
    if straight.sum() <= max(_FLAT_SHARE * len(standard), _MOSTLY * raised.sum()) or bowed:
        return np.zeros((0, standard.shape[1]))
    # The end parts' middles lie at 0.8 of the band's half, where the first polynomial is 0.8 sqrt(3).
    slope = (ends[straight] @ [-0.5, 0.5]) / (0.8 * math.sqrt(3))
    powers = np.mean(level[straight] ** 2), np.mean(slope**2) - 0.3 * np.mean(errors[raised, 0] ** 2)
    return (np.sqrt(np.maximum(powers, 0))[:, None] * polynomials(standard.shape[1], 2))[
        np.greater(powers, 0)
    ]


def _fitted_modes(
    data: np.ndarray,
    weight: np.ndarray,
    terms: np.ndarray,
    waves: np.ndarray,
    independent: float,
    one_sign: bool,
) -> np.ndarray:
    if len(terms):  # The fewest polynomials after which no further one holds power.
        gram, pull = normal_equations(data, weight, np.vstack([waves, terms]))
        scores = np.linalg.solve(np.linalg.cholesky(gram + np.eye(gram.shape[1])), pull[..., None])[
            :, len(waves) :, 0
        ]
        needed = np.minimum(scores**2, SURE**2).mean(axis=0) > 1 + max(
            _LEAST_POWER, SURE * math.sqrt(2 / independent)
        )
        terms = terms[: np.flatnonzero(needed).max(initial=0) + 1]
    basis = np.vstack([terms, waves])
    if not len(basis):
        return basis
    gram, pull = normal_equations(data, weight, basis)
    ridge = _RIDGE * (basis * (weight**2).max(axis=0)) @ basis.T + 1e-9 * np.eye(len(basis))
    root = np.linalg.inv(np.linalg.cholesky(gram.mean(axis=0) + ridge))
    gram, pull, basis, unit = root @ gram @ root.T, pull @ root.T, root @ basis, np.eye(len(basis))
    covariance, ridge = 0 * unit, root @ ridge @ root.T
    for _ in range(5):  # Fisher scoring, with the information averaged over the sample.
        shrink = np.linalg.inv(unit + gram @ covariance)
        scores, information = (shrink @ pull[..., None])[..., 0], (shrink @ gram).mean(axis=0)
        step = np.linalg.inv(information + shrink.mean(axis=0) @ ridge)
        powers, axes = np.linalg.eigh(
            covariance + step @ (scores.T @ scores / len(scores) - information) @ step.T
        )
        covariance = (axes * powers.clip(0)) @ axes.T
    shapes, coefficients = (
        axes.T @ basis,
        np.linalg.solve(unit + gram @ covariance, pull[..., None])[..., 0] @ axes,
    )
    (raised, lowered), (plus, minus) = (
        [(part.clip(0) ** 2).sum(axis=1) for part in (array, -array)] for array in (shapes, coefficients.T)
    )
    below, whole = raised * minus + lowered * plus, (raised + lowered) * (plus + minus)
    if not one_sign:
        both = min(below.sum(), (whole - below).sum()) > _BOTH_SIGNS * whole.sum()
        powers = both * powers * 2 * np.minimum(below, whole - below) / whole.clip(1e-300)
    # Chance alone gives powers up to the edge of Marchenko and Pastur's distribution.
    kept = powers > max(_LEAST_POWER, (1 + math.sqrt(len(basis) / independent)) ** 2 - 1)
    return np.sqrt(powers[kept, None]) * shapes[kept]
