"""The extended method's last step: neighbours set the penalty of each component.

A pixel's neighbours are the eight pixels one stride away, where the noise is no longer its own. They
change what a component costs, never its parameters, which are fitted to the pixel's data alone.
"""

from dataclasses import replace

import numpy as np

from ...constants import FWHM_PER_SIGMA
from ...fitting.batch import AMPLITUDE, Fits, no_components, same
from ...fitting.model import fill_residual
from ...fitting.patch import RING, Loader, Patch, Update
from ...fitting.problem import Problem
from ...jit import kernel
from ...numerics import ZERO
from ...profiles.base import Profile
from ...settings import Settings
from ..gausspyplus.grouping import group
from . import moves
from .objective import Objective
from .pieces import cut
from .search import add_lines, offer, settle


def seed_from_stack(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> Update:
    """Offer each pixel the lines in the sum of its own and its neighbours' residuals.

    These are too faint for most single spectra. A bright neighbour adds nothing, since its own fit
    has removed it.
    """
    members = np.column_stack([pixels, patch.around(pixels, stride * RING)])
    present = patch.counts[members] >= 0
    loaded, rows = np.unique(np.where(present, members, pixels[:, None]), return_inverse=True)
    problem, rows = load(loaded), rows.reshape(members.shape)
    residuals, sums = (
        np.empty(problem.spectra.data.shape),
        np.zeros((len(pixels), problem.spectra.n_channels)),
    )
    noise = _noise_of_sum(present, problem.noise.pixel_correlation, stride)
    arrays = problem.spectra.data, problem.spectra.weight, patch.components[loaded]
    _sum_residuals(problem.spectra.profile, *arrays, rows, present / noise[:, None], residuals, sums)
    own = replace(problem, spectra=problem.spectra[rows[:, 0]])
    stack = replace(own, spectra=replace(own.spectra, data=sums, peak=sums.max(axis=1)))
    old, empty = (
        Fits.whole(own.spectra, start)
        for start in (patch.components[pixels], no_components(len(pixels), patch.components.shape[2]))
    )
    hints = add_lines(replace(Objective.alone(stack, empty), may_split=False), empty)
    hinted = np.flatnonzero(hints.counts)
    hints.components[..., AMPLITUDE] *= (noise / present.sum(axis=1))[:, None]
    objective = Objective.alone(own, old).hearing(
        hints.components[:, None].copy(), np.ones(len(old), np.int64)
    )
    objective = replace(objective, levels=objective.levels._replace(unsupported=0.0))
    fits, changed = offer(objective, old, hinted, old[hinted].adding(hints.components[hinted]))
    return Update(pixels[changed], fits[changed], patch.quality[pixels[changed]])


def hear_neighbours(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> Update:
    """One round: settle each fit at the neighbours' penalties, and offer it what they agree on."""
    problem, neighbours = load(pixels), patch.around(pixels, stride * RING)
    old = Fits.whole(problem.spectra, patch.components[pixels])
    theirs = patch.components[neighbours]
    objective = Objective.alone(problem, old).hearing(theirs, (patch.counts[neighbours] >= 0).sum(axis=1))
    fits = settle(objective, old)
    pooled = theirs.reshape(len(pixels), -1, theirs.shape[-1])
    consensus, _ = group(pooled, settings.mean_separation, settings.fwhm_separation / FWHM_PER_SIGMA)
    fits, _ = offer(objective, fits, np.arange(len(fits)), fits.holding(consensus))
    changed = ~same(old, fits)
    return Update(pixels[changed], fits[changed], patch.quality[pixels[changed]])


def needs_neighbours(problem: Problem, fits: Fits) -> np.ndarray:
    """A (fit, slot) mask of the components that their own spectrum would not keep."""
    objective, (_, pieces) = Objective.alone(problem, fits), cut(fits)
    owners, slots = moves.doubtful(objective, pieces)
    unpaid = np.zeros(pieces.components.shape[:2], bool)
    unpaid[owners, slots] = objective.gain(pieces[owners], problem.solve(pieces[owners].without(slots))) > 0.5
    mask = np.isfinite(fits.components[..., AMPLITUDE])
    mask[mask] = unpaid[np.isfinite(pieces.components[..., AMPLITUDE])]
    return mask


def _noise_of_sum(present: np.ndarray, profile: np.ndarray, stride: int) -> np.ndarray:
    """The noise of the sum of a pixel and those of its neighbours that are present."""
    offsets = stride * np.vstack([[0, 0], RING])
    distance = np.hypot(*(offsets[:, None] - offsets).T)
    correlation = np.interp(distance, np.arange(len(profile) + 1), np.append(profile, 0))
    pairs = present[:, :, None] * present[:, None] * correlation
    return np.sqrt(pairs.reshape(len(present), -1).cumsum(axis=1)[:, -1])


@kernel
def _sum_residuals(
    profile: Profile,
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
        fill_residual(profile, residuals[row], data[row], weights[row], components[row], ZERO, size)
    for pixel in range(len(rows)):
        total, weight = sums[pixel], weights[rows[pixel, 0]]
        for member in range(rows.shape[1]):
            residual, share = residuals[rows[pixel, member]], shares[pixel, member]
            for channel in range(size):
                total[channel] += share * residual[channel]
        for channel in range(size):
            total[channel] = total[channel] / weight[channel] if weight[channel] > 0 else 0.0
