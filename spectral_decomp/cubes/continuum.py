"""The continuum behind absorbers. Fits see only the depth below it, which is positive like a line."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..constants import MAD_PER_SIGMA

_HIGHEST = 0.95  # The quantile that no absorber reaches, and no spike or narrow emission either.


@dataclass(frozen=True, eq=False)
class Continuum:
    """Of a map or a list of pixels, on the cube's own scale and before any fitted baseline."""

    values: np.ndarray  # (..., channel). An axis along which they do not vary has the length 1.
    level: np.ndarray  # Each pixel's typical value.
    subtracted: np.ndarray  # Where the data have had it taken off.
    given: bool
    seen: np.ndarray | None = None  # The level that the data show. It is not stored.

    def __getitem__(self, pixels: tuple) -> "Continuum":
        values = np.broadcast_to(self.values, (*self.level.shape, self.values.shape[-1]))
        return Continuum(values[pixels], self.level[pixels], self.subtracted[pixels], self.given)

    @property
    def in_data(self) -> np.ndarray:
        """What the data would be without absorbers."""
        return np.where(self.subtracted[..., None], 0.0, self.values)


def amplitude_units(rms: np.ndarray, continuum: Continuum | None) -> np.ndarray:
    """What a stored amplitude is in units of: the noise, in brightness or in opacity."""
    return rms if continuum is None else rms / np.maximum(continuum.level, rms)


def unabsorbed_level(values: np.ndarray) -> np.ndarray:
    """The level of each row's highest values. Absorbers may cover nearly all of the band."""
    noise = quantile(abs(np.diff(values)), 0.5) / np.sqrt(2) / MAD_PER_SIGMA
    rough = quantile(values, _HIGHEST) - special.ndtri(_HIGHEST) * noise
    return np.nan_to_num(quantile(np.where(values >= (rough - 3 * noise)[:, None], values, np.nan), 0.5))


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """Of each row, ignoring NaN. NumPy's own would take one row at a time."""
    ranks = (share * np.isfinite(values).sum(axis=1)).astype(int)
    return np.sort(values, axis=1)[np.arange(len(values)), ranks]
