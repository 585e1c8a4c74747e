"""Learn a `Likeness`'s share and step from the components of pairs of neighbouring pixels."""

import numpy as np
from scipy import special

from ..likeness import Likeness
from ..noise_model import NoiseModel

_FIRST_STEP = (0.5, 1.0, 0.4)  # Wide enough for a rotating disc.
LEAST_STEP = (0.2, 0.2, 0.15)  # Under this, a blend's errors would part lines that belong together.
_EXTRA_STEP = 0.5  # A further parameter is seldom known well enough to learn from.
_SAME_LINE = 14.0  # A squared distance that three true pairs in a thousand exceed.
USUAL_STEP = (0.3, 0.4, 0.25)  # As in CO and HI surveys. It serves where there are too few lines to tell.
_FEW = 20  # Lines. They give a scale to about a quarter.
_SURE_LINE = 50.0  # In chi-square: twice the usual threshold, so that a neighbour would not miss it.
_LEAST_SHARE = 0.15  # Chance gives up to a third of this in a few hundred lines.
_MOST_NUMBERS = 4_000_000


def learn_steps(one: np.ndarray, other: np.ndarray, noise: NoiseModel) -> Likeness:
    """From two (pair, slot, parameter) arrays of tidy components, with amplitudes in one unit."""
    every = -(-len(one) * one.shape[1] * other.shape[1] // _MOST_NUMBERS) or 1
    one, other, step = one[::every], other[::every], np.array(_FIRST_STEP)
    differences, n_channels = _differences(one, other), len(noise.channel_noise)
    for _ in range(3):
        paired = differences[:, _paired(differences, step)].T.astype(float)
        if len(paired) < _FEW:
            step = np.array(USUAL_STEP)
            break
        # From the upper quartile, since a map has calm parts and steep ones.
        step = np.maximum(np.quantile(abs(paired), 0.75, axis=0) / special.ndtri(0.875), LEAST_STEP)
    # Chance is what is left once the neighbour's lines are moved along the band.
    moved = other.copy()
    moved[..., 1] = (moved[..., 1] + n_channels * np.linspace(0.15, 0.85, len(other))[:, None]) % n_channels
    sure = np.sqrt(np.pi) * one[..., 0] ** 2 * one[..., 2] > _SURE_LINE * noise.variance_factor(one[..., 2])
    found, chance = (
        int((_paired(these, step).any(axis=2) & sure).sum())
        for these in (differences, _differences(one, moved))
    )
    # Until some lines say otherwise, half are taken to be shared: the sky is seldom unrelated.
    share = (found - chance + _FEW / 2) / (sure.sum() - chance + _FEW)
    return Likeness(
        float(share) if share > _LEAST_SHARE else 0.0, (*step.tolist(), *[_EXTRA_STEP] * (one.shape[2] - 3))
    )


def _differences(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(parameter, pair, slot, slot), in the units of a `Likeness`."""
    first, second = (np.moveaxis(array[..., :3], 2, 0).astype(np.float32) for array in (one, other))
    first, second = first[..., None], second[:, :, None]
    return 2 * (first - second) / (first + second)[[0, 2, 2]]


def _paired(differences: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Which lines are each other's nearest, and near enough."""
    distance = np.nan_to_num(np.tensordot((step**-2).astype(np.float32), differences**2, 1), nan=np.inf)
    mutual = (distance == distance.min(axis=1, keepdims=True)) & (
        distance == distance.min(axis=2, keepdims=True)
    )
    return mutual & (distance < _SAME_LINE)
