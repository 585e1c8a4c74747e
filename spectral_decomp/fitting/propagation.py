"""Propagate the noise to any function of all of a spectrum's lines, through their full covariance.

It is the covariance of `covariance`, in plain NumPy, and with the terms between groups of lines.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..jit import kernel
from ..numerics import ZERO
from ..profiles.base import Shape
from ..profiles.evaluation import derivatives, n_parameters
from .baselines import plain
from .batch import Fits, Spectra
from .covariance import Smoothing

_RIDGE = 1e-12  # Of the diagonal. Two lines that the data cannot part still have a sum with an error.


class Linearised(NamedTuple):
    """Fits with equally many lines. Their parameters run line by line, and then come the baseline's."""

    slopes: np.ndarray  # (fit, parameter, channel): the derivatives of the lines' sum.
    inverse: np.ndarray  # Of the objective's curvature.
    from_noise: np.ndarray  # The covariance that the pixel's own noise causes.
    from_priors: np.ndarray  # And that from the true baseline and the sky's scatter.
    held: np.ndarray  # The part of `inverse` that is due to the neighbours.
    noise_gain: np.ndarray  # See `Smoothing`.

    def variance(self, gradients: np.ndarray) -> np.ndarray:
        """Of functions with these (fit, function, parameter) gradients. The baseline's may be left out."""
        from_noise, from_priors = (
            _forms(matrix, gradients) for matrix in (self.from_noise, self.from_priors)
        )
        return self._gain(gradients) * from_noise + from_priors

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        """The same, between the functions."""
        size = gradients.shape[2]
        scaled = gradients * np.sqrt(self._gain(gradients))[..., None]
        parts = (scaled, self.from_noise), (gradients, self.from_priors)
        return np.sum([one @ matrix[:, :size, :size] @ one.swapaxes(1, 2) for one, matrix in parts], axis=0)

    def _gain(self, gradients: np.ndarray) -> np.ndarray:
        share = _forms(self.held, gradients) / np.maximum(_forms(self.inverse, gradients), 1e-300)
        share = np.nan_to_num(share).clip(0, 1)
        return self.noise_gain[np.round(share * (len(self.noise_gain) - 1)).astype(int)]


def _forms(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    size = vectors.shape[2]
    return ((vectors @ matrix[:, :size, :size]) * vectors).sum(axis=2)


def correlated(values: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The product of the noise's correlation matrix with values along their last axis."""
    if len(correlation) == 1:
        return values
    return ndimage.convolve1d(values, np.append(correlation[:0:-1], correlation), mode="constant")


def slopes_of(spectra: Spectra, fits: Fits) -> np.ndarray:
    """The (fit, parameter, channel) derivatives of the model, by the lines and then by the baseline."""
    n_line = fits.components[0].size
    rows = np.empty((len(fits), n_line + spectra.n_modes, spectra.n_channels))
    _fill_slopes(spectra.profile.shape, fits.components, np.ones(spectra.n_channels), rows)
    if spectra.absorbs:
        rows[:, :n_line] *= (plain(spectra, fits)[0].weight / np.maximum(spectra.weight, 1e-300))[:, None]
    rows[:, n_line:] = spectra.baselines.modes
    return rows


def regular_inverse(curvature: np.ndarray, priors: np.ndarray) -> np.ndarray:
    """Of the data's curvature, to whose diagonal it adds that of the priors in place."""
    diagonal = np.einsum("fii->fi", curvature)
    diagonal += priors + _RIDGE * (diagonal + _RIDGE)
    return np.linalg.inv(curvature)


def linearise(
    spectra: Spectra,
    fits: Fits,
    correlation: np.ndarray,
    noise_weight: np.ndarray,
    smoothing: Smoothing | None,
) -> Linearised:
    """For one fit to each spectrum, with no empty slot. See `parameter_errors`."""
    n_fits, count, each = fits.components.shape
    n_line = count * each
    rows = slopes_of(spectra, fits)
    jacobian = rows * spectra.weight[:, None]
    stiffness = np.zeros(rows.shape[:2])
    left_open = np.zeros(rows.shape[:2])
    left_open[:, n_line:] = max(2 * correlation.sum() - 1, 0.5)
    if smoothing is not None:
        stiffness[:, :n_line] = smoothing.stiffness.reshape(n_fits, n_line)
        left_open[:, :n_line] = (smoothing.stiffness * smoothing.scatter).reshape(n_fits, n_line) ** 2
    inverse = regular_inverse(
        jacobian @ jacobian.swapaxes(1, 2), stiffness + (np.arange(rows.shape[1]) >= n_line)
    )
    # Each parameter's response to each channel's noise.
    response = inverse @ (jacobian * (spectra.weight / np.maximum(noise_weight, 1e-300))[:, None])
    return Linearised(
        slopes=rows[:, :n_line],
        inverse=inverse,
        from_noise=correlated(response, correlation) @ response.swapaxes(1, 2),
        from_priors=inverse * left_open[:, None] @ inverse,
        held=inverse * stiffness[:, None] @ inverse,
        noise_gain=np.ones(1) if smoothing is None else smoothing.noise_gain,
    )


@kernel
def _fill_slopes(shape: Shape, components: np.ndarray, weight: np.ndarray, rows: np.ndarray) -> None:
    for fit in range(len(components)):
        for slot in range(components.shape[1]):
            derivatives(
                shape,
                components[fit, slot],
                weight,
                ZERO,
                len(weight),
                rows[fit, n_parameters(shape) * slot :],
            )
