"""The noise's correlation between pixels, from the signs of differences between channels.

Neither lines nor uneven noise affect those.
"""

import numpy as np

from ....fitting.noise_model import MAX_STRIDE
from ..constants import FEW_PAIRS, LEAST_CORRELATION


def pixel_correlation(blocks: list[np.ndarray], beam_fwhm: float | None, order: int = 3) -> np.ndarray:
    """From (y, x, channel) blocks, or else from the beam."""
    signs = []
    for block in blocks:
        differences = np.diff(block[..., :200], order)
        signs.append((differences > 0).view(np.int8) - (differences < 0).view(np.int8))
    correlation = [1.0]
    while len(correlation) <= MAX_STRIDE and correlation[-1] >= LEAST_CORRELATION:
        lag = len(correlation)
        measured = [value for axis in (0, 1) if (value := _from_signs(signs, lag, axis)) is not None]
        if measured:
            correlation.append(max(*measured, 0.0))
        elif lag > 1:  # Continue as a Gaussian through the last point.
            correlation.append(correlation[-1] ** ((lag / (lag - 1)) ** 2))
        else:
            correlation.append(0.5 ** (4 / beam_fwhm**2) if beam_fwhm else 0.0)
    return np.array(correlation)


def _from_signs(signs: list[np.ndarray], lag: int, axis: int) -> float | None:
    """The correlation of normal values, from their signs (0 if unknown). None if there are too few."""
    products = [block[lag:] * block[:-lag] for block in (block.swapaxes(0, axis) for block in signs)]
    pairs = sum(np.count_nonzero(product) for product in products)
    alike = sum(np.count_nonzero(product > 0) for product in products)
    return float(-np.cos(np.pi * alike / pairs)) if pairs >= FEW_PAIRS else None
