"""Reading the text files that people type, and writing any file atomically."""

import codecs
import gzip
import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import IO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in place of the plain characters.
_PLAIN = str.maketrans("\u00a0\u2018\u2019\u201c\u201d\u2212", " ''\"\"-", "\ufeff\u200b\x1a")


def read_text(path: str | PathLike, most_bytes: int, what: str) -> str:
    """The text of a small file in any usual encoding, with plain line ends, spaces and quotes."""
    with Path(path).expanduser().open("rb") as file:
        raw = file.read(most_bytes + 1)
    if len(raw) > most_bytes:
        raise ValueError(
            f"{path} is over the limit of {most_bytes:,} bytes for {what}. Is it the right file?"
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Keywords and numbers are ASCII, so a legacy code page can only spoil a comment or a label.
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, so it cannot be {what}.")
    return "\n".join(text.translate(_PLAIN).splitlines())


def open_maybe_gzipped(path: str | PathLike) -> IO[bytes]:
    path = Path(path).expanduser()
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return io.BytesIO(gzip.decompress(path.read_bytes())) if gzipped else path.open("rb")


def check_absent(path: str | PathLike, overwrite: bool) -> None:
    """Raise if writing to `path` would replace a file unasked."""
    if not overwrite and Path(path).expanduser().exists():
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


@contextmanager
def atomic(path: str | PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a name to write to, which becomes `path` only once the block has succeeded."""
    path = Path(path).expanduser()
    check_absent(path, overwrite)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:12]}-{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
