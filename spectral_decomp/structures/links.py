"""Which components of nearby pixels are alike, and which share a pixel.

Two pixels' components are paired by the search's own matching. A pair that lies d steps apart is a link of
strength exp(-d**2 / 2 SOFTNESS).
"""

from typing import NamedTuple

import numpy as np

from ..fitting.batch import pack
from ..methods.extended.search.matching import partners_of
from ..methods.extended.search.steps import same_line
from ..ragged import ragged_index

# Half of the pixels within 2.3, so that one blank pixel, row or column cuts nothing.
OFFSETS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (1, -2), (2, 1), (2, -1)])
_N_ADJACENT = 4  # Of those offsets.
_APART = 0.2  # The lowest level of the grouping but zero.
REACH = int(OFFSETS.max())
SOFTNESS = 3.0  # The number of parameters: a typical true pair then has a strength of 0.6.
# A factor on the steps in amplitude, mean and sigma: a cloud's edge may be steep.
_WIDER = np.array([2.0, 1.0, 1.0])


class Components(NamedTuple):
    """Of a map, by y, then x, then mean."""

    counts: np.ndarray  # (y, x)
    values: np.ndarray  # (parameter, component): amplitude in one unit for all, and mean and sigma.
    evidence: np.ndarray  # From 0 to 1: how far its own spectrum shows it.


class Links(NamedTuple):
    """Between groups of components, which at first have one each. `one` is the lower number."""

    one: np.ndarray
    other: np.ndarray
    strength: np.ndarray  # Summed over the links.
    support: np.ndarray  # The same, with each weighted by the lesser evidence of its two ends.
    height: np.ndarray  # The lesser amplitude of the two ends, likewise summed.
    number: np.ndarray
    shared: np.ndarray  # Pixels in which both groups have a component.
    # (side, link): a component at that end of every link; or SEVERAL, or NONE if there is no link.
    ends: np.ndarray

    def take(self, index: np.ndarray) -> "Links":
        return Links(*(array.take(index, axis=-1) for array in self))


SEVERAL, NONE = -1, -2


def links_of(components: Components, n_rows: int, step: np.ndarray, stride: int) -> Links:
    """Those that start in the first `n_rows` rows. `step` holds for pixels `stride` apart."""
    counts, values, evidence = components
    n_y, width = counts.shape
    pixel = np.repeat(np.arange(counts.size), counts.ravel())
    stops = counts.cumsum()
    own = np.arange(counts[:n_rows].sum())
    # Each line carries its number as a further parameter, which the matching leaves alone.
    lines = pack(pixel, np.column_stack([*values, np.arange(len(pixel))]), counts.size)
    y, x = np.nonzero(counts[:n_rows])
    parts = []
    for dy, dx in OFFSETS:
        # Turbulent velocities differ as the root of the distance.
        scale = _WIDER * step * np.sqrt(max(np.hypot(dy, dx) / stride, 0.5))
        here = (y * width + x)[(y + dy < n_y) & (x + dx >= 0) & (x + dx < width)]
        partners, squares = partners_of(same_line(scale), lines[here], lines[here + dy * width + dx])
        linked = np.isfinite(squares)
        parts.append(
            (lines[here, :, 3][linked].astype(int), partners[linked, 3].astype(int), squares[linked])
        )
    one, other, distance = map(np.concatenate, zip(*parts, strict=True))
    strength = np.exp(-distance / (2 * SOFTNESS))
    # A component that touches no partner joins last, when the groups that it might bridge are whole.
    touches = np.zeros(len(pixel), bool)
    for ends in parts[:_N_ADJACENT]:
        touches[np.append(ends[0], ends[1])] = True
    strength[~(touches[one] & touches[other])] *= _APART
    later = stops[pixel[own]] - own - 1
    beside = np.repeat(own, later), ragged_index(own + 1, later)
    is_link = np.arange(len(one) + len(beside[0])) < len(one)
    pairs = np.array([np.append(one, beside[0]), np.append(other, beside[1])])
    strength = np.pad(strength, (0, len(beside[0]))).astype(np.float32)
    height = (np.minimum(*values[0][pairs]) * is_link).astype(np.float32)
    return Links(
        pairs[0],
        pairs[1],
        strength,
        (strength * np.minimum(*evidence[pairs])).astype(np.float32),
        height,
        is_link.astype(np.int32),
        (~is_link).astype(np.int32),
        np.where(is_link, pairs, NONE),
    )
