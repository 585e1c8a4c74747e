"""Maps made from the components."""

from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np
from spectral_cube import Projection

from ..exceptions import check_choice
from .contents import Contents
from .table import bare_columns, column_meanings, column_units, whole_columns

_PICKS = {
    "brightest": ("amplitude", -1),
    "strongest": ("integral", -1),
    "narrowest": ("fwhm", 1),
    "widest": ("fwhm", -1),
}


def pixel_map(contents: Contents, values: np.ndarray, unit: u.UnitBase = u.one) -> Projection:
    """A new map, NaN where nothing could be fitted."""
    return contents.frame.map(np.where(contents.fitted, values.reshape(contents.frame.shape), np.nan), unit)


def flag_bits(contents: Contents) -> np.ndarray:
    bits = contents.pixels["flags"].copy()
    np.bitwise_or.at(bits.reshape(-1), contents.owners(), contents.components["flags"])
    return bits


def moment_map(contents: Contents, order: int) -> Projection:
    if order not in (0, 1, 2):
        raise ValueError(f"order={order!r} is not allowed: give 0, 1 or 2.")
    columns, owners = whole_columns(contents, ["integral", "mean", "stddev"]), contents.owners()
    units = column_units(contents)

    def summed(values: Any) -> np.ndarray:
        return np.bincount(owners, columns["integral"] * values, contents.pixels.size)

    if order == 0:
        return pixel_map(contents, summed(1.0), units["integral"])
    with np.errstate(invalid="ignore"):
        centre = summed(columns["mean"]) / summed(1.0)
        if order == 1:
            return pixel_map(contents, centre, units["mean"])
        spread = summed(columns["stddev"] ** 2 + (columns["mean"] - centre[owners]) ** 2) / summed(1.0)
    return pixel_map(contents, spread, units["mean"] ** 2)


def parameter_map(contents: Contents, name: str, component: int | str) -> Projection:
    check_choice("name", name, [column for column in column_meanings(contents) if column != "coord"])
    counts, starts = contents.pixels["count"].ravel(), contents.starts.ravel()
    if isinstance(component, Integral):
        place = np.where(int(component) < 0, counts + component, component)
        has = (place >= 0) & (place < counts)
        columns, rows = whole_columns(contents, [name]), (starts + place)[has]
    else:
        check_choice("component", component, _PICKS)
        key, sign = _PICKS[str(component)]
        columns, has = whole_columns(contents, [name, key]), counts > 0
        rows = np.lexsort((sign * columns[key], contents.owners()))[starts[has]]
    values = np.full(len(counts), np.nan)
    values[has] = columns[name][rows]
    return pixel_map(contents, values, column_units(contents).get(name, u.one))


def check_pixel(contents: Contents, x: Any, y: Any) -> tuple[int, int]:
    height, width = contents.frame.shape
    if x is None and y is None and height == width == 1:
        return 0, 0
    if not (
        isinstance(x, Integral) and isinstance(y, Integral) and 0 <= int(x) < width and 0 <= int(y) < height
    ):
        raise ValueError(
            f"x={x!r}, y={y!r} is not a pixel: give x from 0 to {width - 1} and y from 0 to {height - 1}."
        )
    return int(x), int(y)


def pixel_columns(contents: Contents, x: int, y: int) -> dict[str, np.ndarray]:
    return bare_columns(contents, contents.starts[y, x] + np.arange(max(contents.pixels["count"][y, x], 0)))
