"""Where structures lie: their voxels, and their outlines on the sky."""

import contourpy
import numpy as np
from regions import PixCoord, PolygonPixelRegion, PolygonSkyRegion, Region, RegionMeta
from scipy import ndimage

from ..cubes.window import Window
from ..ragged import ragged_index
from .contents import Contents
from .rendering import line_samples

MASK_SIGMAS = 3.0  # They hold 99.7% of a Gaussian.


def label_block(
    contents: Contents, labels: np.ndarray, only: int, channels: slice, window: Window
) -> np.ndarray:
    """The (channel, y, x) label of the brightest component near each voxel; perhaps `only` of one."""
    counts, axis = (
        contents.pixels["count"][window].clip(0).ravel(),
        np.arange(len(contents.frame.axis))[channels],
    )
    index, owners = (
        ragged_index(contents.starts[window].ravel(), counts),
        np.repeat(np.arange(len(counts)), counts),
    )
    own = labels[contents.table_order(index)]
    wanted = own == only if only else own > 0
    found = contents.components[index[wanted]]
    line, channel, values = line_samples(contents.profile, found, axis[0], axis[-1] + 1, MASK_SIGMAS)
    floor = contents.profile.pattern()[1].min() * np.exp(-(MASK_SIGMAS**2) / 2) * found["snr"]
    order = np.flatnonzero(values >= floor[line])
    order = order[np.argsort(values[order], kind="stable")]
    block = np.zeros((len(axis), len(counts)))
    block[channel[order] - axis[0], owners[wanted][line[order]]] = own[wanted][line[order]]
    return block.reshape(len(axis), *window.shape)


def outlines(contents: Contents, labels: np.ndarray) -> list[np.ndarray]:
    """For each structure, the (vertex, 2) x and y of one polygon around its pixels."""
    order, owners = np.argsort(labels, kind="stable"), contents.owners()
    members = np.split(order, np.cumsum(np.bincount(labels, minlength=1)))[1:-1]
    return [_outline(*np.divmod(owners[index], contents.frame.shape[1])) for index in members]


def _outline(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    corner, square = np.array([x.min(), y.min()]) - 3, np.ones((3, 3), bool)
    inside = np.zeros((np.ptp(y) + 7, np.ptp(x) + 7), bool)
    inside[y - corner[1], x - corner[0]] = True
    # Links may jump a pixel, and the outline must jump it too.
    for join in (ndimage.binary_closing, ndimage.binary_dilation):
        if ndimage.label(inside, square)[1] > 1:
            inside = join(inside, square)
    # Just under a half, so that pixels which meet at a corner stay together.
    loops = contourpy.contour_generator(z=ndimage.binary_fill_holes(inside).astype(float)).lines(0.49)
    loop = max(map(np.asarray, loops), key=np.size)[:-1]
    turns = abs(np.roll(loop, 1, axis=0) + np.roll(loop, -1, axis=0) - 2 * loop).sum(axis=1) > 1e-6
    return loop[turns] + corner


def region_of(contents: Contents, label: int, outline: np.ndarray) -> Region:
    meta, sky = RegionMeta(text=str(label)), contents.frame.sky(*outline.T)
    return PolygonPixelRegion(PixCoord(*outline.T), meta) if sky is None else PolygonSkyRegion(sky, meta)
