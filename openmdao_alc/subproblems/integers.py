"""Integer variables in a sub-Problem, whose own variables are all continuous."""

from __future__ import annotations

import numpy as np

from ..assembly.assembly import Assembly
from ..coordination.data.penalty import Penalty
from ..coordination.data.records import Solution, SolveStatus
from ..coordination.data.structure import Array, Functions, Indices
from ..coordination.local.subproblem import Subproblem


def integer_columns(assembly: Assembly, index: int) -> Indices:
    """Return where a block has its integers among its variables."""
    names, labels = set(assembly.model.integers.names), assembly.layout.blocks[index].variables
    return np.flatnonzero([label.kind == "design" and label.name in names for label in labels])


class Whole:
    """Functions that get whole values for their `integers`, whatever a driver tries."""

    def __init__(self, functions: Functions, integers: Indices, box: Array) -> None:
        self._functions, self._integers = functions, integers
        self._lower, self._upper = np.ceil(box[0, integers]), np.floor(box[1, integers])

    def rounded(self, point: Array) -> Array:
        """Return the nearest point whose integers are whole, and within their bounds."""
        point, at = point.copy(), self._integers
        point[at] = np.clip(np.rint(point[at]), self._lower, self._upper) + 0.0
        return point

    def values(self, point: Array) -> Array:
        """Return the responses at that point."""
        return self._functions.values(self.rounded(point))

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives there."""
        return self._functions.jacobian(self.rounded(point))


def best_whole(
    subproblem: Subproblem, integers: Indices, penalty: Penalty, start: Array, size: float | None
) -> Solution:
    """Solve equation (7), and step its integers for as long as a single step does better."""
    block = subproblem.block
    whole = Whole(subproblem, integers, np.array([block.lower, block.upper]))

    def solve(point: Array) -> Solution:
        subproblem.hold(integers, point[integers], False)
        return subproblem.optimize(penalty, point, objective_size=size).solution

    def rank(solution: Solution) -> tuple[float, float]:
        values = np.nan_to_num(solution.values, nan=np.inf)
        if solution.status is SolveStatus.SOLVED:
            return 0.0, values[0] + penalty.value(values[block.link_rows])
        return 1.0, block.excess(values).sum() if np.isfinite(values[0]) else np.inf

    best = solve(whole.rounded(start))
    tried = {tuple(best.point[integers])}
    units = np.equal.outer(integers, np.arange(len(start)))
    while True:
        steps = (whole.rounded(best.point + sign * unit) for unit in units for sign in (1, -1))
        fresh = {tuple(p[integers]): p for p in steps if tuple(p[integers]) not in tried}
        tried.update(fresh)
        if (better := min([best, *map(solve, fresh.values())], key=rank)) is best:
            return best
        best = better
