"""A comparison's rows, as text, as HTML and as CSV."""

from __future__ import annotations

import math
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from ..coordination.data.structure import Array
from ..reporting.digest import shorten
from ..tables import markup
from ..tables.spreadsheet import write_csv

_COUNTS = ("rounds", "optimizations", "evaluations", "gradients", "critical_path")


@dataclass(frozen=True, eq=False)
class Row:
    """One architecture from one start.

    Attributes
    ----------
    architecture : str
        Its label.
    start : int
        The start's number, from 0.
    status, message : str
        What the driver claims: its exit status, or a stock driver's `SUCCESS` or `FAIL`. Else
        `ERROR`, `TIME_LIMIT`, or `VERIFICATION_FAILED` for a false success of `MDF`.
    objective : float
        From a separate run of the whole model, with its solvers fully converged. NaN if that fails.
    error : float
        Its distance from the optimum, relative to the optimum unless that is zero.
    violation : float
        From the same run, the worst excess over a bound: in the user's units, and divided by
        ``max(1, abs(bound))``.
    violated : str
        Whose that is.
    rounds, optimizations : int or None
        Rounds and subproblem optimizations. None for a stock driver.
    evaluations, gradients : int
        Evaluations of values and of derivatives, summed over the disciplines.
    critical_path : int
        Values + gradients that must follow one another, given a processor for each subproblem.
        A stock driver's all count.
    seconds : float
        The wall time of ``run_driver()``.
    design : dict
        The final design variables by name.
    """

    architecture: str
    start: int
    status: str
    objective: float
    error: float
    violation: float
    violated: str
    rounds: int | None
    optimizations: int | None
    evaluations: int
    gradients: int
    critical_path: int
    seconds: float
    message: str
    design: dict[str, Array] = field(repr=False)


def as_table(rows: Sequence[Row], note: str, every_start: bool) -> str:
    """Return a line a run or a line an architecture, then `note`, and then the failures."""
    head, lines, (note, *failures) = _contents(rows, note, every_start)
    widths = [max(map(len, column)) for column in zip(head, *lines, strict=True)]

    def align(cells: Sequence[str]) -> str:
        pads = [str.ljust] * 2 + [str.rjust] * (len(cells) - 2)
        return "  ".join(pad(text, n) for pad, text, n in zip(pads, cells, widths, strict=True))

    table = map(align, (head, ["-" * width for width in widths], *lines))
    reasons = (textwrap.fill(text, 100, subsequent_indent="    ") for text in failures)
    return "\n".join([*table, "", textwrap.fill(note, 100), *reasons])


def as_html(rows: Sequence[Row], note: str) -> str:
    """Return the same for a notebook."""
    head, lines, remarks = _contents(rows, note, every_start=False)
    return markup.for_notebook([markup.table(head, lines), *map(markup.paragraph, remarks)])


def _contents(
    rows: Sequence[Row], note: str, every_start: bool
) -> tuple[list[str], list[list[str]], list[str]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.architecture].append(row)
    several = len(groups) < len(rows)
    costs = [*(name.replace("_", " ") for name in _COUNTS), "seconds"]
    if several and not every_start:
        head = ["architecture", "successes", "error", "worst error", "worst violation", *costs]
        lines = [_summary(own) for own in groups.values()]
        note += " Figures are medians over all starts, but for the worst ones."
    else:
        head = ["architecture", "status", "objective", "error", "violation", *costs]
        lines = [_line(row, several) for row in rows]
    return head, lines, [note, *_failures(rows, several)]


def _line(row: Row, several: bool) -> list[str]:
    label = shorten(row.architecture, 40) + f", start {row.start}" * several
    errors = (_number(value, ".1e") for value in (row.error, row.violation))
    return [label, row.status, _number(row.objective, ".8g"), *errors, *_costs([row])]


def _summary(rows: Sequence[Row]) -> list[str]:
    successes = sum(row.status == "SUCCESS" for row in rows)
    errors, violations = np.array([(row.error, row.violation) for row in rows]).T
    # A run at whose end the model fails is the worst of all, unless no run has an error.
    errors, violations = (
        values if np.isnan(values).all() else np.where(np.isnan(values), np.inf, values)
        for values in (errors, violations)
    )
    figures = (_number(x, ".1e") for x in (np.median(errors), errors.max(), violations.max()))
    return [shorten(rows[0].architecture, 40), f"{successes}/{len(rows)}", *figures, *_costs(rows)]


def _costs(rows: Sequence[Row]) -> Iterator[str]:
    for name in (*_COUNTS, "seconds"):
        known = [value for row in rows if (value := getattr(row, name)) is not None]
        yield _number(
            np.median(known) if known else math.nan, ".2f" if name == "seconds" else ".0f"
        )


def _number(value: float | np.floating, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _failures(rows: Sequence[Row], several: bool) -> Iterator[str]:
    """Give the first failure of each kind for each architecture."""
    alike = defaultdict(list)
    for row in rows:
        if row.status != "SUCCESS" or row.message:
            alike[row.architecture, row.status].append(row)
    for (label, status), own in alike.items():
        starts = f" from start {', '.join(str(row.start) for row in own)}" * several
        if own[0].message or several:
            yield f"{shorten(label, 40)}: {status}{starts}. {shorten(own[0].message, 300)}"


def save_rows(rows: Sequence[Row], path: Path) -> None:
    """Write all but the designs as CSV. What is not known is an empty cell."""
    names = [column.name for column in fields(Row) if column.name != "design"]
    write_csv(path, names, ([getattr(row, name) for name in names] for row in rows))
