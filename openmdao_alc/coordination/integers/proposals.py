"""The choice that the cuts so far rate best: the master of Benders decomposition, a small MILP."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from .choices import Choice
from .survey import Cut, Option

_NEARNESS = 1e-5
"""The scaled cost of changing an integer at all, which only breaks ties."""
_LIMITS = {"node_limit": 2000, "mip_rel_gap": 0.02}
"""A proposal need not be the very best. A limit on time would make runs differ."""


class Proposals:
    """Cuts on the choices that take each integer's value from its menu."""

    def __init__(self, menus: Sequence[Sequence[int]]) -> None:
        self.menus = menus
        self.cuts: list[Cut] = []
        options = [(number, value) for number, menu in enumerate(menus) for value in menu]
        self._columns = {option: column for column, option in enumerate(options)}

    def estimate(self, choice: Choice) -> float:
        """Return the objective that the cuts expect of a choice."""
        return max((cut.at(choice) for cut in self.cuts if cut.is_objective), default=0.0)

    def best(self, near: Choice, objective: float, tried: Iterable[Choice]) -> Choice | None:
        """Return an untried choice that may beat `near`, which has this `objective`.

        If that is infinite, `near` is infeasible, and it is the violation that is to be least.
        """
        width, is_feasible = len(self._columns), np.isfinite(objective)
        cuts = [cut for cut in self.cuts if is_feasible or not cut.is_objective]
        if is_feasible:  # no cut may deny what is known, as one of a nonconvex problem can
            cuts = [_true_at(cut, near, objective * cut.is_objective) for cut in cuts]
        aims = [cut for cut in cuts if cut.is_objective]
        if not (aims if is_feasible else cuts):
            return None

        # The last variables are the objective's change, or else each cut's violation.
        extras, unit = (1, _spread(aims[-1])) if is_feasible else (len(cuts), 1.0)
        rows: list[dict[int, float]] = []
        upper = []
        for at, cut in enumerate(cuts):
            size = unit if cut.is_objective else max(_spread(cut), abs(cut.constant))
            rows.append({self._columns[one]: change / size for one, change in cut.changes.items()})
            upper.append(-cut.constant / size)
            if cut.is_objective or not is_feasible:
                rows[-1][width + at * (not is_feasible)] = -1.0
        for choice in tried:
            if all(option in self._columns for option in enumerate(choice)):
                rows.append(self._row(enumerate(choice)))
                upper.append(len(choice) - 1)
        ones = [self._row((n, value) for value in menu) for n, menu in enumerate(self.menus)]

        cost = np.append(np.full(width, _NEARNESS), np.ones(extras))
        cost[list(self._row(enumerate(near)))] = 0.0
        least, most = (-np.inf, 0.0) if is_feasible else (0.0, np.inf)
        found = milp(
            cost,
            integrality=np.arange(len(cost)) < width,
            bounds=Bounds([0] * width + [least] * extras, [1] * width + [most] * extras),
            constraints=[
                LinearConstraint(_matrix(rows, len(cost)), ub=upper),
                LinearConstraint(_matrix(ones, len(cost)), 1, 1),
            ],
            options=dict(_LIMITS),
        )
        if found.x is None or (is_feasible and found.fun >= 0):
            return None
        return tuple(value for (_, value), at in self._columns.items() if found.x[at] > 0.5)

    def _row(self, options: Iterable[Option]) -> dict[int, float]:
        return {self._columns[option]: 1.0 for option in options}


def _true_at(cut: Cut, choice: Choice, known: float) -> Cut:
    """Return the cut less the `known` value at a choice, lowered until it is not positive there."""
    return cut._replace(constant=cut.constant - max(cut.at(choice), known))


def _spread(cut: Cut) -> float:
    """Return the size of a typical change."""
    changes = [abs(change) for change in cut.changes.values() if change]
    return float(np.median(changes)) if changes else 1.0


def _matrix(rows: Sequence[dict[int, float]], width: int) -> sparse.csr_array:
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.array([column for row in rows for column in row], np.int32)
    values = [value for row in rows for value in row.values()]
    return sparse.csr_array((values, columns, starts), (len(rows), width))
