"""The extended method's last step: neighbours set the price of each component.

A pixel's witnesses are the eight pixels one stride away, where the noise is no longer its own. They
change what a component costs, never its parameters, which are fitted to the pixel's data alone.
"""

from dataclasses import replace

import numpy as np

from ...constants import FWHM_PER_SIGMA
from ...settings import Settings
from ...solvers.batch import AMPLITUDE, Fits, no_components
from ...solvers.jit import kernel
from ...solvers.profile import ZERO, fill_residual
from .. import moves
from ..bench import Bench
from ..pieces import cut
from ..pricing import Judge
from ..search import add_lines, offer, same, settle
from .grouping import group
from .patch import RING, Loader, Patch, Update


def seed_from_stack(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> Update:
    """Offer each pixel the lines in the sum of its own and its witnesses' residuals.

    These are too faint for most single spectra. A bright neighbour adds nothing, since its own fit
    has removed it.
    """
    members = np.column_stack([pixels, patch.around(pixels, stride * RING)])
    present = patch.counts[members] >= 0
    loaded, rows = np.unique(np.where(present, members, pixels[:, None]), return_inverse=True)
    bench, rows = load(loaded), rows.reshape(members.shape)
    residuals, sums = np.empty(bench.spectra.data.shape), np.zeros((len(pixels), bench.spectra.n_channels))
    noise = _noise_of_sum(present, bench.noise.pixel_correlation, stride)
    problem = bench.spectra.data, bench.spectra.weight, patch.components[loaded]
    _sum_residuals(*problem, rows, present / noise[:, None], residuals, sums)
    own = replace(bench, spectra=bench.spectra[rows[:, 0]])
    stack = replace(own, spectra=replace(own.spectra, data=sums, peak=sums.max(axis=1)))
    old, empty = (
        Fits.whole(own.spectra, start) for start in (patch.components[pixels], no_components(len(pixels)))
    )
    hints = add_lines(replace(Judge.alone(stack, empty), may_split=False), empty)
    hinted = np.flatnonzero(hints.counts)
    hints.components[..., AMPLITUDE] *= (noise / present.sum(axis=1))[:, None]
    judge = Judge.alone(own, old).hearing(hints.components[:, None].copy(), np.ones(len(old), np.int64))
    judge = replace(judge, tariff=judge.tariff._replace(unsupported=0.0))
    fits, changed = offer(judge, old, hinted, old[hinted].adding(hints.components[hinted]))
    return Update(pixels[changed], fits[changed], patch.quality[pixels[changed]])


def hear_witnesses(patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int) -> Update:
    """One round: settle each fit at the witnesses' prices, and offer it what they agree on."""
    bench, witnesses = load(pixels), patch.around(pixels, stride * RING)
    old = Fits.whole(bench.spectra, patch.components[pixels])
    theirs = patch.components[witnesses]
    judge = Judge.alone(bench, old).hearing(theirs, (patch.counts[witnesses] >= 0).sum(axis=1))
    fits = settle(judge, old)
    pooled = theirs.reshape(len(pixels), -1, 3)
    consensus, _ = group(pooled, settings.mean_separation, settings.fwhm_separation / FWHM_PER_SIGMA)
    fits, _ = offer(judge, fits, np.arange(len(fits)), fits.holding(consensus))
    changed = ~same(old, fits)
    return Update(pixels[changed], fits[changed], patch.quality[pixels[changed]])


def needs_neighbours(bench: Bench, fits: Fits) -> np.ndarray:
    """A (fit, slot) mask of the components that their own spectrum would not keep."""
    judge, (_, pieces) = Judge.alone(bench, fits), cut(fits)
    owners, slots = moves.doubtful(judge, pieces)
    unpaid = np.zeros(pieces.components.shape[:2], bool)
    unpaid[owners, slots] = judge.benefit(pieces[owners], bench.solve(pieces[owners].without(slots))) > 0.5
    mask = np.isfinite(fits.components[..., AMPLITUDE])
    mask[mask] = unpaid[np.isfinite(pieces.components[..., AMPLITUDE])]
    return mask


def _noise_of_sum(present: np.ndarray, profile: np.ndarray, stride: int) -> np.ndarray:
    """The noise of the sum of a pixel and those of its witnesses that are present."""
    offsets = stride * np.vstack([[0, 0], RING])
    distance = np.hypot(*(offsets[:, None] - offsets).T)
    correlation = np.interp(distance, np.arange(len(profile) + 1), np.append(profile, 0))
    pairs = present[:, :, None] * present[:, None] * correlation
    return np.sqrt(pairs.reshape(len(present), -1).cumsum(axis=1)[:, -1])


@kernel
def _sum_residuals(
    data: np.ndarray,
    weights: np.ndarray,
    components: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    residuals: np.ndarray,
    sums: np.ndarray,
) -> None:
    size = data.shape[1]
    for row in range(len(data)):
        fill_residual(residuals[row], data[row], weights[row], components[row], ZERO, size)
    for pixel in range(len(rows)):
        total, weight = sums[pixel], weights[rows[pixel, 0]]
        for member in range(rows.shape[1]):
            residual, share = residuals[rows[pixel, member]], shares[pixel, member]
            for channel in range(size):
                total[channel] += share * residual[channel]
        for channel in range(size):
            total[channel] = total[channel] / weight[channel] if weight[channel] > 0 else 0.0
