"""Tables as CSV, in which no cell is a formula."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

Value = str | float | None


def write_csv(path: Path, heads: Sequence[str], rows: Iterable[Sequence[Value]]) -> None:
    """Write a table. None and NaN are empty cells."""
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        # Quoted, so that a spreadsheet that splits at semicolons finds no new cell in a text.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows(map(_cell, row) for row in chain([heads], rows))


def _cell(value: Value) -> Value:
    if value == -math.inf:  # which is no number to a spreadsheet, and starts as a formula does
        value = str(value)
    if isinstance(value, str):
        is_formula = value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
        return "'" * is_formula + value
    return None if value is None or math.isnan(value) else value
