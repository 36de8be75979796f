"""Tables as HTML, for the report and for notebooks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from html import escape


class Markup(str):
    """HTML of our own. Any other text in a cell is escaped."""


Cell = str | int | float

_ROWS_IN_A_NOTEBOOK = 30


def table(heads: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    """Return a ``<table>``. NaN is an empty cell, and a row of one cell spans all columns."""
    full = [row for row in rows if len(row) == len(heads)]
    numeric = [any(not isinstance(row[k], str) for row in full) for k in range(len(heads))]

    def line(tag: str, cells: Sequence[Cell]) -> str:
        if len(cells) < len(heads):
            return f'<tr><td colspan="{len(heads)}">{_text(cells[0])}</td></tr>'
        kinds = (' class="number"' * is_number for is_number in numeric)
        found = (f"<{tag}{k}>{_text(cell)}</{tag}>" for k, cell in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(found)}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<table>\n<thead>{line('th', heads)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def paragraph(text: str) -> str:
    """Return a ``<p>``."""
    return f"<p>{escape(text)}</p>"


def abridged(rows: Sequence[Sequence[Cell]]) -> Sequence[Sequence[Cell]]:
    """Return the first and the last rows of a table that is too long for a notebook."""
    if len(rows) <= _ROWS_IN_A_NOTEBOOK:
        return rows
    half = _ROWS_IN_A_NOTEBOOK // 2
    return [*rows[:half], (f"… {len(rows) - 2 * half} more rows",), *rows[-half:]]


def for_notebook(parts: Iterable[str]) -> str:
    """Join tables and paragraphs. The classes keep MathJax from reading "$" in a name."""
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.7g}"
    return cell if isinstance(cell, Markup) else escape(str(cell))
