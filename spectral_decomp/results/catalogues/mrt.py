"""A catalogue as a machine-readable table of the AAS and the CDS, with the digits that its errors warrant."""

import io
import math
import textwrap
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table, vstack

from .catalogue import POSITIONS, Catalogue, plain_table, with_units_of

_PLAIN_DIGITS = 4  # Of a column that has no error.
_POSITION_DECIMALS = 7  # Of a degree: 0.4 mas.
_MOST_DECIMALS = 9  # Smaller numbers get an exponent, and so do those with half as many digits too many.


def write_mrt(catalogue: Catalogue, path: Path) -> None:
    """Its header gives each column's width and range, so the whole table is held."""
    whole = vstack([plain_table(piece) for piece in catalogue.whole_pieces()])
    table = with_units_of(catalogue.chosen_from(whole), "cds")
    # astropy takes a column's width from its values, so each gets one in a last row, which is not kept.
    table.add_row([next(iter(column[np.isfinite(column.value)]), 0) for column in table.itercols()])
    for name in table.colnames:
        if table[name].dtype.kind == "b":
            table[name] = table[name].astype(np.int8)
        elif table[name].dtype.kind == "f":
            is_blank = ~np.isfinite(table[name].value)
            if is_blank.any():
                table[name] = MaskedColumn(table[name], mask=is_blank)
            table[name].format = _format_of(whole, name)
    table.write(text := io.StringIO(), format="ascii.mrt")
    lines = text.getvalue().splitlines()
    lines[lines.index("Table:")] = (
        f"Table: The {catalogue.name} of a spectral-line cube, from spectral_decomp"
    )
    notes = lines.index("Notes:")
    cards = "; ".join(f"{key} = {value}" for key, value in table.meta.items())
    lines[notes : notes + 1] = textwrap.wrap(f"Note (G1): {cards}.", 80, subsequent_indent="    ")
    path.write_text("\n".join([*lines[:-1], ""]), encoding="ascii", errors="replace")


def _format_of(table: Table, name: str) -> str:
    """Two digits of the column's smaller errors, or else a few of its smaller values."""
    if name in POSITIONS:
        return f".{_POSITION_DECIMALS}f"
    own = _sizes(table[name])
    error_name = name if name.endswith("_err") else f"{name}_err"
    errors = _sizes(table[error_name]) if error_name in table.colnames else own[:0]
    if not len(own):
        return ".1f"
    least, digits = (errors.min(), 2) if len(errors) else (np.quantile(own, 0.1), _PLAIN_DIGITS)
    if not len(errors) and np.ptp(own):  # Frequencies differ only in their later digits.
        least = min(least, 10 * np.ptp(own))
    decimals = digits - 1 - math.floor(math.log10(least))
    if -_MOST_DECIMALS / 2 < decimals <= _MOST_DECIMALS:
        return f".{max(decimals, 1)}f"
    return f".{min(decimals + math.floor(math.log10(own.max())), 15)}e"


def _sizes(column: Table.Column) -> np.ndarray:
    sizes = abs(np.asarray(column))
    return sizes[np.isfinite(sizes) & (sizes > 0)]
