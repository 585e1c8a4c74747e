"""Refuse cubes that do not show one sky in one frame, and say how to mend them."""

from collections.abc import Sequence

import numpy as np

from ...cubes.frame import Frame
from ...exceptions import warn

_BEAMS_AGREE = 0.1  # In either axis.
_SPECTRAL = ("NAXIS3", "CTYPE3", "CUNIT3", "CRVAL3", "CDELT3", "CRPIX3", "RESTFRQ", "SPECSYS")
_SAME_FRAME = {"LSR": "LSRK", "HELIOCEN": "BARYCENT"}  # The second pair differ by 13 m/s.


def check_together(frames: Sequence[Frame]) -> None:
    first = frames[0]
    for number, other in enumerate(frames[1:], 2):
        if first.shape != other.shape or not _same_sky(first, other):
            raise ValueError(
                f"Cube {number} is on another sky grid than cube 1. Reproject it on its own channels: "
                f"header = cube.header.copy(); header.update({{key: other.header[key] for key in {_SPECTRAL} "
                "if key in other.header}); other = other.reproject(header)."
            )
    _check_velocity_frames([frame.axis.velocity_frame for frame in frames])
    _check_beams([frame for frame in frames if frame.beam_degrees])


def _same_sky(one: Frame, other: Frame) -> bool:
    return other.celestial is None or one.covers(other.celestial)


def _check_velocity_frames(names: list[str]) -> None:
    names = [_SAME_FRAME.get(name, name) for name in names]
    known = sorted({name for name in names if name})
    if len(known) > 1:
        raise ValueError(
            f"The velocities are in different frames ({', '.join(name or 'none' for name in names)}). Shift "
            "one cube by the frames' difference towards the source, which astropy's SpectralCoord gives: "
            "wcs = other.wcs.deepcopy(); wcs.wcs.crval[2] += shift (in m/s, on a velocity axis); "
            f"wcs.wcs.specsys = {names[0] or known[0]!r}; "
            "other = SpectralCube(other.unmasked_data[:], wcs, header=other.header)."
        )
    if known and not all(names):
        warn(f"Cube {names.index('') + 1} names no velocity frame (SPECSYS). It is taken to be {known[0]}.")


def _check_beams(frames: list[Frame]) -> None:
    if len(frames) < 2:
        return
    major, minor, angle = np.array([frame.beam_degrees for frame in frames]).T[..., None]
    directions = np.radians(np.arange(0, 180, 5) - angle)
    widths = np.hypot(major * np.cos(directions), minor * np.sin(directions))
    if (excess := (widths.max(axis=0) / widths.min(axis=0)).max() - 1) > _BEAMS_AGREE:
        warn(
            f"The beams differ by {excess:.0%}, so the cubes do not see the same gas, and ratios are biased. "
            "Smooth them first, with cube.convolve_to(beam)."
        )


def check_overlap(velocities: Sequence[np.ndarray], margins: Sequence[float]) -> None:
    """Each cube must share some velocities with another. `margins` are the lengths of their patterns."""
    low = np.array([own.min() for own in velocities]) - margins
    high = np.array([own.max() for own in velocities]) + margins
    meets = (low[:, None] <= high) & (high[:, None] >= low)
    if (alone := np.flatnonzero(meets.sum(axis=1) == 1)).size:
        bands = "; ".join(f"{own.min() / 1e3:.6g} to {own.max() / 1e3:.6g}" for own in velocities)
        raise ValueError(
            f"Cube {alone[-1] + 1} shares no velocity with the others: the bands are {bands} km/s. Give each "
            'its own line\'s frequency, with cube.with_spectral_unit(u.km / u.s, "radio", rest_value=...).'
        )
