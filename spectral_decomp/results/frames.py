"""How a catalogue names the frames of its positions and velocities."""

from typing import Any

from astropy.io import fits

from ..cubes.frame import Frame
from ..cubes.sky import sky_frame

# The IVOA's names (www.ivoa.net/rdf/refframe) for astropy's frames, and the UCDs of their two angles.
_IN_VOTABLE = {
    "icrs": ("ICRS", "pos.eq.ra", "pos.eq.dec"),
    "fk5": ("FK5", "pos.eq.ra", "pos.eq.dec"),
    "fk4": ("FK4", "pos.eq.ra", "pos.eq.dec"),
    "galactic": ("GALACTIC", "pos.galactic.lon", "pos.galactic.lat"),
    "supergalactic": ("SUPER_GALACTIC", "pos.supergalactic.lon", "pos.supergalactic.lat"),
    "barycentricmeanecliptic": ("ECLIPTIC", "pos.ecliptic.lon", "pos.ecliptic.lat"),
}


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


def describe_frames(votable: Any, frame: Frame, cards: dict[str, Any]) -> None:
    """Give a VOTable the cards as parameters, and tie its ``lon`` and ``lat`` to their frame."""
    from astropy.io.votable.tree import CooSys, Param

    table = votable.get_first_table()
    for name, value in cards.items():
        kind = {"datatype": "char", "arraysize": "*"} if isinstance(value, str) else {"datatype": "double"}
        table.params.append(Param(votable, name=name, value=value, **kind))
    if frame.celestial is None or cards["COORDSYS"] not in _IN_VOTABLE:
        return
    name, *meanings = _IN_VOTABLE[cards["COORDSYS"]]
    equinox = getattr(sky_frame(frame.celestial), "equinox", None)
    if equinox is not None:
        equinox = equinox.byear_str if equinox.format.startswith("byear") else equinox.jyear_str
    system = CooSys(ID="sky", system=name, equinox=equinox, config={"version_1_5_or_later": True})
    votable.resources[0].coordinate_systems.append(system)
    for column, meaning in zip(("lon", "lat"), meanings, strict=True):
        field = table.get_field_by_id_or_name(column)
        field.ref = "sky"
        field.ucd = f"{meaning};meta.main"
