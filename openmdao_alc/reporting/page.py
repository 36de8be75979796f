"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import islice
from pathlib import Path

import numpy as np

from . import diagram
from .canvas import new_figure
from .digest import Limit, final_row, is_trouble, length_of, limits, worst_links
from .history import History
from .plots import MOST_BUDGETS, PANEL_SIZE, panels

_MOST_ROWS = 1000
_ROWS_IN_SIGHT = 12
_WORST_LINKS = 10
_UNFINISHED = (
    "The run has not ended: it is still going on, or it was stopped. If it was recorded, the "
    "driver's option hotstart_file goes on from there."
)

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1060px; margin: 0 auto; padding: 8px 20px 40px }
h1 { font-size: 24px; overflow-wrap: anywhere }
h2 { font-size: 18px; margin-top: 30px; border-bottom: 1px solid #d5dae1 }
.ending { padding: 10px 14px; border-left: 5px solid #b3261e; background: #fcebea;
          white-space: pre-wrap; overflow-wrap: anywhere }
.SUCCESS { border-color: #1e7d3a; background: #e9f6ec }
.UNFINISHED { border-color: #a86a00; background: #fdf3e1 }
dl { display: flex; flex-wrap: wrap; gap: 8px 34px } dd { margin: 0; font-size: 18px }
dt, .aside { color: #4d5868; font-size: 13px }
.plots { display: grid; gap: 14px;
         grid-template-columns: repeat(auto-fill, minmax(min(400px, 100%), 1fr)) }
img { width: 100% } pre { overflow: auto; font-size: 13px } summary { cursor: pointer }
.table { max-height: 360px; overflow: auto; margin: 10px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th { position: sticky; top: 0; background: #f1f3f6 }
th, td { padding: 3px 14px; text-align: left; border-bottom: 1px solid #e6e9ed }
td { overflow-wrap: anywhere } .number { text-align: right; white-space: nowrap }
"""

Cell = str | int | float


def write_report(history: History, path: str | os.PathLike[str]) -> Path:
    """Write a run's report, as one HTML file. Without matplotlib, it has all but the plots.

    Parameters
    ----------
    history : History
        From `read_history` or ``driver.history``. The run may have failed, or not have ended.
    path : str or Path
        The file to write.

    Returns
    -------
    Path
        That file.
    """
    if not isinstance(history, History):
        raise TypeError(
            f"write_report() takes a History, and got {type(history).__name__}. Give it "
            "prob.driver.history or read_history(path)."
        )
    return write_page(history, Path(path), history.exit_status, history.message)


def write_page(history: History, path: Path, status: str | None, message: str | None) -> Path:
    """Write the report of a run that ended with `status`, which is None if that is not known."""
    title = escape(f"{history.driver}: {history.objective_name}")
    status, message = (status, message or "") if status else ("UNFINISHED", _UNFINISHED)
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title>\n<style>{_STYLE}{diagram.STYLE}</style>\n</head>\n<body>",
        f"<h1>{title}</h1>",
        f'<p class="ending {escape(status)}"><b>{escape(status)}</b> after {length_of(history)}. '
        f"{escape(message)}</p>",
        *_sections(history),
        "</body>\n</html>\n",
    ]
    path.write_text("\n".join(lines), encoding="utf-8", errors="replace")
    return path


def _sections(history: History) -> Iterator[str]:
    row = final_row(history)
    if row is not None:
        yield _headline(history, row)
    yield "<h2>Partition</h2>"
    yield diagram.diagram(history)
    reasons = escape(history.partition.get("table", ""))
    yield f"<details><summary>What went where, and why</summary><pre>{reasons}</pre></details>"
    if row is None:
        return

    yield "<h2>Convergence</h2>"
    try:
        yield _plots(history, "convergence", "links", "cost")
        shares = _plots(history, "shares")
    except ImportError as error:
        yield f'<p class="aside">{escape(str(error))}</p>'
        shares = ""

    at = f"in round {history.rounds[row]}"
    if found := limits(history):
        yield f"<h2>Linking constraints {at}</h2>"
        yield '<p class="aside">A price is the change in the objective for one unit more of bound.'
        if shares and sum(bool(limit.shares) for limit in found) > MOST_BUDGETS:
            yield f"The first {MOST_BUDGETS} that have shares are plotted."
        yield "</p>"
        heads = "Constraint", "Lower", "Sum of shares", "Upper", "Units", "Price"
        yield _table(heads, (_limit(history, limit, row) for limit in found))
        yield shares
    if links := worst_links(history)[:_WORST_LINKS]:
        yield f"<h2>Worst links {at}</h2>"
        gaps = ((name, subproblem, f"{gaps[row]:.2e}") for subproblem, name, gaps in links)
        yield _table(("Link", "Subproblem", "Relative gap"), gaps)
    yield "<h2>Subproblems</h2>"
    heads = "Subproblem", f"Status {at}", "Rounds in trouble", "Values", "Gradients", "Seconds"
    yield _table(heads, _subproblems(history, row))
    yield f"<h2>Design {at}</h2>"
    yield _table(("Design variable", "First round", "Value", "Units"), _design(history, row))


def _headline(history: History, row: int) -> str:
    units = history.units[history.objective_name] or ""
    facts = {
        f"objective in round {history.rounds[row]}": f"{history.objective[row]:.7g} {units}",
        "inconsistency": f"{history.inconsistency[row]:.1e}",
        "dual residual": f"{history.dual_residual[row]:.1e}",
        "tol": f"{history.tol:.1e}",
        "method": history.method,
        "subproblems": len(history.subproblems),
        "values + gradients": " + ".join(
            str(sum(counts.sum() for counts in table.values()))
            for table in (history.evaluations, history.gradients)
        ),
    }
    items = (f"<div><dt>{k}</dt><dd>{escape(str(v))}</dd></div>" for k, v in facts.items())
    return f"<dl>{''.join(items)}</dl>"


def _limit(history: History, limit: Limit, row: int) -> Sequence[Cell]:
    lower, upper = (float(b) if np.isfinite(b) else "" for b in (limit.lower, limit.upper))
    total = float(sum(share[row] for share in limit.shares.values())) if limit.shares else ""
    units = history.units[limit.name] or ""
    return limit.title, lower, total, upper, units, float(limit.prices[row])


def _subproblems(history: History, row: int) -> Sequence[Sequence[Cell]]:
    """Return a row a subproblem, those in trouble first."""
    rows: list[tuple[str, str, int, int, int, float]] = [
        (
            name,
            str(history.status[name][row]),
            sum(map(is_trouble, history.status[name])),
            int(history.evaluations[name].sum()),
            int(history.gradients[name].sum()),
            round(float(history.seconds[name].sum()), 3),
        )
        for name in history.subproblems
    ]
    rows.sort(key=lambda cells: (not is_trouble(cells[1]), -cells[2]))
    return rows


def _design(history: History, row: int) -> Iterator[Sequence[Cell]]:
    for name in sorted(history.design, key=lambda name: re.sub(r"\d+", _padded, name)):
        table = history.design[name]
        for entry in np.flatnonzero(~np.isnan(table[row])):
            title = f"{name}[{entry}]" if table.shape[1] > 1 else name
            yield title, float(table[0, entry]), float(table[row, entry]), history.units[name] or ""


def _padded(number: re.Match[str]) -> str:
    return number[0].zfill(9)


def _table(heads: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    rows = iter(rows)
    shown, hidden = list(islice(rows, _MOST_ROWS)), sum(1 for _ in rows)
    numeric = [any(not isinstance(row[k], str) for row in shown) for k in range(len(heads))]

    def line(tag: str, cells: Sequence[Cell]) -> str:
        texts = (f"{cell:.7g}" if isinstance(cell, float) else str(cell) for cell in cells)
        opening = (f'<{tag} class="number">' if is_number else f"<{tag}>" for is_number in numeric)
        found = (f"{a}{escape(text)}</{tag}>" for a, text in zip(opening, texts, strict=True))
        return f"<tr>{''.join(found)}</tr>"

    body = "\n".join([line("th", heads), *(line("td", row) for row in shown)])
    count = f"{len(shown)} rows" + f", and {hidden} more in the history" * bool(hidden)
    rest = f'<p class="aside">{count}.</p>' if len(shown) > _ROWS_IN_SIGHT else ""
    return f'<div class="table"><table>\n{body}\n</table></div>{rest}'


def _plots(history: History, *kinds: str) -> str:
    """Return the plots as images, in which no name can be taken for a part of the page."""
    images = []
    for panel in (panel for kind in kinds for panel in panels(history, kind)):
        figure, svg = new_figure(*PANEL_SIZE), io.BytesIO()
        from matplotlib import rc_context

        panel(axes := figure.add_subplot())
        with rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            # The browser draws the text, and has the letters that matplotlib's font lacks.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(svg, format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
        images.append(f'<img alt="{escape(axes.get_title("left"))}" src="{source}">')
    return f'<div class="plots">{"".join(images)}</div>' if images else ""
