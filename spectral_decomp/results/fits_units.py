"""FITS extensions, written and read by pieces, with a checksum."""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from typing import IO, Any, BinaryIO, NamedTuple

import astropy.units as u
import numpy as np
from astropy.io import fits

from ..files import release, scratch_array

_BLOCK = 2880  # Bytes, by the FITS standard.
_AT_ONCE = 100_000


def unit_text(unit: u.UnitBase) -> str:
    try:
        return unit.to_string("fits")
    except ValueError:
        return unit.to_string()


def write_table(
    file: BinaryIO,
    name: str,
    n_rows: int,
    batches: Iterator[np.ndarray],
    units: dict[str, str],
    cards: dict[str, Any] | None = None,
) -> None:
    """Stream a table: astropy would hold several copies of it."""
    first = next(batches)
    header = fits.BinTableHDU(np.zeros(0, first.dtype.descr), name=name).header
    header.update(cards or {}, NAXIS2=n_rows)
    for number, column in enumerate(first.dtype.names or (), 1):
        if units.get(column):
            header[f"TUNIT{number}"] = units[column]
    write_unit(file, header, itertools.chain([first], batches))


def write_unit(file: BinaryIO, header: fits.Header, batches: Iterable[np.ndarray]) -> None:
    header["SDCRC32"] = 0, "CRC-32 of the data"
    start, checksum = file.tell(), 0
    file.write(header.tostring().encode("ascii"))
    for batch in batches:
        data = _as_stored(np.asarray(batch)).tobytes()
        checksum = zlib.crc32(data, checksum)
        file.write(data)
    file.write(bytes(-file.tell() % _BLOCK))
    header["SDCRC32"] = checksum
    file.seek(start)
    file.write(header.tostring().encode("ascii"))
    file.seek(0, 2)


def write_records(
    file: BinaryIO, name: str, records: np.ndarray, cards: dict[str, Any] | None = None
) -> None:
    def batches() -> Iterator[np.ndarray]:
        for start in range(0, max(len(records), 1), _AT_ONCE):
            yield records[start : start + _AT_ONCE]
            release(records)

    write_table(file, name, len(records), batches(), {}, cards)


class Reader(NamedTuple):
    hdus: fits.HDUList
    file: IO[bytes]

    def records(self, name: str, dtype: np.dtype) -> np.ndarray:
        """A copy, so that the file may be replaced or deleted afterwards."""
        hdu, checksum = self.hdus[name], 0
        count = hdu.size // dtype.itemsize
        records = scratch_array((count,), dtype)
        self.file.seek(hdu.fileinfo()["datLoc"])
        for start in range(0, count, _AT_ONCE):
            data = self.file.read(min(_AT_ONCE, count - start) * dtype.itemsize)
            checksum = zlib.crc32(data, checksum)
            records[start : start + _AT_ONCE] = np.frombuffer(data, dtype.newbyteorder(">"))
            release(records)
        if checksum != hdu.header["SDCRC32"]:
            raise ValueError(f"{name} fails its checksum")
        return records


def _as_stored(batch: np.ndarray) -> np.ndarray:
    stored = batch.astype(batch.dtype.newbyteorder(">"))
    for name in batch.dtype.names or ():
        if batch.dtype[name].kind == "b":
            stored[name].view(np.uint8)[:] = np.where(batch[name], ord("T"), ord("F"))
    return stored
