"""Start the coherent fit from the smoothed cube, which shows fainter lines and closer blends."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...fitting.baselines import with_baselines
from ...fitting.batch import AMPLITUDE, Fits, Spectra
from ...fitting.patch import Loader, Patch, Update
from ...jit import kernel
from ...likeness import Likeness
from ...settings import Settings
from .neighbours import correlations, predicted, ring
from .objective import Objective
from .search import offer, search

# Both were set with benchmarks/halves.py.
_GENTLE_STEP = 0.35  # Sigmas to a stride. Under this, a second ring smears a line by less than its sigma.
_PER_PIXEL = 1.5  # What a component must take off each pixel's chi-square, besides its penalty in their sum.


def offsets_of(likeness: Likeness) -> np.ndarray:
    """The pixels that are summed."""
    rings = [ring(number * likeness.stride) for number in (1, 2)[: 1 + (likeness.step[1] < _GENTLE_STEP)]]
    return np.vstack([[0, 0], *rings])


def start_from_smoothed(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, likeness: Likeness
) -> Update:
    """Offer each pixel the fit of its sum with its neighbours."""
    offsets = offsets_of(likeness)
    members = patch.around(pixels, offsets)
    present = patch.counts[members] >= 0
    members = np.where(present, members, pixels[:, None])
    loaded, rows = np.unique(members, return_inverse=True)
    problem, rows = load(loaded), rows.reshape(members.shape)
    # Each spectrum is in units of its own noise, so their sum is weighted by it.
    noise = _noise_of_sum(present, correlations(offsets, problem.noise))
    gain = (present * patch.units[pixels, None] / patch.units[members]).sum(axis=1) / noise
    smoothed = replace(problem, spectra=_summed(problem.spectra, rows, present / noise[:, None]))
    problem = replace(problem, spectra=problem.spectra[rows[:, 0]])
    old = Fits.whole(problem.spectra, patch.components[pixels])
    start = old.holding(old.components.copy())
    start.components[..., AMPLITUDE] *= gain[:, None]
    strict = replace(
        Objective.alone(smoothed.rough(), start), surcharge=_PER_PIXEL * (present.sum(axis=1) / noise) ** 2
    )
    found = search(strict, start).components
    expected = predicted(problem, found[:, None], present[:, :1], offsets[:1], 1 / gain[:, None], likeness)
    expected.trust[present.sum(axis=1) < 2] = 0
    objective = Objective.alone(problem.rough(), old).beside(expected)
    fits, _ = offer(objective, objective.problem.fit(old), np.arange(len(old)), old.holding(expected.lines))
    return Update(pixels, fits, patch.quality[pixels])


def _noise_of_sum(present: np.ndarray, between: np.ndarray) -> np.ndarray:
    variance = np.zeros(len(present))
    for member, row in zip(present.T, between, strict=True):
        variance += member * (present * row).sum(axis=1)
    return np.sqrt(variance)


def _summed(spectra: Spectra, rows: np.ndarray, shares: np.ndarray) -> Spectra:
    """Sum the members of each row of indices with these shares. It is blank where the first is."""
    own, data = spectra[rows[:, 0]], np.zeros((len(rows), spectra.n_channels))
    _sum_spectra(spectra.data, spectra.weight, rows, shares, np.empty(spectra.n_channels), data)

    def total(values: np.ndarray) -> Any:
        return sum(
            share.reshape(-1, *[1] * (values.ndim - 1)) * values[row]
            for row, share in zip(rows.T, shares.T, strict=True)
        )

    own = replace(
        own,
        data=data,
        peak=data.max(axis=1) + total(spectra.peak - spectra.data.max(axis=1)),
        continuum=total(spectra.continuum),
        level=total(spectra.level),
    )
    # Neighbours may share their baselines, which then grow with the signal.
    growth = np.sqrt(rows.shape[1])
    return (
        with_baselines(own, growth * spectra.baselines.modes, total(spectra.baselines.start) / growth)
        if spectra.n_modes
        else own
    )


@kernel
def _sum_spectra(
    datas: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    shares: np.ndarray,
    known: np.ndarray,
    sums: np.ndarray,
) -> None:
    size = datas.shape[1]
    for pixel in range(len(rows)):
        total, whole = sums[pixel], 0.0
        for channel in range(size):
            known[channel] = 1e-300
        for member in range(rows.shape[1]):
            data, weight, share = (
                datas[rows[pixel, member]],
                weights[rows[pixel, member]],
                shares[pixel, member],
            )
            whole += share
            for channel in range(size):
                total[channel] += share * data[channel]
                known[channel] += share if weight[channel] > 0 else 0.0
        for channel in range(size):
            total[channel] = total[channel] / known[channel] * whole if known[channel] > 1e-200 else 0.0
