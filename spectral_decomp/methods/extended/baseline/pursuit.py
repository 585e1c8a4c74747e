"""Find the shapes in a sample's residuals, and their sizes: b = c @ modes, with c standard normal.

Shapes join one at a time, as in matching pursuit (Mallat & Zhang 1993), and each takes the size that makes
the sample most likely (MacKay 1992). Three tests keep gas out of them:

- a shape must stand out from the power at nearby frequencies, as lines at many velocities do not;
- it must explain the data below zero, as lines too faint to fit do not;
- unless the baselines have a mean, it must differ from one spectrum to the next.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import isotonic_regression

from ....fitting.baselines import polynomials
from ....fitting.noise_model import NoiseModel, power_spectrum
from ..constants import (
    LEAST_POWER,
    LONGEST_WAVE,
    MAX_SHAPES,
    MOST_SIZINGS,
    OVERSAMPLING,
    PEAK_REACH,
    SIGNIFICANT,
)
from ..noise.residuals import Residuals
from .shapes import most_polynomials, wave


class _Shapes(NamedTuple):
    """The first few polynomials, and some waves."""

    n_terms: int
    waves: np.ndarray

    def rows(self) -> np.ndarray:
        return np.vstack([polynomials(self.waves.shape[1], self.n_terms), self.waves])


def learned_modes(
    residuals: Residuals, model: NoiseModel, independent: float, n_terms: int, is_guess: bool
) -> np.ndarray:
    """In units of the rms, with at least `n_terms` polynomials. If the model `is_guess`, it is too high."""
    best = _Shapes(n_terms, np.zeros((0, residuals.data.shape[1])))
    evidence, modes = _sized(best, residuals, model)
    for _ in range(MAX_SHAPES):
        choices = _next_shapes(best, residuals.without(best.rows()), model, independent, is_guess)
        if not choices:
            break
        fits = [_sized(shapes, residuals, model) for shapes in choices]
        chosen = int(np.argmax([fit[0] for fit in fits]))
        best = choices[chosen]
        evidence, modes = fits[chosen]
    # Under a broad line, the higher orders look like the lower ones.
    while best.n_terms > n_terms:
        best = best._replace(n_terms=best.n_terms - 1)
        lower, simpler = _sized(best, residuals, model)
        if evidence - lower > SIGNIFICANT * len(residuals.data) / independent:
            break
        modes = simpler
    return modes[(modes**2).sum(axis=1) > LEAST_POWER * model.slow_variance]


def _next_shapes(
    known: _Shapes, residuals: Residuals, model: NoiseModel, independent: float, is_guess: bool
) -> list[_Shapes]:
    """With more polynomials, and with one more wave, as far as neither chance nor gas explains them."""
    n_channels = residuals.data.shape[1]
    terms = polynomials(n_channels, most_polynomials(n_channels))
    n_terms = len(terms)
    data = residuals.data * residuals.weight
    whole = residuals.draws * residuals.trust * residuals.weight
    share = np.clip(_power(residuals.kept * residuals.weight, terms) / _power(whole, terms), 1e-6, 1)
    expected = share * np.mean((residuals.weight * residuals.trust) ** 2) * n_channels
    # A taper keeps a baseline's own power from leaking into the waves around it.
    tapered = data * np.hanning(n_channels + 2)[1:-1] / math.sqrt(3 / 8)
    around = _around(_power(tapered, terms) / expected, n_terms)
    noise = power_spectrum(model, OVERSAMPLING * n_channels)
    noise = np.clip(
        np.append(np.full(n_terms, noise[0]), noise)[: len(share)], around, 3 * around if is_guess else None
    )
    excess = np.maximum(_power(data, terms) / expected / noise, 1)
    # A pattern that all spectra share is one draw, however many they are.
    shared = _around(_power(tapered.mean(axis=0), terms) / expected, n_terms) / around
    worth = np.maximum(share / (shared**2 + 1 / independent), 1)
    gain = worth * (excess - 1 - np.log(excess)) * (excess > 1 + LEAST_POWER) * (share > 1e-3)
    least = SIGNIFICANT**2 + 2 * math.log(n_channels / 4)
    choices = []
    for order in np.flatnonzero(gain[:n_terms] > least)[::-1]:
        if (
            order >= known.n_terms
            and _power_below_zero(residuals, terms[[order]]) > (1 + LEAST_POWER) * noise[0]
        ):
            choices.append(known._replace(n_terms=order + 1))
            break
    first = n_terms + LONGEST_WAVE * OVERSAMPLING
    top = first + int(np.append(gain[first:], -1).argmax())
    if len(gain) > first + PEAK_REACH * OVERSAMPLING and 2 * gain[top] > least:
        cycles = (top - n_terms) / OVERSAMPLING
        if _power_below_zero(residuals, wave(n_channels, cycles)) > (1 + LEAST_POWER) * noise[top]:
            # A line that hides part of a long wave moves its peak.
            for shift in (0,) if share[top] > 0.9 else (-0.5, -0.25, 0, 0.25, 0.5):
                new = wave(n_channels, max(cycles + shift, LONGEST_WAVE))
                drifts = new * np.linspace(-1, 1, n_channels)  # Of its amplitude and phase across the band.
                choices.append(known._replace(waves=np.vstack([known.waves, new, drifts])))
    return choices


def _around(power: np.ndarray, n_terms: int) -> np.ndarray:
    """The median power of the nearby waves. Polynomials have that of the longest."""
    step = OVERSAMPLING // 2
    medians = ndimage.median_filter(power[n_terms::step], 4 * PEAK_REACH + 1) + 1e-30
    return np.append(np.full(n_terms, medians[0]), np.repeat(medians, step))[: len(power)]


def _power(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The rows' mean power along each polynomial, and then in waves of up to a cycle in four channels."""
    n_channels = values.shape[-1]
    values = values.reshape(-1, n_channels)
    size = fft.next_fast_len(2 * n_channels, real=True)
    # The oversampled power spectrum follows from the mean autocorrelation.
    lags = fft.irfft((abs(fft.rfft(values.astype(np.float32), size)) ** 2).mean(axis=0), size)[:n_channels]
    waves = 2 * fft.rfft(lags, OVERSAMPLING * n_channels).real - lags[0]
    return np.append(((values @ terms.T) ** 2).mean(axis=0), waves[: OVERSAMPLING * n_channels // 4])


def _power_below_zero(residuals: Residuals, shapes: np.ndarray) -> float:
    """Twice what each shape takes off a spectrum's chi-square, where it is below zero."""
    fitted = residuals.data - residuals.without(shapes).data
    gain = 2 * fitted * (2 * residuals.data - fitted) / (len(fitted) * len(shapes))
    return float(gain[fitted < 0].sum())


def _sized(shapes: _Shapes, residuals: Residuals, model: NoiseModel) -> tuple[float, np.ndarray]:
    """Twice the logarithm of the evidence, and the shapes at the sizes for which that is greatest."""
    rows = shapes.rows()
    if not len(rows):
        return 0.0, rows
    seen = residuals.shapes(rows)
    gram = seen @ seen.mT / model.slow_variance
    pull = (seen @ residuals.data[..., None])[..., 0] / model.slow_variance
    variances = np.ones(len(rows))
    terms = slice(shapes.n_terms)
    for _ in range(MOST_SIZINGS):
        sizes = np.sqrt(variances)
        covariance = np.linalg.inv(gram * sizes * sizes[:, None] + np.eye(len(sizes)))
        coefficients = (covariance @ (pull * sizes)[..., None])[..., 0]
        determined = (1 - covariance.diagonal(axis1=1, axis2=2)).sum(axis=0) + 1e-9
        variances = variances * ((coefficients**2).sum(axis=0) + 1e-12) / determined
        if shapes.n_terms:  # An offset that a broad line hides is at least as free as the higher orders.
            variances[terms] = isotonic_regression(
                variances[terms], weights=determined[terms], increasing=False
            ).x
        if abs(variances - sizes**2).sum() < 0.02 * variances.sum():
            break
    evidence = (coefficients * pull * sizes).sum() + np.linalg.slogdet(covariance)[1].sum()
    return float(evidence), rows * np.sqrt(variances)[:, None]
