"""The table of components as a file, written piece by piece: astropy would hold all of a survey."""

import io
import itertools
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table, meta

from ..files import atomic, release
from .contents import Contents
from .frames import describe_frames
from .table import bare_columns, column_meanings, column_units, component_table, row_batches

_POSITIONS = {"lon": "Longitude, in the frame COORDSYS", "lat": "Latitude, in the frame COORDSYS"}


def write(contents: Contents, path: str | PathLike, overwrite: bool) -> None:
    writer = {".ecsv": _write_ecsv, ".parquet": _write_parquet}.get(Path(path).suffix.lower())
    if writer is None:
        raise ValueError(
            f"{path} names no format that can be written by pieces. End it in .parquet or .ecsv."
        )
    with atomic(path, overwrite) as partial:
        writer(contents, partial)


def batches(contents: Contents) -> Iterator[np.ndarray]:
    """Records, with ``lon`` and ``lat`` for the sky position. There is at least one batch."""
    for batch in row_batches(contents):
        columns = bare_columns(contents, np.arange(batch.start, batch.stop))
        if (sky := contents.frame.sky(columns["x"], columns["y"])) is not None:
            columns |= {"lon": sky.spherical.lon.deg, "lat": sky.spherical.lat.deg}
        yield np.rec.fromarrays(
            list(columns.values()), [(name, part.dtype) for name, part in columns.items()]
        )
        release(contents.components, contents.pixels)


def units_of(contents: Contents) -> dict[str, u.UnitBase]:
    return column_units(contents) | dict.fromkeys(_POSITIONS, u.deg)


def _write_ecsv(contents: Contents, path: Path) -> None:
    with path.open("w", encoding="utf-8") as file:
        for batch in row_batches(contents, 20_000):
            text = io.StringIO()
            component_table(contents, batch).write(text, format="ascii.ecsv")
            lines = text.getvalue().splitlines(keepends=True)
            first_row = 1 + sum(line.startswith("#") for line in lines)
            file.writelines(lines[first_row if batch.start else 0 :])


def _write_parquet(contents: Contents, path: Path) -> None:
    """With the units twice: as astropy reads them, and as the IVOA's VOParquet has them for TOPCAT."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise ValueError("A Parquet file needs pyarrow: pip install 'spectral-decomp[parquet]'.") from None
    from astropy.io.votable import from_table

    first = next(rest := batches(contents))
    empty, meanings = (
        Table(first[:0], meta=contents.frame_cards),
        column_meanings(contents) | _POSITIONS,
    )
    for name in empty.colnames:
        empty[name].unit, empty[name].description = units_of(contents).get(name), meanings[name]
    votable = from_table(empty)
    votable.version = "1.5"  # The first with the IVOA's names of frames.
    describe_frames(votable, contents.frame, contents.frame_cards)
    votable.to_xml(xml := io.BytesIO())
    described = {
        "table_meta_yaml": "\n".join(meta.get_yaml_from_table(empty)),
        "IVOA.VOTable-Parquet.version": "1.0",
        "IVOA.VOTable-Parquet.content": xml.getvalue(),
    }
    schema = pa.schema([(name, pa.from_numpy_dtype(first.dtype[name])) for name in empty.colnames], described)
    with pq.ParquetWriter(path, schema) as writer:
        for batch in itertools.chain([first], rest):
            writer.write_table(pa.table({name: batch[name] for name in empty.colnames}, schema))
