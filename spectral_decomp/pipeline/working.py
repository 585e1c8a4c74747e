"""The tiles in which a map's fits are kept while they are refitted."""

import numpy as np

from ..execution.tiles import COMPONENTS, Tile
from ..fitting.batch import QUALITY

BLANK = {
    "count": np.array(-1, np.int16),
    "quality": np.zeros((), QUALITY),
    "units": np.array(np.nan),  # What the amplitudes are in units of.
    "open": np.array(False),  # Whether this call may change the fit.
    "shaped": np.array(False),  # Whether neighbours had shaped it before.
    "changed_in": np.array(-1, np.int16),  # The last round or turn that changed it.
    "n_changes": np.array(0, np.int8),
}


def put_fits(tile: Tile, places: tuple, counts: np.ndarray, records: np.ndarray) -> None:
    """Replace the components of some of a tile's pixels."""
    shape = tile["count"].shape
    flat = np.ravel_multi_index(places, shape)
    owners = np.repeat(np.arange(tile["count"].size), tile["count"].clip(0).ravel())
    kept = ~np.isin(owners, flat)
    order = np.argsort(np.append(owners[kept], np.repeat(flat, counts)), kind="stable")
    tile[COMPONENTS] = np.append(tile[COMPONENTS][kept], records).take(order)
    tile["count"][places] = counts
