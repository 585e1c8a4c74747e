"""The extended method's last step: neighbours set the price of each component.

A pixel's witnesses are the eight pixels one stride away, where the noise is no longer its own. They
change what a component costs, never its parameters, which are fitted to the pixel's data alone.
"""

from dataclasses import replace

import numpy as np

from ...settings import Settings
from ...solvers.batch import AMPLITUDE, MEAN, SIGMA, Fits, tidy
from ...solvers.jit import kernel
from ...solvers.profile import FWHM_PER_SIGMA
from .. import moves
from ..bench import Bench
from ..pieces import cut
from ..pricing import Judge
from ..search import offer, same, search, settle
from .grouping import group
from .patch import RING, Loader, Patch, Update

_CONCENTRATED = 3.0  # A line of the stack is some pixel's own if that has this many times the average.


def seed_from_stack(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> Update:
    """Offer each pixel the lines of its stack with the witnesses, which may show in no single spectrum."""
    members = np.column_stack([pixels, patch.around(pixels, stride * RING)])
    present = patch.counts[members] >= 0
    loaded, rows = np.unique(np.where(present, members, pixels[:, None]), return_inverse=True)
    bench, rows = load(loaded), rows.reshape(members.shape)
    own = replace(bench, spectra=bench.spectra[rows[:, 0]])
    sums, gain = _stack(bench, rows, present, stride)
    stack = replace(own, spectra=replace(own.spectra, data=sums, peak=sums.max(axis=1)))
    start = Fits.whole(
        stack.spectra, patch.components[pixels] * np.column_stack([gain, *np.ones((2, len(gain)))])[:, None]
    )
    hints = search(Judge.alone(stack, start), start).components
    hints[..., AMPLITUDE] /= gain[:, None]
    brightest = np.max(
        [_model_at(patch.components[member], hints[..., MEAN]) for member in members.T], axis=0
    )
    hints[brightest > _CONCENTRATED * _model_at(hints, hints[..., MEAN]) + 0.5] = np.nan
    hints = tidy(hints)
    old = Fits.whole(own.spectra, patch.components[pixels])
    judge = replace(
        Judge.alone(own, old), witnesses=hints[:, None].copy(), n_witnesses=np.ones(len(old), np.int64)
    )
    fits, changed = offer(judge, old, np.arange(len(old)), old.holding(hints))
    return Update(pixels[changed], fits[changed], patch.quality[pixels[changed]])


def hear_witnesses(patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int) -> Update:
    """One round: settle each fit at the witnesses' prices, and offer it what they agree on."""
    bench, witnesses = load(pixels), patch.around(pixels, stride * RING)
    old = Fits.whole(bench.spectra, patch.components[pixels])
    theirs = patch.components[witnesses]
    judge = replace(
        Judge.alone(bench, old), witnesses=theirs, n_witnesses=(patch.counts[witnesses] >= 0).sum(axis=1)
    )
    fits = settle(judge, old)
    pooled = theirs.reshape(len(pixels), -1, 3)
    consensus, members = group(pooled, settings.mean_separation, settings.fwhm_separation / FWHM_PER_SIGMA)
    consensus[members[..., 0] < 3] = np.nan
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


def _model_at(components: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Each fit's tallest component at each of its (fit, place) channels."""
    amplitude, mean, sigma = (components[:, None, :, part] for part in (AMPLITUDE, MEAN, SIGMA))
    heights = amplitude * np.exp(-0.5 * np.minimum(((channels[..., None] - mean) / sigma) ** 2, 100))
    return np.fmax.reduce(heights, axis=2, initial=0)


def _stack(bench: Bench, rows: np.ndarray, present: np.ndarray, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums of spectra in units of the sum's own noise, and the S/N that a shared line gains by it."""
    spectra, offsets = bench.spectra, stride * np.vstack([[0, 0], RING])
    distance = np.hypot(*(offsets[:, None] - offsets).T)
    profile = bench.noise.pixel_correlation
    correlation = np.interp(distance, np.arange(len(profile) + 1), np.append(profile, 0))
    noise = np.sqrt(
        (present[:, :, None] * present[:, None] * correlation).reshape(len(rows), -1).cumsum(axis=1)[:, -1]
    )
    data = np.zeros((len(rows), spectra.n_channels))
    _add_rows(spectra.data, rows, present / noise[:, None], data)
    return data, present.sum(axis=1) / noise


@kernel
def _add_rows(data: np.ndarray, rows: np.ndarray, shares: np.ndarray, sums: np.ndarray) -> None:
    for pixel in range(len(rows)):
        total = sums[pixel]
        for member in range(rows.shape[1]):
            spectrum, share = data[rows[pixel, member]], shares[pixel, member]
            for channel in range(len(total)):
                total[channel] += share * spectrum[channel]
