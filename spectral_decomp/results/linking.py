"""Give each component of a result the label of its structure."""

import functools

import numpy as np

from ..execution.grid import seeded_sample
from ..files import release
from ..fitting.patch import RING
from ..methods.extended.constants import USUAL_STEP
from ..methods.extended.search.steps import learn_steps
from ..methods.likeness import Likeness
from ..structures.grouping import group
from ..structures.links import REACH, Components, Links, links_of
from .contents import Contents
from .patches import in_slots

LEAST_PIXELS = 4  # Fewer have no shape.
_BAND = 60_000  # Components that are linked at once: about 150 MB.
_SAMPLE = 600  # Pixels, as for the coherent fit.
_DETECTED = 6.0  # The significance from which one spectrum surely shows a line.


def labels_of(contents: Contents, min_pixels: int, tolerance: float) -> np.ndarray:
    """In the order of the table: from 1, and 0 for none."""
    if not len(contents.components):
        return np.zeros(0, np.int32)
    likeness = contents.likeness or likeness_of(contents)
    # Without shared lines, what was learned is the distance between chance pairs.
    step = tolerance * np.array(likeness.step[:3] if likeness.share else USUAL_STEP)
    shared = step, likeness.stride, np.nanmax(contents.units)
    bands = [
        functools.partial(_band, contents, rows, part, *shared) for rows, part, _ in contents.bands(_BAND)
    ]
    groups = group(bands, LEAST_PIXELS)
    n_groups = groups.max() + 1
    n_pixels = np.zeros(n_groups)
    for _, part, owners in contents.bands(_BAND):
        np.add.at(n_pixels, np.unique(owners * n_groups + groups[part]) % n_groups, 1)
    kept = n_pixels >= min_pixels
    labels = (kept * np.cumsum(kept)).astype(np.int32)
    for _, part, _ in contents.bands(_BAND):
        groups[part] = groups[contents.table_order(np.arange(part.start, part.stop))]
    return labels[groups]


def _band(
    contents: Contents, rows: slice, part: slice, step: np.ndarray, stride: int, largest: float
) -> tuple[np.ndarray, Links]:
    wider = slice(rows.start, rows.stop + REACH)
    counts = contents.pixels["count"][wider].clip(0)
    found = contents.components[part.start : part.start + counts.sum()]
    values = np.array([found["snr"], found["mean"], found["sigma"]])
    values[0] *= np.repeat(contents.units[wider] / largest, counts.ravel())
    evidence = _evidence(contents, found) if contents.has_sheets else np.ones(len(found))
    links = links_of(Components(counts, values, evidence), rows.stop - rows.start, step, stride)
    release(contents.components)
    return values[0, : part.stop - part.start], links


def _evidence(contents: Contents, found: np.ndarray) -> np.ndarray:
    """A faint component has its neighbours' velocity, so its likeness to them cannot join two clouds."""
    squares = found["snr"] ** 2 * found["sigma"] * np.sqrt(np.pi)
    return np.minimum(squares / contents.noise_model.variance_factor(found["sigma"]) / _DETECTED**2, 1)


def likeness_of(contents: Contents) -> Likeness:
    """For a result that has not learned one."""
    counts = contents.pixels["count"]
    stride = contents.noise_model.stride
    y, x = np.divmod(seeded_sample(counts > 0, _SAMPLE, contents.settings.random_seed), counts.shape[1])
    y, x = np.repeat(y, 4), np.repeat(x, 4)
    far_y, far_x = np.array([y, x]) + np.tile(stride * RING[:4].T, len(y) // 4)
    known = (far_y >= 0) & (far_y < counts.shape[0]) & (far_x >= 0) & (far_x < counts.shape[1])
    known[known] = counts[far_y[known], far_x[known]] >= 0
    here, there = (y[known], x[known]), (far_y[known], far_x[known])
    theirs = in_slots(contents.tiles.at(*there))
    theirs[..., 0] *= (contents.units[there] / contents.units[here])[:, None]
    own = in_slots(contents.tiles.at(*here))
    return learn_steps(own, theirs, contents.noise_model)._replace(stride=stride)
