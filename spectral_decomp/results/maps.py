"""Maps made from the components."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np
from spectral_cube import Projection

from ..exceptions import check_choice
from .contents import Contents
from .in_band import in_band
from .table import bare_columns, column_meanings, column_units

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
    for _, part, owners in contents.bands():
        np.bitwise_or.at(bits.reshape(-1), owners, contents.components[part]["flags"])
    return bits


def _reduced(
    contents: Contents, reduce: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """A map made by bands, from their rows of the table, each row's pixel among theirs, and their counts."""
    image = np.full(contents.frame.shape, np.nan)
    for rows, part, owners in contents.bands():
        counts = contents.pixels["count"][rows].clip(0)
        values = reduce(
            np.arange(part.start, part.stop), owners - rows.start * image.shape[1], counts.ravel()
        )
        image[rows] = values.reshape(counts.shape)
    return image


def moment_map(contents: Contents, order: int, extrapolate: bool = False) -> Projection:
    if order not in (0, 1, 2):
        raise ValueError(f"order={order!r} is not allowed: give 0, 1 or 2.")

    @np.errstate(invalid="ignore")
    def moment(rows: np.ndarray, owners: np.ndarray, counts: np.ndarray) -> np.ndarray:
        columns = bare_columns(contents, rows)
        weight = columns["integral"]
        mean = columns["mean"]
        variance = columns["stddev"] ** 2
        if not extrapolate:
            band = in_band(contents, rows)
            weight = weight * band.share
            mean = mean + band.shift * columns["stddev"]
            variance = variance * band.variance
        total = np.bincount(owners, weight, len(counts))
        if order == 0:
            return total
        centre = np.bincount(owners, weight * mean, len(counts)) / total
        if order == 1:
            return centre
        return np.bincount(owners, weight * (variance + (mean - centre[owners]) ** 2), len(counts)) / total

    units = column_units(contents)
    return pixel_map(
        contents, _reduced(contents, moment), units["mean"] ** order if order else units["integral"]
    )


def parameter_map(contents: Contents, name: str, component: int | str) -> Projection:
    check_choice("name", name, [column for column in column_meanings(contents) if column != "coord"])
    if not isinstance(component, Integral):
        check_choice("component", component, _PICKS)

    def picked(rows: np.ndarray, owners: np.ndarray, counts: np.ndarray) -> np.ndarray:
        columns = bare_columns(contents, rows)
        starts, values = counts.cumsum() - counts, np.full(len(counts), np.nan)
        if isinstance(component, Integral):
            place = np.where(int(component) < 0, counts + component, component)
            has = (place >= 0) & (place < counts)
            values[has] = columns[name][(starts + place)[has]]
        else:
            key, sign = _PICKS[str(component)]
            values[counts > 0] = columns[name][np.lexsort((sign * columns[key], owners))[starts[counts > 0]]]
        return values

    return pixel_map(contents, _reduced(contents, picked), column_units(contents).get(name, u.one))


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
