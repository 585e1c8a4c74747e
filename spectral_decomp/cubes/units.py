"""Units as telescopes spell them."""

import re
from typing import Any

import astropy.units as u

from ..exceptions import warn

_SPECTRAL = {
    **dict.fromkeys(("m/s", "ms-1", "m/sec", "meter/s", "meters/s", "metres/s", "mpers"), "m/s"),
    **dict.fromkeys(("km/s", "kms-1", "km/sec", "kms", "kmpers"), "km/s"),
    **dict.fromkeys(("cm/s", "cms-1"), "cm/s"),
    **dict.fromkeys(("um", "micron", "microns"), "um"),
    **dict.fromkeys(("angstrom", "angstroms"), "Angstrom"),
    **dict.fromkeys(("deg", "degree", "degrees"), "deg"),
    **{name.lower(): name for name in ("Hz", "kHz", "MHz", "GHz", "THz", "m", "cm", "mm", "nm")},
    **{name: name for name in ("arcsec", "arcmin", "rad")},
    "hertz": "Hz",
}
_SCALE = r"t_?(?:a|mb|b|r|a_?star|ant)\*?"
_TEMPERATURE = re.compile(
    rf"(?:{_SCALE})?[(\[]?(m|milli)?(?:k|kelvins?)[)\]]?(?:[(\[].*[)\]]|[_,-]?(?:{_SCALE}|mb|rj))?|{_SCALE}"
)
_FLUX = re.compile(
    r"(m|u|milli|micro)?(?:jy|janskys?)(?:/?(beam|bm|b|pixel|pix|px|sr)(-1)?)?(?:[(\[].*[)\]])?"
)
_PER = {"beam": u.beam, "bm": u.beam, "b": u.beam, "pixel": u.pix, "pix": u.pix, "px": u.pix, "sr": u.sr}


def _squeezed(text: str) -> str:
    return re.sub(r"[\s.^{}]|\*\*", "", text).lower()


def axis_unit(text: str) -> str | None:
    """The standard spelling of an axis's unit, or None if it is not known."""
    return _SPECTRAL.get(_squeezed(text))


def brightness_unit(text: str) -> u.UnitBase | None:
    """The unit that a BUNIT card means, or None if that is not certain."""
    squeezed = _squeezed(text)
    if match := _TEMPERATURE.fullmatch(squeezed):
        return u.mK if match[1] else u.K
    if match := _FLUX.fullmatch(squeezed):
        prefix = {None: "", "milli": "m", "micro": "u"}.get(match[1], match[1])
        if match[1] == "m" and text.strip().startswith("M"):
            # In capitals, M can be milli or mega. Surface brightness comes in MJy, flux per beam in mJy.
            prefix = "M" if match[2] == "sr" or text.strip().startswith("MJy") else "m"
        return u.Unit(f"{prefix}Jy") / _PER.get(match[2], u.one)
    if squeezed in ("counts", "count"):
        return u.ct
    try:
        return u.Unit(text.strip())
    except ValueError:
        return None


def unit_of(data: Any) -> u.UnitBase:
    """The unit of a cube or spectrum, recovered from its BUNIT if spectral-cube could not read that."""
    unit, written = data.unit or u.one, str((data.meta or {}).get("BUNIT", "")).strip()
    if written and unit in (u.one, u.k) and (meant := brightness_unit(written)) not in (None, unit):
        warn(
            f"spectral-cube could not read BUNIT = {written!r}. The results are in {meant}; "
            "sd.read_cube repairs this."
        )
        return meant
    return unit
