"""The forms that ``noise=`` and ``continuum=`` take."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from spectral_cube.spectral_cube import BaseSpectralCube

from ..cubes.axis import SpectralAxis
from ..cubes.frame import SAME_PIXEL, Frame, axis_of
from ..cubes.source import Source


@dataclass(frozen=True)
class GivenNoise:
    """A map of rms, perhaps with each channel's share of it; or a cube; or nothing."""

    rms: np.ndarray | None = None
    channels: np.ndarray | None = None
    cube: Source | None = None
    cube_scale: float = 1.0

    @property
    def kind(self) -> str:
        return "cube" if self.cube is not None else "" if self.rms is None else "map"

    def __bool__(self) -> bool:
        return bool(self.kind)

    @classmethod
    def parse(cls, noise: Any, frame: Frame) -> "GivenNoise":
        if noise is None:
            return cls()
        found, scale = on_grid(noise, frame, "noise")
        if isinstance(found, Source):
            return cls(cube=found, cube_scale=scale)
        values = found * scale
        usable = (values > 0) & np.isfinite(values)
        if (values < 0).any() or not usable.any():
            raise ValueError(
                f"noise must be positive, but its least value is {np.fmin.reduce(values, axis=None):g}."
            )
        values = np.where(usable, values, np.nan)
        if values.ndim != 1:
            return cls(np.broadcast_to(values, frame.shape))
        typical = np.nanmedian(values)
        return cls(np.broadcast_to(typical, frame.shape), values / typical)


def on_grid(given: Any, frame: Frame, name: str) -> tuple[Source | np.ndarray, float]:
    """A cube, or else a number, a map or a value for each channel; and what brings it to the cube's unit."""
    shape, scale = (len(frame.axis), *frame.shape), unit_factor(given, frame.unit, name)
    wcs = getattr(given, "wcs", None)
    if wcs and wcs.has_celestial and given.shape[-2:] == frame.shape and not frame.covers(wcs.celestial):
        raise ValueError(f"The {name}'s sky coordinates differ from the cube's. Reproject it onto that grid.")
    if wcs and wcs.has_spectral and frame.axis.kind and len(given) == shape[0]:
        _check_channels(axis_of(given.spectral_axis, wcs), frame.axis, name)
    if isinstance(given, BaseSpectralCube) and given.shape == shape:
        return Source.of(given), scale
    if getattr(given, "shape", None) == shape:
        return Source(_bare(given)), scale
    if np.shape(given) not in ((), shape[:1], shape[1:]):
        shapes = f"a number, a map {shape[1:]}, one value for each channel {shape[:1]}, or a cube {shape}"
        raise ValueError(f"{name} has the shape {np.shape(given)}. Give {shapes}.")
    try:
        return np.array(_bare(given), float), scale
    except (TypeError, ValueError):
        raise TypeError(
            f"{name}={given!r:.60} is not allowed: give a number, a Quantity, an array, a map or a cube."
        ) from None


def _check_channels(theirs: SpectralAxis, ours: SpectralAxis, name: str) -> None:
    try:
        ends = theirs.channel_of(
            ours.values[[0, -1]] * ours.unit
            if theirs.kind == ours.kind
            else ours.converted(u.Hz).values[[0, -1]] * u.Hz
        )
    except ValueError:
        ends = np.full(2, np.nan)
    if not np.allclose(ends, [0, len(ours) - 1], rtol=0, atol=SAME_PIXEL):
        raise ValueError(
            f"The {name}'s spectral axis differs from the cube's. "
            "Put it on the same channels, or give its bare array."
        )


def unit_factor(value: Any, unit: u.UnitBase, name: str) -> float:
    """What brings a value to the cube's unit. One without a unit is taken to be in it."""
    own = getattr(value, "unit", None)
    if own in (None, u.one) or unit == u.one:
        return 1.0
    try:
        return float(own.to(unit))
    except u.UnitConversionError:
        raise ValueError(
            f"{name} is in '{own}', which does not convert to the cube's '{unit}'. Give it in that unit."
        ) from None


def _bare(noise: Any) -> Any:
    values = getattr(noise, "value", noise)
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values
