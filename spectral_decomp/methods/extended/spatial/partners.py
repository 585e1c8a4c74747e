"""The partners of components in the pixels that touch theirs."""

from typing import NamedTuple

import numpy as np

from ....fitting.patch import RING, Patch
from ..search.matching import match_rows
from ..search.state import Metric


class Partners(NamedTuple):
    """Of each (pixel, slot, neighbour). A component's number is its place in the patch's flat slots."""

    numbers: np.ndarray  # -1 where it has none.
    squares: np.ndarray  # Their squared distance, or NaN.
    has_data: np.ndarray  # (pixel, neighbour)


def partners_in(patch: Patch, pixels: np.ndarray, metric: Metric) -> Partners:
    """Past the patch there are no data."""
    nowhere = len(patch.counts) - 1
    numbers = np.pad(patch.numbers, 1, constant_values=nowhere)
    around = numbers[patch.y[pixels, None] + 1 + RING[:, 0], patch.x[pixels, None] + 1 + RING[:, 1]]
    own = np.repeat(pixels, len(RING))
    ratios = patch.units[around.ravel()] / patch.units[own]
    slots, squares = match_rows(
        metric,
        patch.components,
        patch.components,
        own,
        around.ravel(),
        ratios,
        metric.offset * (1 + ratios) / 2,
    )
    n_slots = patch.components.shape[1]
    found = np.where(slots >= 0, around.reshape(-1, 1) * n_slots + slots, -1)
    shape = len(pixels), len(RING), n_slots
    return Partners(
        found.reshape(shape).swapaxes(1, 2), squares.reshape(shape).swapaxes(1, 2), around != nowhere
    )
