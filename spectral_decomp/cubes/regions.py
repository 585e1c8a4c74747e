"""Turn regions into a mask on the cube's own pixel grid."""

import re
import warnings
from os import PathLike
from typing import Any

import numpy as np
from regions import PixCoord, PixelRegion, PointPixelRegion, Region, Regions

from ..files import read_text
from ..limits import MAX_REGION_BYTES
from .frame import Frame


def region_mask(region: Any, frame: Frame) -> np.ndarray:
    """The pixels whose centres are in any included region and in no excluded one."""
    included, excluded = np.zeros((2, *frame.shape), bool)
    regions = _flattened(region)
    if not regions:
        raise ValueError("region= holds no region. Give at least one, or leave it out.")
    for one in regions:
        _paint(included if one.meta.get("include", True) else excluded, _in_pixels(one, frame))
    only_exclusions = not any(one.meta.get("include", True) for one in regions)
    mask = (included | only_exclusions) & ~excluded
    if not mask.any():
        centre = frame.sky(np.array([(frame.shape[1] - 1) / 2]), np.array([(frame.shape[0] - 1) / 2]))
        place = "" if centre is None else f", centred on {centre[0].to_string()} deg ({centre.frame.name})"
        size = f"{frame.shape[1]} x {frame.shape[0]} pixels"
        raise ValueError(
            f"The region does not overlap any pixel of the cube ({size}{place}). Check its frame and size."
        )
    return mask


def _flattened(region: Any) -> list[Region]:
    if isinstance(region, Region):
        return [region]
    if isinstance(region, str | PathLike):
        return _read(region)
    if isinstance(region, Regions | list | tuple):
        return [one for item in region for one in _flattened(item)]
    raise TypeError(f"region={region!r:.60} is not allowed: give a region, several, or a DS9 or CRTF file.")


def _read(path: str | PathLike) -> list[Region]:
    text = "\n".join(
        line.strip() for line in read_text(path, MAX_REGION_BYTES, "a region file").split("\n")
    ).strip()
    crtf = text.upper().startswith("#CRTF") or bool(re.search(r"^[+-]?\s*\w+\s*\[\s*\[", text, re.MULTILINE))
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            regions = list(Regions.parse(text, format="crtf" if crtf else "ds9"))
    except Exception as error:  # The parsers raise whatever their input happens to break.
        raise ValueError(f"{path} is not a valid {'CRTF' if crtf else 'DS9'} region file: {error}") from None
    # The parser skips a line that it does not understand, which would silently change the area.
    skipped = [
        str(item.message)
        for item in caught or []
        if re.search("skip|unable|not a valid|not supported", str(item.message))
    ]
    if skipped or not regions:
        raise ValueError(
            f"{path}: {skipped[0] if skipped else 'it holds no region.'} Save it from DS9 or CASA again."
        )
    return [
        region
        for region in regions
        if region.meta.get("type") != "ann" and "Text" not in type(region).__name__
    ]


def _in_pixels(region: Region, frame: Frame) -> PixelRegion:
    if isinstance(region, PixelRegion):
        return region
    if frame.celestial is None:
        raise ValueError("A sky region needs data with sky coordinates. Give the region in pixels.")
    return region.to_pixel(frame.celestial)


def _paint(mask: np.ndarray, region: PixelRegion) -> None:
    try:
        box = region.bounding_box
    except (ValueError, OverflowError):  # On the far side of the sky.
        return
    overlap = box.get_overlap_slices(mask.shape)[0]
    if overlap is None:
        return
    y, x = np.mgrid[overlap]
    if isinstance(region, PointPixelRegion):
        mask[y, x] = True
    else:
        inside = region if region.meta.get("include", True) else region.copy(meta={})
        mask[y, x] |= inside.contains(PixCoord(x, y))
