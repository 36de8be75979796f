"""Plots of a run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..coordination.data.structure import Array
from .canvas import PLAIN, add_legend, decorate, new_figure, say
from .digest import Limit, final_row, limits, shorten, worst_links
from .history import CONSTANT, History

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("convergence", "shares", "links", "cost")
PANEL_SIZE = (5.2, 3.7)
MOST_BUDGETS = 6
_MOST_LINES = 5
_MOST_LAYERS = 8
_MOST_BARS = 12
_ROUND_OFF = 1e-16

Panel = Callable[["Axes"], None]


def plot_history(
    history: History,
    *kinds: str,
    constraints: Iterable[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Plot a run. This needs matplotlib.

    Parameters
    ----------
    history : History
        From `read_history` or ``driver.history``.
    *kinds : str
        Any of ``'convergence'``, ``'shares'``, ``'links'`` and ``'cost'``. By default, all.
    constraints : list of str, optional
        The linking constraints whose shares to plot, such as ``'mass'`` or ``'gap[3]'``. By
        default, six entries at most: inequalities first, and the dearest first.
    figure : Figure, optional
        An empty figure to draw in, such as pyplot's ``figure()`` for a window.

    Returns
    -------
    Figure
        Save it with ``savefig(path)``.
    """
    if not isinstance(history, History):
        raise TypeError(
            f"plot_history() takes a History, and got {type(history).__name__}. Give it "
            "prob.driver.history or read_history(path)."
        )
    found = [panel for kind in kinds or KINDS for panel in panels(history, kind, constraints)]
    found = found or [partial(say, text="No linking constraint is a sum of shares.")]
    columns = 1 if len(found) == 1 else 3 if len(found) % 3 == 0 else 2
    rows = math.ceil(len(found) / columns)
    if figure is None:
        figure = new_figure(PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
    for number, panel in enumerate(found, 1):
        panel(figure.add_subplot(rows, columns, number))
    return figure


def panels(history: History, kind: str, constraints: Iterable[str] | None = None) -> list[Panel]:
    """Return the functions that draw one kind of plot, each in its own axes."""
    if kind not in KINDS:
        raise ValueError(f"There is no plot '{kind}'. There are {', '.join(map(repr, KINDS))}.")
    if not len(history):
        return [partial(say, text=f"No round was finished, so there is no plot of {kind}.")]
    if kind == "shares":
        return [partial(_shares, history, limit) for limit in _budgets(history, constraints)]
    drawn = {"convergence": (_objective, _residuals), "links": (_links,), "cost": (_cost,)}
    return [partial(draw, history) for draw in drawn[kind]]


def _budgets(history: History, names: Iterable[str] | None) -> list[Limit]:
    budgets = [limit for limit in limits(history) if limit.shares]
    if names is None:
        return budgets[:MOST_BUDGETS]
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        found = [limit for limit in budgets if name in (limit.name, limit.title)]
        if not found:
            known = list(dict.fromkeys(limit.name for limit in budgets))
            raise ValueError(f"'{name}' is no linking constraint with shares. Those are {known}.")
        chosen += found
    return chosen


def _objective(history: History, axes: Axes) -> None:
    name, kept = history.objective_name, _kept(history)
    marks = _by_round(history, axes, "Objective", _with_units(name, history.units[name]))
    axes.plot(history.rounds[kept], _finite(history.objective[kept]), ".-")
    if not kept.all():
        # A rejected step may be wild, and must not flatten the rest.
        low, high = axes.set_ylim(axes.get_ylim())
        tried = np.clip(np.nan_to_num(history.objective[~kept], nan=high), low, high)
        (crosses,) = axes.plot(history.rounds[~kept], tried, "x", color="C3", clip_on=False)
        marks.append((crosses, "rejected step"))
    add_legend(axes, marks)


def _residuals(history: History, axes: Axes) -> None:
    marks = _by_round(history, axes, "Convergence", "scaled residual")
    kept, entries = _kept(history), []
    for name, values in (
        ("inconsistency", history.inconsistency),
        ("dual residual", history.dual_residual),
    ):
        (line,) = axes.plot(history.rounds[kept], _for_log(values[kept]), ".-")
        entries.append((line, name))
    add_legend(axes, [*entries, _tolerance(history, axes), *marks])


def _shares(history: History, limit: Limit, axes: Axes) -> None:
    marks = _by_round(history, axes, f"Shares of {limit.title}", history.units[limit.name] or "")
    kept, row = _kept(history), final_row(history)
    rounds = history.rounds[kept]
    shares = {owner: _finite(share[kept]) for owner, share in limit.shares.items()}
    entries: list[tuple[Artist, str]]
    stacks = len(rounds) > 1 and not any(np.any(share < 0) for share in shares.values())
    if len(shares) > _MOST_LAYERS or (CONSTANT in shares and not stacks):
        shares.pop(CONSTANT, None)
        owners = sorted(shares, key=lambda owner: -np.nan_to_num(abs(limit.shares[owner][row])))
        entries = _lines(axes, rounds, [(owner, shares[owner]) for owner in owners])
        add_legend(axes, [*entries, *marks])
        return  # the bound and the constant are on another scale than any one of these shares
    if stacks:
        layers = axes.stackplot(rounds, *shares.values(), alpha=0.75)
        entries = [*zip(layers[::-1], reversed(shares), strict=True)]
    else:
        entries = [(axes.plot(rounds, share, ".-")[0], owner) for owner, share in shares.items()]
    bounds = [bound for bound in {limit.lower, limit.upper} if np.isfinite(bound)]
    dashes = [axes.axhline(bound, color="0.3", linestyle="--", linewidth=1) for bound in bounds]
    add_legend(axes, [*((line, "bound on the sum") for line in dashes[:1]), *entries, *marks])


def _links(history: History, axes: Axes) -> None:
    marks = _by_round(history, axes, "Worst links", "gap, relative to the link's size")
    kept, floor = _kept(history), history.tol / 1000  # a gap of exactly zero is drawn there
    worst = worst_links(history)[:_MOST_LINES]
    links = [(f"{name} in {at}", _for_log(gaps[kept], floor)) for at, name, gaps in worst]
    if not links:
        say(axes, "The subproblems have no links.")
        return
    entries = _lines(axes, history.rounds[kept], links)
    add_legend(axes, [*entries, _tolerance(history, axes), *marks])


def _cost(history: History, axes: Axes) -> None:
    names = history.subproblems
    values, gradients, seconds = (
        np.array([table[name].sum() for name in names])
        for table in (history.evaluations, history.gradients, history.seconds)
    )
    title, shown = "Cost by subproblem", np.arange(len(names))
    if len(names) > _MOST_BARS:
        title = f"The {_MOST_BARS} costliest of {len(names)} subproblems"
        shown = np.argsort(-(values + gradients), kind="stable")[:_MOST_BARS]
    decorate(axes, title, "evaluations")
    places = np.arange(len(shown))
    first = axes.barh(places, values[shown])
    second = axes.barh(places, gradients[shown], left=values[shown])
    axes.bar_label(second, [f"{time:.2f} s" for time in seconds[shown]], padding=3, fontsize=8)
    axes.set_yticks(places, [shorten(names[k], 24) for k in shown], fontsize="small", **PLAIN)
    axes.set_xlim(0, 1.2 * max(1, (values + gradients).max()))
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.grid(visible=False, axis="y")
    add_legend(axes, [(first[0], "values"), (second[0], "gradients")])


def _lines(
    axes: Axes, rounds: Array, series: Sequence[tuple[str, Array]]
) -> list[tuple[Artist, str]]:
    """Draw the first few in colour and the rest in grey, and return the entries of a legend."""
    named, rest = series[:_MOST_LINES], series[_MOST_LINES:]
    entries: list[tuple[Artist, str]] = [
        (axes.plot(rounds, values, ".-", zorder=3)[0], name) for name, values in named
    ]
    if rest:  # as one broken line, which is far lighter than a thousand
        table = np.array([[*values, np.nan] for _, values in rest])
        x = np.tile([*rounds, np.nan], len(rest))
        (grey,) = axes.plot(x, table.ravel(), color="0.7", linewidth=0.5)
        entries.append((grey, f"{len(rest)} more"))
    return entries


def _by_round(history: History, axes: Axes, title: str, quantity: str) -> list[tuple[Artist, str]]:
    """Lay out a plot by round, shade the joint steps, and return their entry of a legend."""
    from matplotlib.ticker import MaxNLocator

    decorate(axes, title, "round", quantity)
    axes.set_xlim(history.rounds.min() - 0.5, history.rounds.max() + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    edges = np.diff(np.concatenate([[0], history.joint, [0]]))
    firsts, lasts = history.rounds[edges[:-1] > 0], history.rounds[edges[1:] < 0]
    bands = [
        axes.axvspan(first - 0.5, last + 0.5, color="0.88", linewidth=0, zorder=0)
        for first, last in zip(firsts, lasts, strict=True)
    ]
    return [(band, "joint step") for band in bands[:1]]


def _tolerance(history: History, axes: Axes) -> tuple[Artist, str]:
    (line,) = axes.plot(axes.get_xlim(), [history.tol] * 2, "--", color="0.3", linewidth=1)
    low, high = axes.dataLim.intervaly
    axes.set_ylim(low / 3, high * 3)
    axes.set_yscale("log")
    return line, "tol"


def _kept(history: History) -> np.ndarray:
    """Return which rounds a curve goes through: the accepted ones, unless there are none."""
    return history.accepted if history.accepted.any() else ~history.accepted


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e150, values, np.nan)


def _for_log(values: Array, floor: float = _ROUND_OFF) -> Array:
    return np.maximum(_finite(values), floor)


def _with_units(name: str, units: str | None) -> str:
    return f"{shorten(name, 26)} ({units})" if units else name
