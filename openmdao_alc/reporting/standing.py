"""The report's rows on how each variable and constraint stands to its bounds in one round."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape

import numpy as np

from ..coordination.data.structure import WIDEST_SPAN, Array
from ..tables.markup import Cell, Markup
from .arrays import titles
from .scalars import Scalars

VARIABLE_HEADS = (
    *("Design variable", "Subproblem", "First round", "Lower", "Value", "Upper", "Units"),
    *("Within its bounds", "State", "Price"),
)
CONSTRAINT_HEADS = (
    *("Constraint", "Subproblem", "Lower", "Value", "Upper", "Margin", "Units", "State", "Price"),
)
STYLE = """
.gauge { display: block; position: relative; width: 110px; height: 4px; background: #c9d0da }
.gauge i { position: absolute; top: -3px; width: 10px; height: 10px; margin-left: -5px;
           border-radius: 5px; background: #1f66b3 }
.violated { color: #b3261e }
"""

_ON_THE_BOUND = 10
"""A value within so many `tol` of a bound, on its own scale, counts as on it."""

DECADES = 3
"""Between positive bounds so far apart, most values would sit at one end of a linear gauge."""

_SHARED = "(shared)"
_VIOLATED = Markup('<b class="violated">violated</b>')
_ACTIVE = Markup("<b>active</b>")
_STATES = (_VIOLATED, _ACTIVE, "equality", "")
"""In the order of the rows."""


def variable_rows(design: Scalars, row: int, tol: float) -> list[Sequence[Cell]]:
    """Return a row for each entry of the design: those on a bound first, then the shared ones."""
    ranked: list[tuple[tuple[bool, bool, str], Sequence[Cell]]] = []
    for k, title in enumerate(titles(design.labels)):
        lower, value, upper = design.lower[k], design.values[row, k], design.upper[k]
        figures = design.values[0, k], _bound(lower), value, _bound(upper)
        owner, units = design.owners[k] or _SHARED, design.labels[k].units or ""
        size = np.fmin(min(1.0, upper - lower), np.fmax.reduce(np.abs(design.values[:, k])))
        state = _variable_state(lower, value, upper, size, tol)
        price = design.prices[row, k] if state else np.nan
        rank, gauge = (not state, owner != _SHARED, _natural(title)), _gauge(lower, value, upper)
        ranked.append((rank, (_breakable(title), owner, *figures, units, gauge, state, price)))
    return [cells for _, cells in sorted(ranked, key=lambda pair: pair[0])]


def constraint_rows(constraints: Scalars, row: int, tol: float) -> list[Sequence[Cell]]:
    """Return a row for each entry: the violated, the active, the equalities, and the tightest."""
    values, sizes = constraints.values[row], constraints.sizes[row]
    with np.errstate(all="ignore"):
        margins: Array = np.minimum(values - constraints.lower, constraints.upper - values) + 0.0
        relative = margins / sizes
    ranked: list[tuple[tuple[int, float, str], Sequence[Cell]]] = []
    for k, title in enumerate(titles(constraints.labels)):
        lower, upper = constraints.lower[k], constraints.upper[k]
        state = _constraint_state(relative[k], lower == upper, tol)
        is_slack = not state and np.isfinite(relative[k])
        price = np.nan if is_slack else constraints.prices[row, k]
        figures = _bound(lower), values[k], _bound(upper), float(f"{margins[k]:.4g}")
        owner, units = constraints.owners[k] or "(several)", constraints.labels[k].units or ""
        tightness = relative[k] if is_slack or state is _VIOLATED else 0.0
        rank = _STATES.index(state), tightness, _natural(title)
        ranked.append((rank, (_breakable(title), owner, *figures, units, state, price)))
    return [cells for _, cells in sorted(ranked, key=lambda pair: pair[0])]


def _constraint_state(relative_margin: float, is_equality: bool, tol: float) -> str:
    if relative_margin < -_ON_THE_BOUND * tol:
        return _VIOLATED
    if is_equality:
        return "equality"
    return _ACTIVE if relative_margin <= _ON_THE_BOUND * tol else ""


def _variable_state(lower: float, value: float, upper: float, size: float, tol: float) -> str:
    if lower == upper:
        return "fixed"
    for side, bound in (("lower", lower), ("upper", upper)):
        band = _ON_THE_BOUND * tol * max(abs(bound), size)
        if np.isfinite(bound) and abs(value - bound) <= band:
            return Markup(f"<b>at {side}</b>")
    return ""


def _gauge(lower: float, value: float, upper: float) -> str:
    if not (0 < upper - lower < WIDEST_SPAN and np.isfinite(value)):
        return ""
    ends = np.array([lower, np.clip(value, lower, upper), upper])
    lower, value, upper = np.log(ends) if 0 < lower * 10**DECADES <= upper else ends
    percent = 100 * (value - lower) / (upper - lower)
    return Markup(f'<span class="gauge"><i style="left:{percent:.0f}%"></i></span>')


def _breakable(name: str) -> Markup:
    """Return a name that a browser may wrap between the parts of its path."""
    return Markup(escape(name).replace(".", ".<wbr>"))


def _bound(bound: float) -> float:
    return bound if np.isfinite(bound) else np.nan


def _natural(name: str) -> str:
    """Return a key by which "block2" comes before "block10"."""
    return re.sub(r"\d+", lambda number: number[0].zfill(9), name)
