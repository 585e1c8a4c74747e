"""Finished work on disk: one small file for each tile of each stage."""

import io
import json
import os
import zlib
from os import PathLike
from pathlib import Path

import numpy as np

from ..files import atomic

Result = dict[str, np.ndarray]


class Checkpoint:
    """The pieces of one call, in a folder of their own inside the user's."""

    def __init__(self, folder: str | PathLike, call: str, identity: dict[str, str]) -> None:
        self.folder = Path(folder).expanduser() / call
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "manifest.json"
        if manifest.exists():
            self._check(manifest, identity)
        elif any(self.folder.glob("*.npz")):
            raise ValueError(f"The checkpoint {self.folder} has lost its manifest. Delete it to start again.")
        else:
            with atomic(manifest, overwrite=True) as partial:
                partial.write_text(json.dumps(identity, indent=1), encoding="utf-8")
        for leftover in self.folder.glob(".partial-*"):
            leftover.unlink(missing_ok=True)

    def _check(self, manifest: Path, identity: dict[str, str]) -> None:
        remedy = "Name another folder, or delete this one to start again."
        try:
            stored = dict(json.loads(manifest.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise ValueError(f"The checkpoint's manifest {manifest} is damaged. {remedy}") from None
        if changed := [
            f"{name} was {stored.get(name)} and is now {now}"
            for name, now in identity.items()
            if stored.get(name) != now
        ]:
            raise ValueError(
                f"The checkpoint {self.folder} belongs to another run: {'; '.join(changed)}. {remedy}"
            )

    def load(self, piece: str) -> Result | None:
        """A finished piece. None if it is missing or fails its checksum, so that it is done again."""
        try:
            content = (self.folder / f"{piece}.npz").read_bytes()
        except OSError:
            return None
        if content[-4:] != _checksum(piece, content[:-4]):
            return None
        with np.lib.npyio.NpzFile(io.BytesIO(content[:-4])) as arrays:
            return dict(arrays)

    def save(self, piece: str, result: Result) -> None:
        try:
            np.savez(buffer := io.BytesIO(), **result)  # type: ignore[arg-type]
            with atomic(self.folder / f"{piece}.npz", overwrite=True) as partial:
                partial.write_bytes(buffer.getvalue() + _checksum(piece, buffer.getvalue()))
        except OSError as error:
            remedy = "Finished work is kept: make room, and repeat the call."
            raise OSError(
                error.errno,
                f"Cannot write to the checkpoint {self.folder}: {os.strerror(error.errno or 0)}. {remedy}",
            ) from None


def _checksum(piece: str, content: bytes) -> bytes:
    """Over the whole file and its name. A zip file's own checks leave out its directory."""
    return zlib.crc32(content, zlib.crc32(piece.encode())).to_bytes(4)
