"""The correlation between channels, from the variance of second differences at growing lags.

At a lag k that variance is 6 - 8 rho(k) + 2 rho(2k). It ignores offsets and slopes, and faint lines add only
k**4 to it. So it rises until the correlation has died out, and is then level.
"""

import math
from typing import NamedTuple

import numpy as np

from ..constants import AGREEMENT, FAR_HIGHER, FEW_SPECTRA, LEVEL_RISE, MAX_LAG, SIGNIFICANT
from .rms import difference_gain


class Variogram(NamedTuple):
    noise: np.ndarray | None  # The values, with NaN for lines. None stands for white noise.
    correlation: np.ndarray
    rms: float
    slow_share: float = 0.0  # Of the variance, that beyond the first level stretch.
    most_slow_variance: float = math.inf  # More than this may be a baseline.

    def rms_per_roughness(self, order: int) -> float:
        """For differences of an order. NaN if there are too few of them to tell."""
        if self.noise is None:
            return 1.0
        variance, count = _mean_square(np.diff(self.noise, order) / difference_gain(order))
        if count >= FEW_SPECTRA * order and variance > 0:
            return self.rms / math.sqrt(variance)
        if order > 3:
            return math.nan
        # Third differences have the variance 20 - 30 rho(1) + 12 rho(2) - 2 rho(3).
        return max(np.pad(self.correlation, (0, 3))[:4] @ [1, -1.5, 0.6, -0.1], 0.1) ** -0.5


def variogram_of(noise: np.ndarray, overlap: float, counts_all: bool = False) -> Variogram:
    """`overlap` spectra share their noise. With `counts_all`, it goes on past a level that is far too low."""
    total = _mean_square(noise)[0] or 1.0
    variances: list[float] = []
    start = 0  # Of the lags since which it has been level.
    level = 0.0
    for lag in range(1, min(MAX_LAG, (noise.shape[1] - 1) // 2) + 1):
        variance, count = _mean_square(noise[:, 2 * lag :] - 2 * noise[:, lag:-lag] + noise[:, : -2 * lag])
        if count < 2 * FEW_SPECTRA or not variance > 0:
            break
        variances.append(variance / 6)
        # Once some correlation is sure, stopping early does more harm than going on.
        chance = (SIGNIFICANT + 1) / (2 if start else 1) * math.sqrt(overlap / count)
        tolerance = min(min(LEVEL_RISE * max(start / 2, 1), AGREEMENT) + chance, 0.5)
        while abs(math.log(variances[-1] / variances[start])) > tolerance:
            start += 1
        if not level and lag > start + max(2, start + 1):
            level = float(np.mean(variances[start + (start + 1) // 2 :]))
            if not counts_all or len(noise) < FEW_SPECTRA or total < FAR_HIGHER * level:
                return Variogram(noise, _correlation(variances if start else [], level), math.sqrt(level))
    if level:
        return Variogram(noise, _correlation(variances, total), math.sqrt(total), 1 - level / total)
    level = min(total, float(np.max(variances))) if len(variances) > 2 else total
    late = np.array(variances[MAX_LAG // 2 :])
    most = math.inf
    # Waves swing it up and down, and curved baselines never let it level off.
    if len(variances) == MAX_LAG and late.max() > FAR_HIGHER * late.min():
        most = 3 * variances[2] / level
    return Variogram(noise, _correlation(variances, level), math.sqrt(level), most_slow_variance=most)


def _correlation(variances: list[float], level: float) -> np.ndarray:
    """Up to the lag at which the variances reach their level."""
    shortfall = np.append(1 - np.array(variances) / level, 0)
    size = 1 + int(np.argmax(shortfall < LEVEL_RISE / 2))
    correlation = np.zeros(2 * size)
    for lag in range(size - 1, 0, -1):
        correlation[lag] = 0.75 * shortfall[lag - 1] + correlation[2 * lag] / 4
    correlation[0] = 1
    return correlation[:size]


def _mean_square(values: np.ndarray) -> tuple[float, int]:
    count = values.size - int(np.count_nonzero(np.isnan(values)))
    return float(np.fmax(values * values, 0).sum()) / max(count, 1), count
