"""How a catalogue names the frames of its positions and velocities."""

from typing import Any

from astropy.io import fits

from ..cubes.frame import Frame
from ..cubes.sky import sky_frame


def frame_cards(frame: Frame, line_frequency: float = 0.0) -> dict[str, Any]:
    """FITS cards for a table's ``lon``, ``lat`` and ``mean``. A fitted line's frequency comes first."""
    header = fits.Header.fromstring(frame.header)
    axis = frame.axis
    cards = {key: header[key] for key in ("RADESYS", "EQUINOX", "RESTWAV") if key in header}
    if frame.celestial is not None:
        system = sky_frame(frame.celestial)
        cards["COORDSYS"] = "" if system is None else system.name
    if line_frequency and line_frequency != axis.rest_frequency:
        cards.pop("RESTWAV", None)
    spectral = {
        "SPECSYS": header.get("SPECSYS", axis.velocity_frame),
        "SPECTYPE": header.get("CTYPE3", axis.kind),
        "RESTFRQ": line_frequency or axis.rest_frequency,
    }
    return cards | {key: value for key, value in spectral.items() if value}
