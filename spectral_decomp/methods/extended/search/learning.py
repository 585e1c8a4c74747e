"""Learn how alike neighbours are, and how far true lines lie from the mean of theirs.

It comes from fits to each pixel's own data, net of their errors: smoothed fits would show no scatter.
"""

import functools

import numpy as np

from ....fitting.batch import AMPLITUDE, MEAN, SIGMA
from ....fitting.errors import parameter_errors
from ....fitting.patch import RING, Loader, Patch
from ....settings import Settings
from ...likeness import Likeness
from ...recipe import Rounds
from .. import constants
from .matching import partners_of
from .steps import learn_steps, same_line

_GRID = np.geomspace(0.01, 1.0, 41)


def learn(rounds: Rounds) -> Likeness:
    noise = rounds.noise_model
    size = rounds.n_parameters
    survey = functools.partial(_surroundings, stride=noise.stride)
    found = rounds.sample("comparing neighbours", survey, noise.stride).get("lines", np.zeros((0, 1, size)))
    found = found.reshape(-1, len(RING) + 2, *found.shape[1:])
    own = found[:, :1]
    errors = found[:, 1]
    theirs = found[:, 2:]
    # A neighbour that does not exist has an infinite mean.
    exists = ~np.isinf(theirs[:, :4, 0, MEAN])
    pairs = np.broadcast_to(own, theirs[:, :4].shape)[exists], theirs[:, :4][exists]
    likeness = learn_steps(*pairs, noise)._replace(stride=noise.stride)
    if not likeness.share:
        return likeness
    partners = partners_of(same_line(likeness.step), own, theirs)[0]
    # Opposite neighbours, whose mean a gradient does not move.
    opposite = (partners[:, ::2] + partners[:, 1::2]) / 2
    n_pairs = np.isfinite(opposite).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        expected = np.where(n_pairs >= 2, np.nansum(opposite, axis=1) / n_pairs, np.nan)
        # The neighbours' errors are about the pixel's own.
        variances = (errors / scales_of(expected)) ** 2 * (1 + 1 / (2 * n_pairs))
        residuals = (own[:, 0] - expected) / scales_of(expected)
    return likeness._replace(
        scatter=_scatter(residuals.reshape(-1, size), variances.reshape(-1, size), likeness.step)
    )


def scales_of(lines: np.ndarray) -> np.ndarray:
    """The units of a `Likeness`'s scatter."""
    scales = lines.copy()
    scales[..., MEAN] = lines[..., SIGMA]
    return scales


def neighbours_lines(patch: Patch, pixels: np.ndarray, stride: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Their (pixel, neighbour, slot, parameter) lines in each pixel's units, and the ratios of the units.

    A ratio is NaN where there is no neighbour.
    """
    around = patch.around(pixels, stride * RING)
    ratios = np.where(patch.counts[around] >= 0, patch.units[around] / patch.units[pixels, None], np.nan)
    lines = patch.components[around]
    lines[..., AMPLITUDE] *= ratios[..., None]
    return lines, ratios


def _surroundings(
    patch: Patch, pixels: np.ndarray, load: Loader, settings: Settings, stride: int
) -> dict[str, np.ndarray]:
    """Each pixel's lines, their errors, and the lines of the neighbours whose noise is not its own."""
    problem = load(pixels)
    own = patch.components[pixels]
    errors = parameter_errors(problem, problem, own)
    theirs, ratios = neighbours_lines(patch, pixels, stride)
    theirs[np.isnan(ratios), 0, MEAN] = np.inf
    return {"lines": np.concatenate([own[:, None], errors.values[:, None], theirs], axis=1)}


def _scatter(residuals: np.ndarray, variances: np.ndarray, step: tuple[float, ...]) -> tuple[float, ...]:
    """From (line, parameter) differences from the neighbours' mean, and their variances from noise."""
    freedom = constants.SCATTER_FREEDOM
    scatter = []
    # With too few lines to tell, the scatter is what the objective assumes.
    assumed = np.array(step) * constants.STEP_SHARE / np.sqrt(constants.STIFFNESS)
    for residual, variance, usual in zip(residuals.T, variances.T, assumed.tolist(), strict=True):
        known = np.isfinite(residual + variance)
        total = _GRID[:, None] ** 2 + variance[known]
        cost = (np.log(total) + (freedom + 1) * np.log1p(residual[known] ** 2 / total / freedom)).sum(axis=1)
        # The largest that the data allow, within two standard deviations.
        largest = float(_GRID[cost <= cost.min() + 4].max())
        scatter.append(largest if known.sum() >= constants.FEW_LINES else usual)
    return tuple(scatter)
