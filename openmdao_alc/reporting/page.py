"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

import numpy as np

from ..tables.markup import Cell, table
from . import diagram, standing
from .canvas import new_figure
from .digest import final_row, is_trouble, length_of, limits, worst_links
from .history import History
from .plots import MOST_BUDGETS, PANEL_SIZE, panels
from .xdsm import matrix_of

_MOST_ROWS = 10_000
_ROWS_IN_SIGHT = 12
_WORST_LINKS = 10
_UNFINISHED = (
    "The run has not ended: it is still going on, or it was stopped. If it was recorded, the "
    "driver's option hotstart_file goes on from there."
)
_KEY_TO_THE_XDSM = (
    "An XDSM: outputs leave a component along its row, and inputs reach it along its column. "
    "Steps with one number can run in parallel. Superscripts mark a start (0), a target t, a "
    "subproblem's copy c, its part of a linking function, and an optimum *. A box's full names "
    "show under the pointer."
)
_NO_MASTER = " This form has no master: the first box stands for the exchange between neighbours."
_MARGINS = "A margin is the distance to the nearer bound, and negative beyond it."
_KEY_TO_THE_DESIGN = (
    "A price is the change in the objective for one unit more of an active bound. A gauge is "
    f"logarithmic where both bounds are positive and {standing.DECADES} or more decades apart."
)

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 1200px; margin: 0 auto; padding: 8px 20px 40px }
h1 { font-size: 24px; overflow-wrap: anywhere }
h2 { font-size: 18px; margin-top: 30px; border-bottom: 1px solid #d5dae1 }
.ending { padding: 10px 14px; border-left: 5px solid #b3261e; background: #fcebea;
          white-space: pre-wrap; overflow-wrap: anywhere }
.SUCCESS { border-color: #1e7d3a; background: #e9f6ec }
.UNFINISHED { border-color: #a86a00; background: #fdf3e1 }
dl { display: flex; flex-wrap: wrap; gap: 8px 34px } dd { margin: 0; font-size: 18px }
dt, .aside { color: #4d5868; font-size: 13px }
.plots { display: grid; gap: 14px;
         grid-template-columns: repeat(auto-fill, minmax(min(440px, 100%), 1fr)) }
img { width: 100% } pre { overflow: auto; font-size: 13px } summary { cursor: pointer }
.table { max-height: 360px; overflow: auto; margin: 10px 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th { position: sticky; top: 0; background: #f1f3f6 }
th, td { padding: 3px 10px; text-align: left; border-bottom: 1px solid #e6e9ed }
td { white-space: nowrap } td:first-child { white-space: normal }
.number { text-align: right }
"""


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
        f"<title>{title}</title>\n<style>{_STYLE}{diagram.STYLE}{standing.STYLE}</style>",
        "</head>\n<body>",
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
    yield "<h2>Architecture</h2>"
    yield diagram.diagram(matrix_of(history))
    yield _aside(_KEY_TO_THE_XDSM + _NO_MASTER * history.method.startswith("distributed"))
    reasons = escape(history.partition.get("table", ""))
    yield f"<details><summary>What went where, and why</summary><pre>{reasons}</pre></details>"
    if row is not None:
        yield from _design(history, row)
        yield from _course(history, row)


def _design(history: History, row: int) -> Iterator[str]:
    at = f"in round {history.rounds[row]}"
    yield f"<h2>Design {at}</h2>"
    if np.isnan(history._design.lower).all():
        yield _aside("The bounds are not in the record of this run.")
    elif "bound_prices" not in history._rounds[row]:
        yield _aside("The bounds' prices are not in the record of this round.")
    yield _aside(_KEY_TO_THE_DESIGN)
    yield _table(standing.VARIABLE_HEADS, standing.variable_rows(history._design, row, history.tol))
    explanation = _aside(_MARGINS)
    for kind, constraints in (("Linking", history._linking), ("Local", history._local)):
        if constraints.labels:
            yield f"<h2>{kind} constraints {at}</h2>{explanation}"
            explanation = ""
            if np.isnan(constraints.values[row]).all():
                yield _aside("Their values are not in the record of this round.")
            rows = standing.constraint_rows(constraints, row, history.tol)
            yield _table(standing.CONSTRAINT_HEADS, rows)


def _course(history: History, row: int) -> Iterator[str]:
    at = f"in round {history.rounds[row]}"
    yield "<h2>Convergence</h2>"
    try:
        yield _plots(history, "convergence", "links", "cost", "shares")
        if sum(bool(limit.shares) for limit in limits(history)) > MOST_BUDGETS:
            yield _aside(f"Shares are plotted for {MOST_BUDGETS} constraints, the dearest first.")
    except ImportError as error:
        yield _aside(str(error))
    if links := worst_links(history)[:_WORST_LINKS]:
        yield f"<h2>Worst links {at}</h2>"
        gaps = [(name, subproblem, f"{gaps[row]:.2e}") for subproblem, name, gaps in links]
        yield _table(("Link", "Subproblem", "Relative gap"), gaps)
    yield "<h2>Subproblems</h2>"
    heads = "Subproblem", f"Status {at}", "Rounds in trouble", "Values", "Gradients", "Seconds"
    yield _table(heads, _subproblems(history, row))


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
            str(sum(counts.sum() for counts in spent.values()))
            for spent in (history.evaluations, history.gradients)
        ),
    }
    items = (f"<div><dt>{k}</dt><dd>{escape(str(v))}</dd></div>" for k, v in facts.items())
    return f"<dl>{''.join(items)}</dl>"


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


def _table(heads: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    shown, hidden = rows[:_MOST_ROWS], len(rows[_MOST_ROWS:])
    count = (
        f"The table scrolls through {len(shown)} rows"
        + f". The history has {hidden} more" * bool(hidden)
    )
    rest = _aside(f"{count}.") if len(shown) > _ROWS_IN_SIGHT else ""
    return f'<div class="table">{table(heads, shown)}</div>{rest}'


def _aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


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
