"""Find the channels that hold no line: those in which no running sum stands out from the noise."""

import math

import numpy as np

from ....constants import MAD_PER_SIGMA
from ....jit import helper, kernel
from ....numerics import span
from ..constants import AGREEMENT, BOX_WIDTHS, CLIP, FEW_SPECTRA, LEAST_SEEN


def line_free(scaled: np.ndarray) -> np.ndarray:
    """For (spectrum, channel) values in units of their roughness, whose correlation is not known.

    Noise and baselines widen a running sum on both sides of zero, and lines on only one. So its
    deviation is taken from its quieter side.
    """
    free = np.isfinite(scaled)
    deviation = _quieter_side(scaled) or 1.0
    growth = 3.0
    for width in BOX_WIDTHS[: np.searchsorted(BOX_WIDTHS, scaled.shape[1], "right")]:
        if width > 1:
            count = scaled.shape[1] // width
            sums = np.where(free, scaled, np.nan)[:, : count * width].reshape(-1, width) @ np.ones(width)
            if np.isfinite(sums).sum() >= FEW_SPECTRA:
                # Three values add up to between the sum of independent ones and that of equal ones.
                growth = min(max(_quieter_side(sums) / deviation, math.sqrt(3)), 3)
            deviation *= growth
        _mask_rows(scaled, width, CLIP * deviation, np.empty(scaled.shape[1] + 1), free)
    return free


def _quieter_side(values: np.ndarray) -> float:
    """The standard deviation that it implies, or 0 if either side has too few values."""
    values = values.ravel()[:: values.size // 10_000 | 1]
    sides = values[values > 0], -values[values < 0]
    if min(map(len, sides)) < max(LEAST_SEEN / 2 * sum(map(len, sides)), 3):
        return 0.0
    # The lower of two medians is too low, if nothing has raised the other.
    quieter = (1 + 2 * AGREEMENT) * min(float(np.median(side)) for side in sides)
    return min(quieter, float(np.median(np.concatenate(sides)))) / MAD_PER_SIGMA


def box_limits(correlation: np.ndarray) -> np.ndarray:
    """The running sum of each width that stands out from noise of rms 1."""
    overlaps = np.maximum(np.array(BOX_WIDTHS)[:, None] - np.arange(len(correlation)), 0)
    return CLIP * np.sqrt(np.maximum(2 * overlaps @ correlation - BOX_WIDTHS, 0.5))


@helper
def mask_boxes(spectrum: np.ndarray, width: int, limit: float, sums: np.ndarray, free: np.ndarray) -> None:
    """Mask every run of `width` channels whose free ones sum to more than `limit`, and its wings."""
    total = sums[0] = 0.0
    for channel in range(len(spectrum)):
        total += spectrum[channel] if free[channel] else 0.0
        sums[channel + 1] = total
    wing = 2 + width // 3
    ahead = sums[width:]
    done = 0
    for start in range(len(ahead)):
        if abs(ahead[start] - sums[start]) > limit:
            for channel in span(max(start - wing, done), min(start + width + wing, len(free))):
                free[channel] = False
            done = start + width + wing


@kernel
def _mask_rows(values: np.ndarray, width: int, limit: float, sums: np.ndarray, free: np.ndarray) -> None:
    for row in range(len(values)):
        mask_boxes(values[row], width, limit, sums, free[row])
