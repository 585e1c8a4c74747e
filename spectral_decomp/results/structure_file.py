"""The FITS file of structures: their table and labels, before the extensions of their decomposition."""

from os import PathLike
from typing import Any, BinaryIO

import astropy.units as u
import numpy as np
from astropy.table import QTable

from . import file
from .catalogue import frame_cards
from .contents import Contents
from .fits_units import Reader, unit_text, write_records, write_table

EXTENSIONS = {
    "STRUCTURES": "Their table, with ``lon`` and ``lat`` in degrees. It is computed anew on reading.",
    "LABELS": "The structure of each row of COMPONENTS.",
    "DISTANCES": "The distance of each structure, if it was given.",
}
_LABEL, _DISTANCE = np.dtype([("label", "i4")]), np.dtype([("distance", "f8")])


def write(
    contents: Contents,
    labels: np.ndarray,
    table: QTable,
    made_with: dict[str, Any],
    path: str | PathLike,
    overwrite: bool,
) -> None:
    columns = {name: table[name] for name in table.colnames if name != "coord"}
    if "coord" in table.colnames:
        columns |= {name: getattr(table["coord"].spherical, name).to(u.deg) for name in ("lon", "lat")}
    units = {name: unit_text(column.unit) for name, column in columns.items() if column.unit is not None}
    rows = np.rec.fromarrays(
        [np.asarray(column) for column in columns.values()],
        [(name, column.dtype) for name, column in columns.items()],
    )

    def first(stream: BinaryIO) -> None:
        write_table(
            stream, "STRUCTURES", len(rows), iter([rows]), units, frame_cards(contents.frame) | made_with
        )
        write_records(stream, "LABELS", labels.view(_LABEL))
        if (distance := columns.get("distance")) is not None:
            write_records(
                stream,
                "DISTANCES",
                np.array(distance.value).view(_DISTANCE),
                {"DISTUNIT": distance.unit.to_string()},
            )

    file.write(contents, (), path, overwrite, first)


def read(path: str | PathLike) -> tuple[Contents, np.ndarray, u.Quantity | None, dict[str, Any]]:
    def restore(reader: Reader) -> Any:
        if "LABELS" not in reader.hdus:
            return None
        hdus, distance = reader.hdus, None
        if "DISTANCES" in hdus:
            distance = reader.records("DISTANCES", _DISTANCE)["distance"] * u.Unit(
                hdus["DISTANCES"].header["DISTUNIT"]
            )
        made_with = {key: hdus["STRUCTURES"].header[key] for key in ("MINPIX", "TOLERANC")}
        return file.restore(reader), reader.records("LABELS", _LABEL)["label"], distance, made_with

    if (found := file.read(path, restore)) is None:
        raise ValueError(f"{path} holds a decomposition alone. Use Decomposition.read(path).structures().")
    return found
