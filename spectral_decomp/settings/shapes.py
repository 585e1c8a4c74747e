"""Line shapes that are given as a function: the user's own, and those known by name.

A function is only called to tabulate it. So kernels need no new compiling, and a result holds no code.
"""

import base64
import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy.modeling import Fittable1DModel
from scipy import special

MOST_SHAPE_PARAMETERS = 3
# A shape is sampled evenly in t = z / sqrt(z**2 + STRETCH**2), which reaches the furthest wings.
STRETCH = 4.0
N_SAMPLES = 193
_N_NODES = {1: 49, 2: 25, 3: 11}  # Of each parameter, by their number.
_CORE = 8.0  # Past this z, an underflow may give NaN for what is 0.
_MOST_WING = 1e-4  # Of the peak, at the last samples.
# A result's columns and stored fields, in lower case.
TAKEN_NAMES = {
    *("x", "y", "z", "component", "coord", "lon", "lat", "amplitude", "mean", "stddev", "stddev_deconvolved"),
    *("fwhm", "integral", "mean_channel", "fwhm_channels", "rms", "snr", "significance", "flags", "tex"),
    *("neighbour_weight", "reliability", "structure", "sigma", "errors", "prior", "skirt", "ties", "rise"),
    *("estimate", "limits", "table", "direction"),
}


class Range(NamedTuple):
    """Of one parameter of a shape."""

    name: str
    start: float
    least: float
    most: float
    is_width: bool

    @property
    def is_logarithmic(self) -> bool:
        """Whether its nodes are spaced by factors."""
        return 0 < 10 * self.least <= self.most

    def nodes(self, count: int) -> np.ndarray:
        return (np.geomspace if self.is_logarithmic else np.linspace)(self.least, self.most, count)


@dataclass(frozen=True, init=False, repr=False)
class LineShape:
    """The shape of a line, for ``line=``: an amplitude times ``function(z, **parameters)``.

    Parameters
    ----------
    name : str
        What to call it.
    function : callable
        A NumPy function of the array z = (velocity - mean) / stddev, and of a number for each parameter. It
        must be smooth, and fall to zero far from z = 0.
    parameters : dict, optional
        Up to three names, each with its (start, least, most). Each becomes a column, with an error.
    widths : sequence of str, optional
        The parameters that are widths or speeds. The function and their ranges have them in units of
        ``stddev``, and their columns are in the unit of the spectral axis.

    Examples
    --------
    >>> def flat_top(z, power):
    ...     return np.exp(-0.5 * abs(z) ** power)
    >>> LineShape("flat top", flat_top, parameters={"power": (3, 1.5, 8)})
    <LineShape 'flat top' with power>
    """

    name: str
    _ranges: tuple[Range, ...]
    _samples: bytes  # In single precision, along each parameter's nodes and then along z.

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        parameters: Mapping[str, tuple[float, float, float]] | None = None,
        *,
        widths: Iterable[str] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function={function!r:.60} is not allowed: give a function of z and the parameters."
            )
        ranges = _checked_ranges(parameters or {}, [widths] if isinstance(widths, str) else list(widths))
        nodes = itertools.product(*(own.nodes(_N_NODES[len(ranges)]).tolist() for own in ranges))
        names = [own.name for own in ranges]
        rows = [_sampled(function, dict(zip(names, values, strict=True))) for values in nodes]
        _fill(self, name, ranges, np.array(rows, "<f4").tobytes())

    def __repr__(self) -> str:
        names = ", ".join(own.name for own in self._ranges)
        return f"<LineShape {self.name!r}{names and ' with '}{names}>"


def _fill(shape: LineShape, name: str, ranges: tuple[Range, ...], samples: bytes) -> LineShape:
    for field, value in zip(("name", "_ranges", "_samples"), (str(name), ranges, samples), strict=True):
        object.__setattr__(shape, field, value)
    return shape


def _checked_ranges(parameters: Mapping[str, Any], widths: list[str]) -> tuple[Range, ...]:
    if not isinstance(parameters, Mapping) or len(parameters) > MOST_SHAPE_PARAMETERS:
        raise ValueError(
            f"parameters={parameters!r:.60} is not allowed: give a dict of up to {MOST_SHAPE_PARAMETERS} "
            "names, each with its (start, least, most)."
        )
    if unknown := [name for name in widths if name not in parameters]:
        raise ValueError(f"widths names {unknown[0]!r}, which is not one of the parameters. Add it to those.")
    ranges = []
    taken = set(TAKEN_NAMES)
    for name, values in parameters.items():
        if not (isinstance(name, str) and name.isidentifier() and name.isascii() and name[0] != "_"):
            raise ValueError(f"The parameter {name!r} needs a name of letters, digits and underscores.")
        if name.lower() in taken or name.lower().endswith("_err") or hasattr(Fittable1DModel, name):
            raise ValueError(
                f"The parameter {name!r} is named like a column, or a part of astropy's models. Rename it."
            )
        taken.add(name.lower())
        try:
            start, least, most = map(float, values)
        except (TypeError, ValueError):
            start = least = most = math.nan
        if not (least <= start <= most and 0 < most - least < math.inf):
            raise ValueError(
                f"The parameter {name!r} has {values!r:.60}. Give three finite numbers, "
                "(start, least, most), with bounds that hold the start."
            )
        ranges.append(Range(name, start, least, most, name in widths))
    return tuple(ranges)


def sample_places() -> np.ndarray:
    t = np.linspace(-1, 1, N_SAMPLES)
    return STRETCH * t / np.sqrt(np.maximum(1 - t * t, 1e-8))


def _sampled(function: Callable[..., Any], values: dict[str, float]) -> np.ndarray:
    """Scaled to a peak of 1."""
    z = sample_places()
    where = " for " + ", ".join(f"{name}={value:.3g}" for name, value in values.items()) if values else ""
    try:
        with np.errstate(all="ignore"):
            row = np.array(function(z.copy(), **values), float).reshape(z.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The shape's function failed{where}: {error}. It must take an array z and the parameters "
            "by name, and give a number for each z."
        ) from error
    row[np.isnan(row) & (abs(z) > _CORE)] = 0
    if not np.isfinite(row).all():
        bad = z[~np.isfinite(row)]
        raise ValueError(
            f"The shape's function gives NaN or infinity at z={bad[abs(bad).argmin()]:.3g}{where}. "
            "Mend it there, or narrow the parameters' ranges."
        )
    if not row.max() > 0:
        raise ValueError(f"The shape's function is never positive{where}. Give a line in emission.")
    if abs(row[[0, -1]]).max() > _MOST_WING * row.max():
        raise ValueError(
            f"The shape's function does not fall to zero far from z=0{where}. Leave out any baseline."
        )
    return row / row.max()


def samples_of(shape: LineShape) -> np.ndarray:
    """Along each parameter's nodes, and then along `sample_places`. Each row has a peak of 1."""
    counts = [_N_NODES[len(shape._ranges)] for _ in shape._ranges]
    return np.frombuffer(shape._samples, "<f4").astype(float).reshape(*counts, N_SAMPLES)


def as_literal(shape: LineShape) -> dict[str, Any]:
    """As it stands in a settings file."""
    return {
        "name": shape.name,
        "parameters": [list(own) for own in shape._ranges],
        "samples": base64.b64encode(zlib.compress(shape._samples)).decode(),
    }


def from_literal(literal: dict[str, Any]) -> LineShape:
    try:
        rows = literal["parameters"]
        ranges = _checked_ranges({row[0]: row[1:4] for row in rows}, [row[0] for row in rows if row[4]])
        size = 4 * N_SAMPLES * _N_NODES.get(len(ranges), 1) ** len(ranges)
        samples = zlib.decompressobj().decompress(base64.b64decode(literal["samples"]), size)
        shape = _fill(object.__new__(LineShape), literal["name"], ranges, samples)
        np.asarray_chkfinite(samples_of(shape))
    except (ValueError, TypeError, IndexError, zlib.error) as error:
        raise ValueError(f"The table of the line's shape is damaged ({error}). Write it again.") from None
    return shape


def _gauss_hermite(z: np.ndarray, h3: float, h4: float) -> np.ndarray:
    """With the polynomials of van der Marel & Franx (1993)."""
    third = (2 * z**3 - 3 * z) / math.sqrt(3)
    fourth = (4 * z**4 - 12 * z**2 + 3) / math.sqrt(24)
    return np.exp(-z * z / 2) * (1 + h3 * third + h4 * fourth)


def _voigt(z: np.ndarray, lorentz_fwhm: float) -> np.ndarray:
    return special.voigt_profile(z, 1, lorentz_fwhm / 2)


def _infall(z: np.ndarray, tau: float, infall_speed: float) -> np.ndarray:
    """De Vries & Myers's (2005) hill5."""
    front = tau * np.exp(-((z - infall_speed) ** 2) / 2)
    rear = tau * np.exp(-((z + infall_speed) ** 2) / 2)
    return special.exprel(-front) - np.exp(-front) * special.exprel(-rear)


# Each one's function, parameters and widths.
KNOWN_SHAPES: dict[str, tuple[Callable[..., Any], dict[str, tuple[float, float, float]], tuple[str, ...]]] = {
    "gauss-hermite": (_gauss_hermite, {"h3": (0, -0.4, 0.4), "h4": (0, -0.4, 0.4)}, ()),
    "voigt": (_voigt, {"lorentz_fwhm": (1, 0.01, 30)}, ("lorentz_fwhm",)),
    "infall": (_infall, {"tau": (3, 0.05, 30), "infall_speed": (0, -2, 2)}, ("infall_speed",)),
}


@functools.cache
def known_shape(name: str) -> LineShape:
    function, parameters, widths = KNOWN_SHAPES[name]
    return LineShape(name, function, parameters, widths=widths)


def shape_of(line: Any) -> LineShape | None:
    """That of a value of ``line=``, if it has one."""
    if isinstance(line, str) and line in KNOWN_SHAPES:
        return known_shape(line)
    return line if isinstance(line, LineShape) else None
