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
from ..cubes.reading import choose_hdu, open_fits, read_data
from ..cubes.units import brightness_unit
from ..results.decomposition import Decomposition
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
    data = read_data(arguments.cube, arguments.hdu, overrides)
    with warnings.catch_warnings(action="ignore"):
        if data.spectral_axis.unit.is_equivalent(_SPEED):
            return data.with_spectral_unit(_SPEED)
        if data.wcs.wcs.restfrq or data.wcs.wcs.restwav:
            convention = "radio" if data.spectral_axis.unit.is_equivalent(u.Hz) else "optical"
            return data.with_spectral_unit(
                _SPEED, velocity_convention=arguments.velocity_convention or convention
            )
    return data


def options_of(arguments: argparse.Namespace) -> dict[str, Any]:
    settings = Settings.read(arguments.settings) if arguments.settings else Settings()
    given = {
        name: getattr(arguments, name) for name in ("fitter", "region", "workers", "scheduler", "checkpoint")
    }
    options = {
        name: value for name, value in (given | {"noise": noise_of(arguments)}).items() if value is not None
    }
    return options | {"settings": settings.replace(**keywords_of(arguments)), "progress": not arguments.quiet}


def noise_of(arguments: argparse.Namespace) -> Any:
    if arguments.noise is None:
        return None
    path = Path(arguments.noise)
    if not path.exists():
        try:
            return u.Quantity(arguments.noise)
        except (ValueError, TypeError):
            raise ValueError(
                f"--noise {arguments.noise} is neither a number nor a file that exists."
            ) from None
    if path.is_dir():
        return read_data(path, None, {})
    with open_fits(path) as hdus:
        hdu = choose_hdu(hdus, "NOISE" if "NOISE" in hdus else None)
        header, values = headers.readable_copy(hdu.header)[0], hdu.data
        written = str(header.get("BUNIT", ""))
        if (unit := brightness_unit(written)) is None:
            raise ValueError(f"the noise's unit {written!r} is not known. Set BUNIT to the cube's unit.")
        if values.ndim == 1:
            return values.astype(float) * unit
        if np.prod(values.shape[:-2]) == 1:
            image = values.reshape(values.shape[-2:]).astype(float)
            wcs = WCS(headers.with_axes(header, [1, 2]))
            return Projection(image, unit=unit, wcs=wcs) if wcs.has_celestial else image * unit
    return read_data(path, None, {})


def guesses_of(arguments: argparse.Namespace) -> Any:
    """A stored result, or else the name of a table."""
    if arguments.guesses is None or arguments.guesses.suffix.lower() != ".fits":
        return arguments.guesses
    with open_fits(arguments.guesses) as hdus:
        is_result = "SDFORMAT" in hdus[0].header
    return Decomposition.read(arguments.guesses) if is_result else arguments.guesses


def _quantity(text: str, flag: str) -> u.Quantity:
    try:
        return u.Quantity(text)
    except (ValueError, TypeError):
        raise ValueError(f"{flag} {text} is not a number with a unit.") from None
