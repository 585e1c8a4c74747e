"""Moment masking (Dame 2011, arXiv:1101.1499): clip a smoothed copy, and grow what is left."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..constants import FWHM_PER_SIGMA

_CUT = 1e-3  # Kernels end where they fall to this share of their peak.
_PLANES_AT_ONCE = 64  # Their padded transforms then take less memory than a tile.


class Kernels(NamedTuple):
    """Gaussians with a peak of 1, on the sky and along the spectrum."""

    sky: np.ndarray
    spectral: np.ndarray

    @classmethod
    def build(cls, sky_ellipse: np.ndarray, channels: float) -> "Kernels":
        """From the FWHM ellipse as a (y, x) matrix of squared pixels, and the FWHM in channels."""
        reach = np.sqrt(-2 * np.log(_CUT)) / FWHM_PER_SIGMA
        half = int(reach * np.sqrt(sky_ellipse.diagonal().max()))
        offsets = np.mgrid[-half : half + 1, -half : half + 1]
        distance = np.einsum(
            "iyx,ij,jyx->yx", offsets, np.linalg.inv(sky_ellipse + 1e-12 * np.eye(2)), offsets
        )
        steps = np.arange(-int(reach * channels), int(reach * channels) + 1)
        return cls(0.5 ** (4 * distance), 0.5 ** (4 * (steps / max(channels, 1e-6)) ** 2))

    def footprints(self, grow: float) -> tuple[np.ndarray, np.ndarray]:
        """The pixels and channels within `grow` times the half maximum, without empty borders."""
        sky, spectral = (kernel >= 0.5 ** (grow**2) - 1e-9 for kernel in self)
        return sky[sky.any(axis=1)][:, sky.any(axis=0)], spectral[spectral]


def _on_sky(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """As scipy.signal.fftconvolve, whose import takes longer than a small cube's fit."""
    lengths = [
        fft.next_fast_len(size + reach // 2, real=True)
        for size, reach in zip(image.shape[:2], kernel.shape, strict=True)
    ]
    lengths = np.maximum(lengths, kernel.shape).tolist()
    transform = fft.rfft2(kernel, lengths)[..., None]
    planes = image.reshape(*image.shape[:2], -1)
    result = np.empty(planes.shape, transform.real.dtype)
    top, left = np.array(kernel.shape) // 2
    for start in range(0, planes.shape[2], _PLANES_AT_ONCE):
        part = slice(start, start + _PLANES_AT_ONCE)
        whole = fft.irfft2(fft.rfft2(planes[..., part], lengths, (0, 1)) * transform, lengths, (0, 1))
        result[..., part] = whole[top : top + image.shape[0], left : left + image.shape[1]]
    return result.reshape(image.shape)


def smooth_on_sky(values: np.ndarray, rms: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smooth (y, x, channel) values, weighted by a map of their noise and blind to NaN.

    Also returns the noise map that this would leave if pixels were independent: a lower limit.
    """
    known, scale = np.isfinite(rms), np.nanmedian(rms)
    weight = np.where(known, (scale / rms) ** 2, 0)
    valid = np.isfinite(values) & known[..., None]
    total = _on_sky(weight, kernel)
    partly_blank = (valid.all(axis=2) != known).any()
    norm = _on_sky(valid * weight[..., None], kernel) if partly_blank else total[..., None]
    with np.errstate(all="ignore"):
        smooth = _on_sky(np.where(valid, values, 0) * weight[..., None], kernel) / norm
        return np.where(valid, smooth, np.nan), np.where(
            known, scale * np.sqrt(_on_sky(weight, kernel**2)) / total, np.nan
        )


def clip(
    smooth: np.ndarray, noise: np.ndarray, kernel: np.ndarray, correlation: np.ndarray, threshold: float
) -> np.ndarray:
    """Smooth along the spectrum too, and mark what passes `threshold` times the noise that is left."""
    valid = np.isfinite(smooth)
    overlaps = np.correlate(kernel, kernel, "full")[len(kernel) - 1 :][: len(correlation)]
    gain = max(2 * overlaps @ correlation[: len(overlaps)] / overlaps[0] - 1, 0.5)
    sums = ndimage.convolve1d(np.where(valid, smooth, 0), kernel, mode="constant")
    variance = gain * ndimage.convolve1d(valid.astype(float), kernel**2, mode="constant")
    return valid & (sums > threshold * noise[..., None] * np.sqrt(variance))


def grow_mask(mask: np.ndarray, sky: np.ndarray, spectral: np.ndarray) -> np.ndarray:
    along = ndimage.maximum_filter1d(mask, len(spectral), mode="constant")
    return _on_sky(along.astype(np.float32), sky.astype(np.float32)) > 0.5
