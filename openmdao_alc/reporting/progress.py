"""The text that ``disp=True`` prints."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..coordination.data.records import Cost, Round
from .digest import is_trouble, length_of
from .history import History, marks_of

_MOST_LINES = 12
"""A longer list is cut, so that a thousand subproblems do not bury the status."""

_COLUMNS = "{:>5}  {:>16}  {:>13}  {:>13}  {:>11}  {:>9}  {}"
HEADING = _COLUMNS.format(
    "round", "objective", "inconsistency", "dual residual", "evaluations", "seconds", ""
).rstrip()

T = TypeVar("T")


def round_line(round_: Round, objective: float, seconds: float, names: Sequence[str]) -> str:
    """Return the line under `HEADING` for a round whose objective, to the user, is `objective`."""
    notes = marks_of(round_.joint, round_.accepted)
    troubles = [
        f"{name}: {solution.status.value}"
        for name, solution in zip(names, round_.solutions, strict=True)
        if is_trouble(solution.status.name)
    ]
    notes += troubles[:2] + [f"{len(troubles) - 2} more"] * (len(troubles) > 2)
    return _COLUMNS.format(
        round_.number,
        f"{objective:.9g}",
        f"{round_.inconsistency:.2e}",
        f"{round_.dual_residual:.2e}",
        sum(cost.evaluations for cost in round_.costs),
        f"{seconds:.2f}",
        "; ".join(notes),
    ).rstrip()


def summary(history: History, objective: float, costs: Mapping[str, Cost]) -> str:
    """Return the status, the cost by subproblem, and each linking constraint's price and shares."""
    ending = f"{history.exit_status} after {length_of(history)}: {history.message}"
    parts = [textwrap.fill(ending, 100)]
    if history.final_round is not None:
        name, row = history.objective_name, history.rounds.tolist().index(history.final_round)
        parts.append(f"{name} = {_quantity(objective, history.units[name], 9)}")
        parts.append("\n".join(_costs(costs)))
        parts += _linking_constraints(history, row)
    return "\n\n".join(["", *parts])[1:]


def _costs(costs: Mapping[str, Cost]) -> Iterator[str]:
    lines = list(costs.items())
    if len(lines) > _MOST_LINES:
        shown, rest = _cut(sorted(lines, key=lambda line: -line[1].seconds))
        lines = [*shown, (f"{len(rest)} more", sum((cost for _, cost in rest), Cost()))]
    lines.append(("total", sum(costs.values(), Cost())))
    width = max(len("subproblem"), *(len(name) for name, _ in lines))
    yield f"{'subproblem':<{width}}  evaluations  gradients    seconds"
    for name, cost in lines:
        yield f"{name:<{width}}  {cost.evaluations:>11}  {cost.gradients:>9}  {cost.seconds:>9.2f}"


def _linking_constraints(history: History, row: int) -> Iterator[str]:
    entries = [
        (name, int(entry))
        for name, (lower, _) in history.bounds.items()
        for entry in np.flatnonzero(~np.isnan(lower))
    ]
    shown, rest = _cut(entries)
    for name, entry in shown:
        yield "\n".join(_linking_constraint(history, row, name, entry))
    if rest:
        yield f"The other {len(rest)} linking constraints are in result.prices and result.shares."


def _linking_constraint(history: History, row: int, name: str, entry: int) -> Iterator[str]:
    units, objective_units = history.units[name], history.units[history.objective_name]
    lower, upper = (side[entry] for side in history.bounds[name])
    title = f"{name}[{entry}]" if len(history.bounds[name][0]) > 1 else name
    if lower == upper:
        limits = f"{title} = {lower:.6g}"
    elif np.isfinite(upper):
        limits = f"{lower:.6g} <= " * int(np.isfinite(lower)) + f"{title} <= {upper:.6g}"
    else:
        limits = f"{title} >= {lower:.6g}"
    price = _quantity(history.prices[name][row, entry], objective_units)
    yield f"{limits} {units or ''}".rstrip() + f", at a price of {price} per {units or 'unit'}"

    shares = [
        (owner, table[row, entry])
        for owner, table in history.shares.get(name, {}).items()
        if entry < table.shape[1] and table[:, entry].any()
    ]
    if len(shares) > _MOST_LINES:
        shown, rest = _cut(sorted(shares, key=lambda share: -abs(share[1])))
        shares = [*shown, (f"{len(rest)} more", sum(share for _, share in rest))]
    width = max((len(owner) for owner, _ in shares), default=0)
    for owner, share in shares:
        yield f"  {owner:<{width}}  {share:>12.6g} {units or ''}".rstrip()


def _cut(items: list[T]) -> tuple[list[T], list[T]]:
    keep = len(items) if len(items) <= _MOST_LINES else _MOST_LINES - 1
    return items[:keep], items[keep:]


def _quantity(value: float, units: str | None, digits: int = 6) -> str:
    return f"{value:.{digits}g} {units or ''}".rstrip()
