"""Learn how alike neighbours are, and how far true lines lie from the plane through theirs.

It comes from fits to each pixel's own data, net of their errors: smoothed fits would show no scatter.
"""

import functools

import numpy as np

from ...fitting.batch import AMPLITUDE, Fits
from ...fitting.covariance import parameter_errors
from ...fitting.patch import RING, Loader, Patch
from ...likeness import Likeness
from ...settings import Settings
from ..pairs import learn_steps
from ..recipe import Rounds
from .expectations import units_of
from .neighbours import MAJORITY, expected_at

_FREEDOM = 4.0  # Of the Student's t that is fitted, so that jumps and wrong blends do not set the scale.
_GRID = np.geomspace(0.01, 1.0, 41)
# Of amplitude and mean. Less scatter is the sky's curvature, whose pull on a pixel grows with each round.
# Set so that errors cover the truth on smooth simulated skies.
_LEAST_SCATTER = (0.055, 0.025)
_LEAST_LINES = 20


def learn(rounds: Rounds) -> Likeness:
    noise, stride, size = rounds.noise_model, rounds.noise_model.stride, rounds.n_parameters
    found = rounds.sample("comparing neighbours", functools.partial(_pairs, stride=stride), stride)
    one, other = (found.get(name, np.zeros((0, 1, size))) for name in ("one", "other"))
    likeness = learn_steps(one, other, noise)._replace(stride=stride)
    if not likeness.share:
        return likeness
    survey = functools.partial(_residuals, likeness=likeness._replace(scatter=likeness.step))
    found = rounds.sample("measuring their scatter", survey, stride)
    residuals, variances = (
        found.get(name, np.zeros(0)).reshape(-1, size) for name in ("residuals", "variances")
    )
    return likeness._replace(scatter=learn_scatter(residuals, variances, likeness.step))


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
    units = np.where(support[..., None] > MAJORITY, units_of(lines), np.nan)
    # The neighbours' errors are about the pixel's own.
    variances = (errors / units) ** 2 * (1 + 1 / np.maximum(len(RING) * support[..., None], 1))
    return {"residuals": ((fits.components - lines) / units)[:, None], "variances": variances[:, None]}


def learn_scatter(residuals: np.ndarray, variances: np.ndarray, step: tuple[float, ...]) -> tuple[float, ...]:
    """From (line, parameter) differences from the prediction, and the variances that noise gives them."""
    scatter = []
    for residual, variance, most in zip(residuals.T, variances.T, step, strict=True):
        known = np.isfinite(residual + variance)
        total = _GRID[:, None] ** 2 + variance[known]
        cost = (np.log(total) + (_FREEDOM + 1) * np.log1p(residual[known] ** 2 / total / _FREEDOM)).sum(
            axis=1
        )
        # The largest that the data allow, within two standard deviations.
        scatter.append(float(_GRID[cost <= cost.min() + 4].max()) if known.sum() >= _LEAST_LINES else most)
    return (*map(max, scatter, _LEAST_SCATTER), *scatter[len(_LEAST_SCATTER) :])
