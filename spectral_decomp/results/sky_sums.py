"""What a sum over the sky needs: the pixels' areas, their shared noise, and the unit of the result."""

import astropy.units as u
import numpy as np

from ..cubes.frame import Frame
from ..cubes.sky import unit_vectors

_AT_ONCE = 100_000


def sky_jacobian(frame: Frame, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(place, 2, 2): the radians east and north of a step in x and in y. Projections stretch pixels."""
    celestial = frame.celestial
    here, right, up = (unit_vectors(celestial, x + dx, y + dy) for dx, dy in ((0, 0), (0.01, 0), (0, 0.01)))
    east = np.cross([0.0, 0.0, 1.0], here) + np.array([0.0, 1e-30, 0.0])
    east /= np.linalg.norm(east, axis=1, keepdims=True)
    axes = np.stack([east, np.cross(here, east)], axis=1)
    jacobian = axes @ np.stack([right - here, up - here], axis=2) / 0.01
    # Past the rim of an all-sky projection there are no coordinates.
    nominal = np.radians(celestial.pixel_scale_matrix)  # type: ignore[union-attr]
    return np.where(np.isfinite(jacobian), jacobian, nominal)


def pixel_areas(frame: Frame, wanted: np.ndarray) -> np.ndarray:
    """A map in steradians, which is zero outside a mask."""
    areas = np.zeros(frame.shape)
    flat = np.flatnonzero(wanted)
    for start in range(0, len(flat), _AT_ONCE):
        y, x = np.divmod(flat[start : start + _AT_ONCE], frame.shape[1])
        areas[y, x] = abs(np.linalg.det(sky_jacobian(frame, x, y)))
    return areas


def flux_over_sky(
    frame: Frame, by_area: np.ndarray, by_pixel: np.ndarray, integral: u.UnitBase
) -> u.Quantity:
    """From sums of integrals, with and without each pixel's area in steradians."""
    if (integral * u.pix).is_equivalent(u.Jy * frame.axis.unit):
        return by_pixel * integral * u.pix
    flux = by_area * integral * u.sr
    if frame.beam is not None and (integral * u.beam).is_equivalent(u.Jy * frame.axis.unit):
        return flux * u.beam / frame.beam.sr
    if flux.unit.is_equivalent(u.Jy * frame.axis.unit):
        return flux.to(u.Jy * frame.axis.unit)
    return flux.to(integral * u.arcsec**2)
