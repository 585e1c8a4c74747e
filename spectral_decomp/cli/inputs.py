"""Open the files that a command names."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from radio_beam import Beam
from spectral_cube import Projection

from ..cubes import headers
from ..cubes.conversion import mended
from ..cubes.reading import choose_hdu, open_fits, read_data
from ..cubes.text_spectrum import is_text, read_spectrum
from ..cubes.units import brightness_unit
from ..settings import Settings
from .parser import keywords_of

_SPEED = u.km / u.s


def data_of(arguments: argparse.Namespace) -> Any:
    """The cube or spectrum, in km/s if its header allows."""
    overrides = {name: getattr(arguments, name) for name in ("unit", "spectral_unit", "velocity_convention")}
    if arguments.rest_value:
        overrides["rest_value"] = _quantity(arguments.rest_value, "--rest-value")
    if arguments.beam:
        angles = [_quantity(part, "--beam") for part in arguments.beam.split(",")]
        if len(angles) not in (1, 3) or not all(angle.unit.is_equivalent(u.deg) for angle in angles):
            raise ValueError(
                f"--beam {arguments.beam} is not allowed: give an angle such as 46arcsec, or three."
            )
        overrides["beam"] = Beam(*angles)
    if is_text(arguments.cube):
        return read_spectrum(arguments.cube, overrides)
    data = read_data(arguments.cube, arguments.hdu, overrides)
    parameters, unit = data.wcs.wcs, data.spectral_axis.unit
    convention = arguments.velocity_convention or ("radio" if unit.is_equivalent(u.Hz) else "optical")
    if unit.is_equivalent(_SPEED):
        convention = None
    elif not (parameters.restfrq or parameters.restwav):
        return data
    if parameters.ctype[parameters.spec].endswith("LOG") or not unit.is_equivalent((u.Hz, u.m, _SPEED)):
        return data
    with warnings.catch_warnings(action="ignore"):
        return mended(data.with_spectral_unit(_SPEED, velocity_convention=convention), data)


def options_of(arguments: argparse.Namespace, data: Any) -> dict[str, Any]:
    settings = Settings.read(arguments.settings) if arguments.settings else Settings()
    given = {
        name: getattr(arguments, name) for name in ("fitter", "region", "workers", "scheduler", "checkpoint")
    }
    given["noise"] = (
        getattr(data, "errors", None) if arguments.noise is None else values_of(arguments.noise, "noise")
    )
    given["continuum"] = values_of(arguments.continuum, "continuum")
    options = {name: value for name, value in given.items() if value is not None}
    return options | {"settings": settings.replace(**keywords_of(arguments)), "progress": not arguments.quiet}


def values_of(text: str | None, name: str) -> Any:
    """A number, or the map or cube in a file."""
    if text is None:
        return None
    path = Path(text).expanduser()
    if not path.exists():
        try:
            return u.Quantity(text)
        except (ValueError, TypeError):
            raise ValueError(f"--{name} {text} is neither a number nor a file that exists.") from None
    if path.is_dir():
        return read_data(path, None, {})
    with open_fits(path) as hdus:
        hdu = choose_hdu(hdus, name.upper() if name.upper() in hdus else None)
        header, values = headers.readable_copy(hdu.header)[0], hdu.data
        written = str(header.get("BUNIT", ""))
        if (unit := brightness_unit(written)) is None:
            raise ValueError(f"the {name}'s unit {written!r} is not known. Set BUNIT to the cube's unit.")
        if values.ndim == 1:
            return values.astype(float) * unit
        if np.prod(values.shape[:-2]) == 1:
            image = values.reshape(values.shape[-2:]).astype(float)
            wcs = WCS(headers.with_axes(header, [1, 2]))
            return Projection(image, unit=unit, wcs=wcs) if wcs.has_celestial else image * unit
    return read_data(path, None, {})


def _quantity(text: str, flag: str) -> u.Quantity:
    try:
        return u.Quantity(text)
    except (ValueError, TypeError):
        raise ValueError(f"{flag} {text} is not a number with a unit.") from None
