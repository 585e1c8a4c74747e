"""Find the shapes in a sample's line-free channels, and their sizes.

Shapes join one at a time, as in matching pursuit (Mallat & Zhang 1993), and each takes the size that makes
the sample most likely (MacKay 1992). Faint lines have one sign, so a shape must explain the data
below zero as well as above.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from ....fitting.baselines import normal_equations, polynomials
from ..constants import FEW_SPECTRA, LEAST_POWER, OVERSAMPLING, SIGNIFICANT
from .shapes import most_polynomials, wave


class Evidence(NamedTuple):
    """What a sample shows of its baselines."""

    data: np.ndarray  # (spectrum, channel), in units of each one's rms.
    weight: np.ndarray  # One over the noise on long scales, and zero for lines.
    given: np.ndarray  # Modes that are fitted beside any shapes.
    independent: float  # The number of independent spectra.

    def coefficients(self, modes: np.ndarray) -> np.ndarray:
        gram, pull = normal_equations(self.data, self.weight, modes)
        return np.linalg.solve(gram + np.eye(len(modes)), pull[..., None])[..., 0]


def next_shapes(evidence: Evidence, shapes: np.ndarray) -> np.ndarray:
    """The polynomial or wave with the most power beyond these shapes. None if chance explains it."""
    n_channels = shapes.shape[1]
    modes = np.vstack([evidence.given, shapes])
    if len(modes):
        evidence = evidence._replace(data=evidence.data - evidence.coefficients(modes) @ modes)
    precision = evidence.weight**2
    pulls = evidence.data * precision
    terms = polynomials(n_channels, most_polynomials(n_channels))
    powers = ((pulls @ terms.T) ** 2 / (precision @ terms.T**2 + 1e-30)).mean(axis=0)
    candidates = [(power, term[None]) for power, term in zip(powers, terms, strict=True)]
    spectrum = _mean_power(pulls / np.sqrt(precision.sum(axis=1, keepdims=True) + 1e-30))
    candidates += [(spectrum[top], wave(n_channels, top / OVERSAMPLING)) for top in _peaks(spectrum)]
    chance = special.ndtr(-SIGNIFICANT) / len(terms)
    for power, new in sorted(candidates, key=lambda candidate: -candidate[0]):
        freedom = len(new) * evidence.independent
        least = max(1 + LEAST_POWER, special.chdtri(freedom, chance) / freedom)
        if power > least and _two_sided_power(evidence, new) > least:
            # A wave's amplitude and phase may drift across the band.
            return new if len(new) == 1 else np.vstack([new, new * polynomials(n_channels, 2)[1]])
    return shapes[:0]


def _mean_power(values: np.ndarray) -> np.ndarray:
    """The rows' mean power spectrum, oversampled. It follows from their mean autocorrelation."""
    n_channels = values.shape[1]
    size = fft.next_fast_len(2 * n_channels, real=True)
    lags = fft.irfft((abs(fft.rfft(values.astype(np.float32), size)) ** 2).mean(axis=0), size)[:n_channels]
    return 2 * fft.rfft(lags, OVERSAMPLING * n_channels).real - lags[0]


def _peaks(power: np.ndarray) -> np.ndarray:
    """The highest few, from one cycle across the band. Polynomials follow longer waves."""
    tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    tops = tops[tops >= OVERSAMPLING]
    return tops[np.argsort(-power[tops])[:3]]


def _two_sided_power(evidence: Evidence, shapes: np.ndarray) -> float:
    """Twice what each shape takes off a spectrum's chi-square, on the side of zero where that is less."""
    fitted = evidence.coefficients(shapes) @ shapes
    gain = evidence.weight**2 * fitted * (2 * evidence.data - fitted)
    return 2 * min(gain[fitted < 0].sum(), gain[fitted > 0].sum()) / (len(fitted) * len(shapes))


def sized(evidence: Evidence, shapes: np.ndarray) -> np.ndarray:
    """The shapes, each as large as is typical."""
    first = len(evidence.given)
    gram, pull = normal_equations(evidence.data, evidence.weight, np.vstack([evidence.given, shapes]))
    sizes = np.ones(first + len(shapes))
    for _ in range(4):
        covariance = np.linalg.inv(gram * sizes * sizes[:, None] + np.eye(len(sizes)))
        coefficients = (covariance @ (pull * sizes)[..., None])[..., 0]
        determined = (1 - covariance.diagonal(axis1=1, axis2=2)).sum(axis=0)
        growth = ((coefficients**2).sum(axis=0) + 1e-9) / (determined + 1e-9)
        sizes[first:] *= np.sqrt(growth[first:])
    return sizes[first:, None] * shapes


def principal_modes(evidence: Evidence, shapes: np.ndarray) -> np.ndarray:
    """The fewest combinations of the shapes that the sample shows."""
    shapes = _worth_keeping(evidence, shapes)
    if len(shapes) < 2 or len(evidence.data) < FEW_SPECTRA:
        return shapes
    coefficients = evidence.coefficients(np.vstack([evidence.given, shapes]))[:, len(evidence.given) :]
    shapes = sized(evidence, np.linalg.eigh(coefficients.T @ coefficients)[1].T @ shapes)
    # In this basis no mode is a near copy of another, so each one's power is its own.
    _, sizes, axes = np.linalg.svd(shapes, full_matrices=False)
    return _worth_keeping(evidence, sizes[:, None] * axes)


def _worth_keeping(evidence: Evidence, shapes: np.ndarray) -> np.ndarray:
    """Those whose power stands out from the noise in them."""
    power = shapes**2 @ evidence.weight.max(axis=0) ** 2
    return shapes[power > max(LEAST_POWER, 2 * math.sqrt(2 / evidence.independent))]
