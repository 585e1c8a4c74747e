"""One spectrum from a text file of two or three columns: axis, value and error."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np

from ..files import read_text
from ..limits import MAX_TABLE_BYTES
from .axis import SpectralAxis, spread, without_gaps
from .frame import Frame, check_channel_count, degrees_of
from .text_table import TextTable, parse_table

_KINDS = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}
_AXIS_NAME = re.compile(r"v|v_?(lsr.?|rad|opt|hel)|vel.*|freq.*|wave.*|chan.*|axis|x")
_ERROR_NAME = re.compile(r"e_.*|(.*_)?(err|error|sigma|rms|noise|unc|uncertainty)(_.*)?")


@dataclass(frozen=True, eq=False)
class TextSpectrum:
    """It gets ``.gpp`` as a ``OneDSpectrum`` does, which cannot hold an uneven axis."""

    frame: Frame
    values: np.ndarray
    errors: u.Quantity | None
    ndim = 1


def is_text(path: Path) -> bool:
    """Whether a file is something other than FITS, going by its name and then by its first bytes."""
    if path.is_dir() or (
        re.search(r"\.(fits?|fts|fz)(\.\w+)?$", path.name.lower())
        and path.suffix.lower() not in (".csv", ".txt", ".dat")
    ):
        return False
    with path.open("rb") as file:
        return not file.read(9).startswith((b"SIMPLE  =", b"\x1f\x8b", b"BZh", b"PK", b"\xfd7z"))


def read_spectrum(path: Path, overrides: dict[str, Any]) -> TextSpectrum:
    """Units come from `overrides`, or from a header such as ``velocity [km/s]``."""
    table = parse_table(read_text(path, MAX_TABLE_BYTES, "a spectrum"), path)
    columns = _column_order(table)
    positions, values, *errors = map(table.numbers, columns)
    if np.isnan(positions).any():
        raise ValueError(
            f"{path}, line {table.rows[np.isnan(positions).argmax()][0]}: its place on the axis is missing."
        )
    order = np.argsort(positions, kind="stable")[:: -1 if positions[0] > positions[-1] else 1]
    if (twice := np.flatnonzero(np.diff(positions[order]) == 0)).size:
        raise ValueError(
            f"{path}, line {table.rows[order[twice[0] + 1]][0]}: "
            f"the axis has {positions[order][twice[0]]:g} twice. Delete one row, or save more digits."
        )
    check_channel_count(len(order))
    axis_unit = u.Unit(overrides.get("spectral_unit") or table.unit(columns[0]) or "")
    unit = u.Unit(overrides.get("unit") or table.unit(columns[1]) or "")
    places, positions = without_gaps(SpectralAxis(positions[order], axis_unit))
    rest, beam = overrides.get("rest_value"), overrides.get("beam")
    kind = _KINDS[overrides.get("velocity_convention") or "radio"]
    axis = SpectralAxis(
        _unrounded(positions, places),
        axis_unit,
        kind,
        0.0 if rest is None else rest.to_value(u.Hz, u.spectral()),
    )
    if axis_unit.is_equivalent(u.km / u.s) or (
        rest is not None and axis_unit.is_equivalent(u.Hz, u.spectral())
    ):
        axis = axis.converted(u.km / u.s)
    frame = Frame((1, 1), axis, unit, beam_degrees=() if beam is None else degrees_of(beam))
    if not errors:
        return TextSpectrum(frame, spread(values[order], places), None)
    error_unit = unit if table.units[columns[2]] in ("", table.units[columns[1]]) else table.unit(columns[2])
    return TextSpectrum(frame, spread(values[order], places), spread(errors[0][order], places) * error_unit)


def _column_order(table: TextTable) -> list[int]:
    """As they stand, unless their names say otherwise."""
    if len(table.names) not in (2, 3):
        raise ValueError(
            f"{table.path} has {len(table.names)} columns. Give two or three: axis, value and error."
        )

    def rank(column: int) -> int:
        name = table.names[column]
        return 0 if _AXIS_NAME.fullmatch(name) else 2 if _ERROR_NAME.fullmatch(name) else 1

    ranks = [rank(column) for column in range(len(table.names))]
    if ranks.count(0) > 1:
        raise ValueError(f"{table.path} has two axes, among {', '.join(table.names)}. Delete one.")
    return sorted(
        range(len(ranks)), key=lambda column: ranks[column] if 0 in ranks or ranks[column] == 2 else 0
    )


def _unrounded(positions: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A smooth axis, if it is one to within its digits: their rounding would show in every width."""
    for degree in (1, 2, 3):
        smooth = np.polynomial.Polynomial.fit(places, positions[places], degree)(np.arange(len(positions)))
        if abs(smooth - positions)[places].max() < 0.3 * abs(np.diff(smooth)).min() and (
            degree > 1 or _is_jitter((smooth - positions)[places])
        ):
            return smooth
    return positions


def _is_jitter(errors: np.ndarray) -> bool:
    """Rounding, unlike a curve, leaves errors with no trend along the band."""
    thirds = [part.mean() for part in np.array_split(errors, 3)]
    return bool(np.ptp(thirds) <= errors.std())
