"""Which components of nearby pixels are alike, and which share a pixel.

Two components lie  d**2 = sum(difference**2 / (step**2 + errors**2))  apart, over amplitude, mean and
sigma, where the step is that of the cube's `Likeness`. A link's strength is exp(-d**2 / 2 SOFTNESS).
"""

from typing import NamedTuple

import numpy as np

from ..ragged import ragged_index

# Half of the pixels within 2.3, so that one blank pixel, row or column cuts nothing.
OFFSETS = np.array([(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0), (1, 2), (1, -2), (2, 1), (2, -1)])
REACH = int(OFFSETS.max())
SOFTNESS = 3.0  # The number of parameters: a typical true pair then has a strength of 0.6.
_SAME_LINE = 14.0  # A squared distance that three true pairs in a thousand exceed.
_MOST_FOR_BRIGHTNESS = 4.0  # Of that distance: a cloud's edge may be steep.
_MOST_ERROR = 0.5  # Of sigma or of the amplitude. A component that is barely known must not link to all.
_CANDIDATES = 2  # On each side of the place of a mean among a neighbour's.


class Components(NamedTuple):
    """Of a map, by y, then x, then mean."""

    counts: np.ndarray  # (y, x)
    values: np.ndarray  # (parameter, component): amplitude in one unit for all, and mean and sigma.
    errors: np.ndarray


class Links(NamedTuple):
    """Between groups of components, which at first have one each. `one` is the lower number."""

    one: np.ndarray
    other: np.ndarray
    strength: np.ndarray  # Summed over the links.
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
    counts, values = components.counts, components.values.astype(np.float32)
    pixel, (n_y, width) = np.repeat(np.arange(counts.size), counts.ravel()), counts.shape
    stops = counts.cumsum()
    starts, own = stops - counts.ravel(), np.arange(counts[:n_rows].sum())
    variances = np.fmin(components.errors.astype(np.float32), _MOST_ERROR * values[[0, 2, 2]]) ** 2
    length = np.ptp(components.values[1]) + 1 if len(pixel) else 1.0
    places, (y, x) = pixel * length + components.values[1], np.divmod(pixel[own], width)
    parts = []
    for dy, dx in OFFSETS:
        # Turbulent velocities differ as the root of the distance.
        scale = (step * np.sqrt(max(np.hypot(dy, dx) / stride, 0.5))).astype(np.float32)
        one = own[(y + dy < n_y) & (x + dx >= 0) & (x + dx < width)]
        target = pixel[one] + dy * width + dx
        place = np.searchsorted(places, target * length + components.values[1][one])
        first = np.maximum(place - _CANDIDATES, starts[target])
        number = np.minimum(place + _CANDIDATES, stops[target]) - first
        one, other = np.repeat(one, number), ragged_index(first, number)
        # Most candidates are other lines, which their means alone show.
        unit = scale[1] * (values[2][one] + values[2][other]) / 2
        close = (values[1][one] - values[1][other]) ** 2 < _SAME_LINE * (
            unit**2 + variances[1][one] + variances[1][other]
        )
        one, other = one[close], other[close]
        distance = _squared_distance(values, variances, one, other, scale)
        near = distance < _SAME_LINE
        parts.append(_mutual(one[near], other[near], distance[near], len(pixel)))
    one, other, distance = map(np.concatenate, zip(*parts, strict=True))
    later = stops[pixel[own]] - own - 1
    beside = np.repeat(own, later), ragged_index(own + 1, later)
    is_link = np.arange(len(one) + len(beside[0])) < len(one)
    pairs = np.array([np.append(one, beside[0]), np.append(other, beside[1])])
    strength = np.pad(np.exp(-distance / (2 * SOFTNESS)), (0, len(beside[0]))).astype(np.float32)
    height = np.minimum(*values[0][pairs]) * is_link
    return Links(
        pairs[0],
        pairs[1],
        strength,
        height,
        is_link.astype(np.int32),
        (~is_link).astype(np.int32),
        np.where(is_link, pairs, NONE),
    )


def _squared_distance(
    values: np.ndarray, variances: np.ndarray, one: np.ndarray, other: np.ndarray, step: np.ndarray
) -> np.ndarray:
    first, second = values.take(one, axis=1), values.take(other, axis=1)
    units, noise = (
        (first + second)[[0, 2, 2]] / 2,
        variances.take(one, axis=1) + variances.take(other, axis=1),
    )
    squares = (first - second) ** 2 / ((step[:, None] * units) ** 2 + noise)
    return np.minimum(squares[0], _MOST_FOR_BRIGHTNESS) + squares[1] + squares[2]


def _mutual(one: np.ndarray, other: np.ndarray, distance: np.ndarray, size: int) -> tuple[np.ndarray, ...]:
    """The pairs in which each is the other's nearest."""
    kept = np.ones(len(one), bool)
    for side in (one, other):
        least = np.full(size, np.inf, distance.dtype)
        np.minimum.at(least, side, distance)
        kept &= distance == least[side]
    return one[kept], other[kept], distance[kept]
