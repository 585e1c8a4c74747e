"""Tables of numbers, as people and spreadsheets save them."""

import csv
import re
from collections import Counter
from os import PathLike
from typing import NamedTuple

import astropy.units as u
import numpy as np

from .units import axis_unit, brightness_unit

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "blank"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)([ed][+-]?\d+)?|[+-]?inf", re.IGNORECASE)
_GROUPED = r"[+-]?[1-9]\d{{0,2}}([{0}]\d{{3}})+"
_LABEL = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_COMMENT = re.compile(r'\s*"?(#(?!\w[\w/]*[!?]|N/A)|!|%|sep=)', re.IGNORECASE)  # Not a spreadsheet's #DIV/0!.
# Few, so that a row of names such as "T" is not taken for one of units.
_BRIGHTNESS = ("K", "mK", "Jy", "mJy", "Jy/beam", "mJy/beam")
_LINES_TO_SNIFF = 200


class TextTable(NamedTuple):
    path: str
    names: list[str]  # In lower case, and without units. Empty strings where there is no header.
    units: list[str]
    rows: list[tuple[int, list[str]]]  # With their line numbers.
    decimal: str | None  # None if the file does not show whether 1,234 is about one or about a thousand.

    def numbers(self, column: int) -> np.ndarray:
        """NaN for a missing value."""
        return np.array([self._number(line, cells[column]) for line, cells in self.rows], float)

    def unit(self, column: int) -> u.UnitBase | None:
        if not (text := self.units[column]):
            return None
        if (unit := axis_unit(text) or brightness_unit(text)) is None:
            raise ValueError(
                f"{self.path}: the unit {text!r} of {self.names[column]!r} is not known. "
                "Correct or delete it."
            )
        return u.Unit(unit)

    def _number(self, line: int, cell: str) -> float:
        if cell.lower() in _MISSING:
            return np.nan
        if self.decimal is None and "," in cell:
            raise ValueError(
                f"{self.path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
                "Save the numbers with a decimal point."
            )
        decimal = self.decimal or "."
        whole, mark, rest = cell.partition(decimal)
        if re.fullmatch(_GROUPED.format(".,' "), whole):
            whole = re.sub("[.,' ]", "", whole)
        try:
            if "." in whole:
                raise ValueError
            return float(f"{whole}{mark and '.'}{rest}".lower().replace("d", "e"))
        except ValueError:
            raise ValueError(
                f"{self.path}, line {line}: {cell!r} is not a number. Correct it, or delete the row."
            ) from None


def parse_table(text: str, path: str | PathLike) -> TextTable:
    """Titles, comments and empty rows and columns are passed over."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t;,|"')]
    data = [(number, line) for number, line in lines if not _COMMENT.match(line)]
    separator = max(
        _SEPARATORS, key=lambda mark: _agreement([_cells(line, mark) for _, line in data[-_LINES_TO_SNIFF:]])
    )
    rows = [(number, _cells(line, separator)) for number, line in data]
    first = next((place for place, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ValueError(f"{path} holds no row of numbers. Give a table with a column for each quantity.")
    rows = rows[first:]
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    above = [_cells(line.lstrip("#!% "), separator) for number, line in lines if number < rows[0][0]]
    header = _header(
        above, max(place + 1 for _, cells in rows for place, cell in enumerate(cells[:width]) if cell)
    )
    rows = [(number, cells) for number, cells in rows if cells != header]
    for number, cells in rows:
        if any(cells[max(width, len(header)) :]) or (len(cells) < width and separator == " "):
            raise ValueError(
                f"{path}, line {number}: it has {len(cells)} values, and other rows {width}. "
                "Correct it, or delete it."
            )
    width = max(width, len(header))
    header, rows = _padded(header, width), [(number, _padded(cells, width)) for number, cells in rows]
    kept = [place for place in range(width) if any(cells[place] for _, cells in rows) or header[place]]
    if any(header) and not header[kept[0]]:  # The row numbers that pandas writes.
        kept = kept[1:]
    labels = [
        match.groups() if (match := _LABEL.fullmatch(header[place])) else (header[place], "")
        for place in kept
    ]
    rows = [(number, [cells[place] for place in kept]) for number, cells in rows]
    names = [re.sub(r"[\s-]+", "_", name.lower()) for name, _ in labels]
    return TextTable(str(path), names, [unit for _, unit in labels], rows, _decimal_mark(rows))


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = re.sub(r"\s+(?=[(\[])", "", " ".join(line.split()))
    return [
        cell.strip().lstrip("'")
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]


def _padded(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width]


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in filled) > len(filled) / 2 and len(cells) > 1


def _agreement(rows: list[list[str]]) -> int:
    """How many rows a separator cuts into numbers, and into as many as most."""
    return max(Counter(len(cells) for cells in rows if _is_data(cells)).values(), default=0)


def _header(above: list[list[str]], width: int) -> list[str]:
    """The last line before the data that has a name for each column, joined to a line of units below it."""
    fitting = [
        cells
        for cells in above
        if len(cells) >= width and all(cells[1:width]) and not any(cells[width + 1 :])
    ]
    units = ["" if cell.lower() in _MISSING else cell for cell in fitting[-1]] if len(fitting) > 1 else []
    if units and all(not cell or cell[0] in "([" or axis_unit(cell) or cell in _BRIGHTNESS for cell in units):
        return [
            f"{name} [{unit.strip('()[]')}]" if unit else name
            for name, unit in zip(fitting[-2], units, strict=False)
        ]
    return fitting[-1] if fitting else []


def _decimal_mark(rows: list[tuple[int, list[str]]]) -> str | None:
    numbers = [cell for _, cells in rows for cell in cells if _NUMBER.fullmatch(cell)]
    if not any("," in cell for cell in numbers):
        return "."
    for mark in ",.":
        if any(
            cell.rfind(mark) > cell.rfind(",."[mark == ","]) and not re.fullmatch(_GROUPED.format(mark), cell)
            for cell in numbers
        ):
            return mark
    return None
