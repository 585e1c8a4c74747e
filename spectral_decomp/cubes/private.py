"""The private names of spectral-cube that we use, because nothing public serves. A test watches each."""

from typing import Any

import numpy as np
from spectral_cube.masks import LazyMask


def array_of(cube: Any) -> Any:
    """A cube's array. The public readers copy large cubes, and ignore our choice of scheduler."""
    return cube._data


def finite_mask_array(mask: Any) -> Any:
    """The array whose NaN a mask hides, if that is all it does. Otherwise None."""
    return mask._data if type(mask) is LazyMask and mask._function is np.isfinite else None


def wrapped_array(wrapper: Any) -> Any:
    """The array inside the object that a dask cube reads through, or None."""
    return getattr(wrapper, "_array", None)


def header_as_read(cube: Any) -> Any:
    """The header that a cube was made with. The public one holds the present WCS."""
    return cube._header
