"""The coherent fit: each pixel lowers the objective, given what its neighbours predict.

The neighbours are the eight pixels one stride away, where the noise is no longer the pixel's own.
"""

import functools
import os
from dataclasses import replace

import numpy as np

from ...fitting.baselines import with_baselines
from ...fitting.batch import AMPLITUDE, Fits, Spectra, same
from ...fitting.covariance import parameter_errors
from ...fitting.patch import RING, Loader, Patch, Update
from ...fitting.problem import Problem
from ...jit import kernel
from ...likeness import Likeness
from ...settings import Settings
from ..pairs import learn_steps
from ..recipe import Rounds
from .expectations import Expected, predict, units_of
from .objective import Objective
from .scatter import learn_scatter
from .search import offer, search, settle

E = lambda k, d: float(os.environ.get(k, d))

ROUNDS = int(E("ROUNDS", 6))
_WORTH_TRYING = E("TRY", 0.2)  # The support from which a missing line is offered.
_MAJORITY = E("MAJ", 0.45)
_MOVED = E("MOVED", 0.03)


def expected_at(problem: Problem, patch: Patch, pixels: np.ndarray, likeness: Likeness) -> Expected:
    neighbours = patch.around(pixels, likeness.stride * RING)
    scales = patch.units[neighbours] / patch.units[pixels, None]
    return _predicted(
        problem, patch.components[neighbours], patch.counts[neighbours] >= 0, RING, scales, likeness
    )


def _predicted(
    problem: Problem,
    theirs: np.ndarray,
    present: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    likeness: Likeness,
) -> Expected:
    heights, informs = problem.spectra.profile.pattern()[1], bool(problem.settings.coherence)
    return predict(theirs, present, offsets, scales, likeness, problem.noise, heights @ heights, informs)


def learn(rounds: Rounds) -> Likeness:
    """From a sample of fits that no neighbour has informed."""
    stride = rounds.noise_model.stride
    found = rounds.sample("comparing neighbours", functools.partial(_pairs, stride=stride), stride)
    if not found:
        return Likeness(0.0, (), (), stride)
    likeness = learn_steps(found["one"], found["other"], len(rounds.noise_model.channel_noise))._replace(
        stride=stride
    )
    if not likeness.share:
        return likeness
    found = rounds.sample(
        "measuring their scatter",
        functools.partial(_residuals, likeness=likeness._replace(scatter=likeness.step)),
        stride,
    )
    residuals, variances = (
        found[name].reshape(-1, len(likeness.step)) for name in ("residuals", "variances")
    )
    scatter = learn_scatter(residuals, variances, likeness.step)
    if os.environ.get("V"):
        print(likeness, np.round(scatter, 3))
    return likeness._replace(scatter=tuple(E("SC", 1) * np.array(scatter)))


def _pairs(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> dict[str, np.ndarray]:
    """Each pixel's components beside those of its neighbours along the row and the column."""
    neighbours = patch.around(pixels, stride * RING[:4])
    own, theirs = patch.components[np.repeat(pixels, 4).reshape(-1, 4)], patch.components[neighbours]
    theirs[..., AMPLITUDE] *= (patch.units[neighbours] / patch.units[pixels, None])[..., None]
    own[patch.counts[neighbours] < 0] = np.nan
    return {"one": own, "other": theirs}


def _residuals(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, likeness: Likeness
) -> dict[str, np.ndarray]:
    problem = load(pixels)
    fits, expected = (
        Fits.whole(problem.spectra, patch.components[pixels]),
        expected_at(problem, patch, pixels, likeness),
    )
    slots, support, _ = expected.match(fits)
    lines = expected.lines[np.arange(len(fits))[:, None], slots]
    errors = parameter_errors(problem.spectra, fits, problem.noise.channel_correlation).values[
        ..., : lines.shape[2]
    ]
    units = np.where(support[..., None] > _MAJORITY, units_of(lines), np.nan)
    # The neighbours' errors are about the pixel's own.
    variances = (errors / units) ** 2 * (1 + 1 / np.maximum(len(RING) * support[..., None], 1))
    return {"residuals": ((fits.components - lines) / units)[:, None], "variances": variances[:, None]}


def start_from_smoothed(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, likeness: Likeness
) -> Update:
    """Offer each pixel the fit of its mean with its neighbours, which shows fainter lines and closer blends."""
    members = np.column_stack([pixels, patch.around(pixels, likeness.stride * RING)])
    present = patch.counts[members] >= 0
    loaded, rows = np.unique(np.where(present, members, pixels[:, None]), return_inverse=True)
    problem, rows = load(loaded), rows.reshape(members.shape)
    # Weighted by noise, and so in the unit of the sum of the spectra, each in its own.
    noise = _noise_of_sum(present, problem.noise.pixel_correlation, likeness.stride)
    gain = (
        present * patch.units[pixels, None] / patch.units[np.where(present, members, pixels[:, None])]
    ).sum(axis=1) / noise
    smoothed = replace(problem, spectra=_summed(problem.spectra, rows, present / noise[:, None]))
    problem = replace(problem, spectra=problem.spectra[rows[:, 0]])
    old = Fits.whole(problem.spectra, patch.components[pixels])
    start = old.components.copy()
    start[..., AMPLITUDE] *= gain[:, None]
    start = Fits.whole(smoothed.spectra, start)
    found = search(Objective.alone(smoothed, start), start).components
    expected = _predicted(
        problem, found[:, None], present[:, :1], np.zeros((1, 2)), 1 / gain[:, None], likeness
    )
    objective = Objective.alone(problem, old).beside(expected)
    fits, _ = offer(objective, objective.problem.fit(old), np.arange(len(old)), old.holding(expected.lines))
    return Update(pixels, fits, patch.quality[pixels])


def follow_neighbours(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, likeness: Likeness
) -> Update:
    """One round: refit each pixel under its neighbours' prediction, and offer it the lines that they have."""
    problem = load(pixels)
    old, expected = (
        Fits.whole(problem.spectra, patch.components[pixels]),
        expected_at(problem, patch, pixels, likeness),
    )
    objective = Objective.alone(problem, old).beside(expected)
    fits = settle(objective, objective.problem.fit(old))
    for adopt in (True, False):
        slots, support, _ = expected.match(fits)
        missing = expected.support >= (_MAJORITY if adopt else _WORTH_TRYING)
        missing[np.nonzero(slots >= 0)[0], slots[slots >= 0]] = False
        odd = np.isfinite(fits.components[..., AMPLITUDE]) & (support < _MAJORITY)
        owners = np.flatnonzero(missing.any(axis=1) | (adopt & odd.any(axis=1)))
        lines = np.where(
            (expected.support >= _MAJORITY if adopt else missing)[owners, :, None],
            expected.lines[owners],
            np.nan,
        )
        fits, _ = offer(
            objective, fits, owners, fits[owners].holding(lines) if adopt else fits[owners].adding(lines)
        )
    changed = ~same(old, fits, _MOVED)
    if os.environ.get("V"):
        print(len(pixels), changed.sum(), (old.counts != fits.counts).sum(), end=" | ")
    return Update(pixels, fits, patch.quality[pixels], changed)


def _noise_of_sum(present: np.ndarray, correlations: np.ndarray, stride: int) -> np.ndarray:
    """The noise of the sum of a pixel and those of its neighbours that are present."""
    offsets = stride * np.vstack([[0, 0], RING])
    distance = np.hypot(*(offsets[:, None] - offsets).T)
    correlation = np.interp(distance, np.arange(len(correlations) + 1), np.append(correlations, 0))
    pairs = present[:, :, None] * present[:, None] * correlation
    return np.sqrt(pairs.reshape(len(present), -1).cumsum(axis=1)[:, -1])


def _summed(spectra: Spectra, rows: np.ndarray, shares: np.ndarray) -> Spectra:
    """For each row of (pixel, member) indices, the members' sum with these shares, blank where the first is."""
    own, data = spectra[rows[:, 0]], np.zeros((len(rows), spectra.n_channels))
    _sum_spectra(spectra.data, spectra.weight, rows, shares, np.empty(spectra.n_channels), data)

    def total(values: np.ndarray) -> np.ndarray:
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
