"""Learn a `Likeness`'s share and step from the components of pairs of neighbouring pixels."""

import numpy as np

from ..constants import MAD_PER_SIGMA
from ..likeness import Likeness

_FIRST_STEP = (0.5, 1.0, 0.4)  # Wide enough for a rotating disc.
LEAST_STEP = (0.2, 0.2, 0.15)  # Under this, a blend's errors would part lines that belong together.
_EXTRA_STEP = 0.5
_SAME_LINE = 14.0  # A squared distance that three true pairs in a thousand exceed.
_SURE = 4.0  # Standard deviations by which neighbours must beat chance.
_MOST_NUMBERS = 4_000_000


def learn_steps(one: np.ndarray, other: np.ndarray, n_channels: int) -> Likeness:
    """From two (pair, slot, parameter) arrays of tidy components, with amplitudes in one unit."""
    every = -(-len(one) * one.shape[1] * other.shape[1] // _MOST_NUMBERS) or 1
    one, other, step = one[::every], other[::every], np.array(_FIRST_STEP)
    extras, total = (_EXTRA_STEP,) * (one.shape[2] - 3), np.isfinite(one[..., 0]).sum()
    differences = _differences(one, other)
    for _ in range(3):
        paired = _paired(differences, step)
        if not len(paired):
            return Likeness(0.0, _FIRST_STEP + extras)
        step = np.maximum(np.quantile(abs(paired), 0.75, axis=0) / (1.7 * MAD_PER_SIGMA), LEAST_STEP)
    # Chance is what is left once the neighbour's lines are moved along the band.
    moved = other.copy()
    moved[..., 1] = (moved[..., 1] + n_channels * np.linspace(0.15, 0.85, len(other))[:, None]) % n_channels
    found, chance = len(_paired(differences, step)), len(_paired(_differences(one, moved), step))
    # Each pair of pixels may have been counted both ways.
    share = (found - chance) / (total - chance) if found - chance > _SURE * np.sqrt(2 * chance + 1) else 0.0
    return Likeness(float(share), (*step.tolist(), *extras))


def _differences(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(parameter, pair, slot, slot), in the units of a `Likeness`."""
    first, second = (np.moveaxis(array[..., :3], 2, 0).astype(np.float32) for array in (one, other))
    first, second = first[..., None], second[:, :, None]
    return 2 * (first - second) / (first + second)[[0, 2, 2]]


def _paired(differences: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The differences of the lines that are each other's nearest, and near enough."""
    distance = np.nan_to_num(np.tensordot((step**-2).astype(np.float32), differences**2, 1), nan=np.inf)
    mutual = (distance == distance.min(axis=1, keepdims=True)) & (
        distance == distance.min(axis=2, keepdims=True)
    )
    return differences[:, mutual & (distance < _SAME_LINE)].T.astype(float)
