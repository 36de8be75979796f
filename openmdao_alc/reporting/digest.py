"""What the plots and the report pick out of a history, which may be huge, failed or unfinished."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..coordination.data.records import SolveStatus
from ..coordination.data.structure import Array
from .history import History


class Limit(NamedTuple):
    """One entry of a linking constraint."""

    name: str
    title: str
    lower: float
    upper: float
    prices: Array
    shares: dict[str, Array]
    """Each owner's term by round. A nonlinear constraint has none."""


def is_trouble(status: str) -> bool:
    """Return whether a subproblem's status, which may be unknown, is other than planned."""
    return status not in (SolveStatus.SOLVED.name, SolveStatus.CAPPED.name, "")


def length_of(history: History) -> str:
    """Return how many rounds a run took, and how many of them were joint steps."""
    rounds, joint = len(history), int(history.joint.sum())
    text = f"{rounds} round" + "s" * (rounds != 1)
    return f"{text} ({joint} joint step{'s' * (joint != 1)})" if joint else text


def final_row(history: History) -> int | None:
    """Return the row of the design that the run left, or else of its last accepted round."""
    if history.final_round is not None:
        return int(np.flatnonzero(history.rounds == history.final_round)[-1])
    if history.accepted.any():
        return int(np.flatnonzero(history.accepted)[-1])
    return len(history) - 1 if len(history) else None


def limits(history: History) -> list[Limit]:
    """Return the entries of the linking constraints: inequalities first, and the dearest first."""
    found = []
    for name, (lower, upper) in history.bounds.items():
        for entry in np.flatnonzero(~np.isnan(lower)).tolist():
            shares = {
                owner: table[:, entry]
                for owner, table in history.shares.get(name, {}).items()
                if entry < table.shape[1] and np.nan_to_num(table[:, entry]).any()
            }
            title = f"{name}[{entry}]" if len(lower) > 1 else name
            prices = history.prices[name][:, entry]
            found.append(Limit(name, title, lower[entry], upper[entry], prices, shares))
    row = final_row(history)
    if row is None:
        return found

    def worth(limit: Limit) -> float:
        size = sum(abs(share[row]) for share in limit.shares.values())
        return float(np.nan_to_num(abs(limit.prices[row]) * size))

    return sorted(found, key=lambda limit: (limit.lower == limit.upper, -worth(limit)))


def worst_links(history: History) -> list[tuple[str, str, Array]]:
    """Return the subproblem, name and gaps by round of every link, the worst at the end first."""
    found = []
    for subproblem, links in history.gaps.items():
        for name, gaps in links.items():
            entries = history.entries[subproblem][name]
            for column, entry in enumerate(entries):
                title = name if entries == [0] else f"{name}[{entry}]"
                found.append((subproblem, title, gaps[:, column]))
    row = final_row(history)
    if row is not None:
        found.sort(key=lambda link: -np.nan_to_num(link[2][row], nan=np.inf))
    return found


def shorten(name: str, width: int) -> str:
    """Return a name on one line, without its middle if it is longer than `width`."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    if len(name) <= width:
        return name
    tail = width // 2
    return name[: width - tail - 1] + "…" + name[-tail:]
