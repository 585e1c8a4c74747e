"""Change a spectral axis's unit or type exactly, and recognise axes that spectral-cube has damaged.

Its `with_spectral_unit` rebuilds the WCS, and gets the channel width wrong for several types of axis.
"""

import warnings
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from spectral_cube import SpectralCube, VaryingResolutionSpectralCube
from spectral_cube.base_class import SpectralAxisMixinClass
from spectral_cube.spectral_axis import convert_spectral_axis

from .private import header_as_read

_SPEEDS = ("VRAD", "VOPT", "VELO")
_TOLERANCE = 0.1  # Channels, at the band's ends: under the error of all but the brightest lines.
_REMEDY = "Open the original file with sd.read_cube, and slice or convert that cube."


def exact_axis(wcs: WCS, kind: str, rest_value: u.Quantity | None = None) -> WCS:
    """A copy with the same channels on an axis of another kind, by wcslib. `kind` is as in CTYPE."""
    result, axis = wcs.deepcopy(), wcs.wcs.spec
    old = wcs.wcs.ctype[axis]
    if old.endswith(("LOG", "TAB")):
        raise ValueError(
            f"A {old} axis cannot be converted. Fit it as it is, and convert the table's columns."
        )
    if rest_value is not None:
        if old[:4] in _SPEEDS and kind in _SPEEDS and (wcs.wcs.restfrq or wcs.wcs.restwav):
            result.wcs.sptr("FREQ-???", axis)
        result.wcs.restfrq, result.wcs.restwav = rest_value.to_value(u.Hz, u.spectral()), 0.0
    if result.wcs.ctype[axis][:4] != kind:
        result.wcs.sptr(f"{kind}-???", axis)
    return result


def mended(converted: Any, original: Any, rest_value: u.Quantity | None = None) -> Any:
    """What `with_spectral_unit` has just made of `original`, with its WCS put right."""
    parameters, axis = converted.wcs.wcs, converted.wcs.wcs.spec
    exact = exact_axis(original.wcs, parameters.ctype[axis][:4], rest_value).wcs
    parameters.ctype[axis], parameters.crval[axis] = exact.ctype[axis], exact.crval[axis]
    parameters.cdelt[axis] = exact.cdelt[axis]
    if rest_value is not None:
        parameters.restfrq, parameters.restwav = exact.restfrq, 0.0
    parameters.set()
    for key in ("Original Type", "Original Unit"):
        converted.meta.pop(key, None)
    return converted


class _ExactConversion(SpectralAxisMixinClass):
    def with_spectral_unit(self, unit: Any, velocity_convention: Any = None, rest_value: Any = None) -> Any:
        """As spectral-cube's, with the channel width exact on any type of axis."""
        base = next(kind for kind in type(self).__bases__ if kind is not _ExactConversion)
        return mended(base.with_spectral_unit(self, unit, velocity_convention, rest_value), self, rest_value)  # type: ignore[attr-defined]


class RepairedCube(_ExactConversion, SpectralCube):
    """What `read_cube` gives. Its slices keep its class."""


class RepairedVaryingResolutionCube(_ExactConversion, VaryingResolutionSpectralCube):
    """The same, with a beam for each channel."""


def check_undamaged(cube: Any) -> None:
    """Raise if spectral-cube has sliced or converted this cube's WCS wrongly."""
    parameters, header = cube.wcs.wcs, header_as_read(cube)
    strides = np.prod(
        [[step or 1 for *_, step in view] for view in cube.meta.get("slice", []) if len(view) == 3]
        or [[1] * 3],
        axis=0,
    )
    shifts = [
        (parameters.crpix[axis] - header.get(f"CRPIX{axis + 1}", np.nan) + 1e-6) % 1 for axis in range(3)
    ]
    in_order = [header.get(f"CTYPE{axis + 1}", "")[:4] for axis in range(2)] == [
        kind[:4] for kind in parameters.ctype
    ][:2]
    binned = (
        in_order
        and parameters.spec == 2
        and header.get("NAXIS") == 3
        and any(shift > 1e-5 for shift in shifts)
    )
    if parameters.has_cd() and not parameters.has_pc() and ((strides != 1).any() or binned):
        raise ValueError(f"The cube was reversed, strided or binned, and its CD matrix was not. {_REMEDY}")
    if strides[1] != strides[2] and abs(parameters.get_pc()[0, 1]) > 1e-6:
        raise ValueError(
            "A rotated map was sliced with different steps in x and y, which spectral-cube gives the wrong "
            "sky coordinates. Use one step for both, or reproject it."
        )
    if "Original Type" in cube.meta and (error := _conversion_error(cube, header)) > _TOLERANCE:
        raise ValueError(
            f"with_spectral_unit has put this cube's channels up to {error:.3g} channels out of place. "
            f"{_REMEDY}"
        )


def _conversion_error(cube: Any, header: fits.Header) -> float:
    """Repeat the conversion on the header that the cube was read with, and compare it with wcslib's."""
    now = cube.wcs.wcs
    try:
        with warnings.catch_warnings(action="ignore"):
            before = WCS(header)
            rest = now.restfrq * u.Hz if now.restfrq and now.restfrq != before.wcs.restfrq else None
            repeated = convert_spectral_axis(before, u.Unit(now.cunit[2]), now.ctype[2], rest).spectral
    except (ValueError, KeyError, TypeError, IndexError):  # It was made in memory, or in another way.
        return 0.0 if now.has_cd() or abs(now.get_pc()[2, 2]) == 1 or abs(now.cdelt[2]) == 1 else np.inf
    stride = cube.wcs.pixel_scale_matrix[2, 2] / repeated.pixel_scale_matrix[0, 0]
    if abs(stride - round(stride)) > 1e-9 * abs(stride):
        return 0.0
    exact, ends = (
        exact_axis(before, now.ctype[2][:4], rest).spectral,
        [0, header.get(f"NAXIS{before.wcs.spec + 1}", cube.shape[0]) - 1],
    )
    error = np.subtract(*(wcs.pixel_to_world_values(ends) for wcs in (repeated, exact)))
    return float(abs(error / exact.pixel_scale_matrix[0, 0]).max())


def check_written_undamaged(header: fits.Header, axis: int) -> None:
    """Raise for a file written after a conversion that applied the channel width twice."""
    converted = any(str(line).startswith("Original Type=") for line in header.get("COMMENT", []))
    if (
        converted
        and abs(header.get(f"PC{axis}_{axis}", 1)) != 1
        and (header.get("RESTFRQ") or header.get("RESTWAV"))
    ):
        step = abs(header.get(f"CDELT{axis}", 1)) * u.Unit(
            header.get(f"CUNIT{axis}", ""), parse_strict="silent"
        )
        if not np.isclose(step.si.value, 1):
            raise ValueError(
                f"with_spectral_unit has put its channel width into both CDELT{axis} and PC{axis}_{axis}. "
                f"{_REMEDY}"
            )
