"""Warnings for noise that the model cannot hold, or that the lines hide."""

import numpy as np
from scipy import special

from ....exceptions import warn
from ..constants import AGREEMENT, CLIP, FEW_SPECTRA, SIGNIFICANT
from .learning import Learned


def check_noise(learned: Learned, independent: float) -> None:
    model, _, fit, residuals = learned
    if (residuals.kept**2).sum(axis=2).mean() < FEW_SPECTRA / 2 and np.mean(fit.lines > 1) > 0.8:
        warn(
            "Lines fill the band, and the measured noise is probably too high. Give noise=, or a wider band."
        )
    known = model.channel_noise[np.isfinite(model.channel_noise)]
    # Even noise in a part of the band is described well, but sidelobes climb in steps.
    if (
        5 * np.count_nonzero(known > 1) > len(known)
        and known.max() > CLIP
        and np.quantile(known[known > 1], 0.25) < known.max() / 2
    ):
        warn(
            f"The noise varies {known.max():.0f}-fold along the band. The noise map holds the rms of the "
            "quiet channels, and many are noisier: see fit.noise_model.channel_noise. If the excess is "
            "sidelobes, it also varies over the sky, and noise= should give a value for each voxel."
        )
    elif _is_uneven(learned, independent):
        warn(
            "The noise is too uneven for one rms in each pixel and one factor for each channel, as in a "
            "mosaic, a stack or the sidelobes of a bright source. Its peaks may be fitted as lines. Give "
            "noise= with a value for each voxel."
        )


def _is_uneven(learned: Learned, independent: float) -> bool:
    """Whether the residuals, away from lines, differ in size between parts of the band (Levene's test)."""
    is_used = (learned.fit.trust > 0) & (learned.fit.lines < 1)
    is_used &= is_used.sum(axis=1, keepdims=True) > 4 * FEW_SPECTRA
    if not is_used.any():
        return False
    n_parts = np.clip(is_used.shape[1] // (4 * FEW_SPECTRA), 4, FEW_SPECTRA)
    starts = np.arange(n_parts) * is_used.shape[1] // n_parts
    counts = np.add.reduceat(is_used.astype(int), starts, axis=1)
    sizes = abs(learned.residuals.data) * is_used
    sizes /= sizes.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1) + 1e-30
    excess = np.add.reduceat(sizes, starts, axis=1) / np.maximum(counts, 1) - 1
    correlation = learned.model.channel_correlation
    freedom = np.maximum(np.count_nonzero(counts, axis=1) - 1, 0).sum()
    between = (counts * excess**2).sum()
    within = ((sizes[is_used] - 1) ** 2).sum() - between
    variance = within / (counts.sum() - np.count_nonzero(counts))
    chance = freedom * variance * (2 * correlation @ correlation - 1)
    worth = max(freedom * independent / len(counts), 1)
    most = chance * special.chdtri(worth, special.ndtr(-SIGNIFICANT)) / worth
    return bool(between > max(most, chance + AGREEMENT**2 * counts.sum()))
