"""A result as a notebook shows it: a line of text, and the start of its table."""

import html
from collections.abc import Sequence

from astropy.table import QTable

N_SHOWN = 8  # Rows.


def short_table(title: str, table: QTable, names: Sequence[str], n_rows: int) -> str:
    """With those of the named columns that it has. Nothing in it is read as markup."""
    columns = [table[name][:N_SHOWN] for name in names if name in table.colnames]
    heads = [f"{column.info.name} ({column.unit})" if column.unit else column.info.name for column in columns]
    rows = zip(*(column.value.tolist() for column in columns), strict=True)
    cells = [[f"{value:.5g}" if isinstance(value, float) else str(value) for value in row] for row in rows]
    lines = [_row("th", heads), *(_row("td", row) for row in cells)]
    rest = f"<p>{n_rows - N_SHOWN:,} more rows are in <code>.table</code>.</p>" if n_rows > N_SHOWN else ""
    return f"<p>{html.escape(title.strip('<>'))}</p><table>{''.join(lines)}</table>{rest}"


def _row(tag: str, texts: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"
