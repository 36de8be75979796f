"""Move limits, which keep a subproblem at the local minimum of its penalty.

The whole model never sees a coupling take a value that its source cannot give. A copy is free to,
and no penalty of finite weight keeps it from a pole, such as a denominator has at zero. A dimension
can likewise collapse in one solve, to where its part carries no load and no gradient leads back.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ..data.records import Solution, SolveStatus
from ..data.structure import WIDEST_SPAN, Array
from .subproblem import Report, Subproblem
from .tasks import Optimize

RAN_AWAY = "a copy ran to its move limit"
_REACH = 0.2
"""How far a copy may go beyond its start and its target, in its sizes. A pole that lies where two
copies are equal is much nearer than one at zero."""
_KEPT = 0.8
"""The least share of itself that is left of a variable which cannot reach zero."""


@contextmanager
def confined(
    subproblem: Subproblem, start: Array, targets: Array, may_shrink: bool = False
) -> Iterator[Callable[[Solution], Solution]]:
    """Limit the block's moves. Yield what marks a solution as `CAPPED` if it is on a limit.

    A user's optimizer knows nothing of the limits, so only its copies are cut back to them.
    With `may_shrink`, only the copies have any.
    """
    block = subproblem.block
    start = np.clip(start, block.lower, block.upper)
    links = np.flatnonzero(block.copies >= 0)
    free = (block.upper - block.lower)[block.copies[links]] >= WIDEST_SPAN
    copies, aims = block.copies[links[free]], targets[links[free]]
    reach = _REACH * subproblem.sizes_at(start)[copies]
    lower, upper = block.lower.copy(), block.upper.copy()
    lower[copies] = np.maximum(lower[copies], np.minimum(start[copies], aims) - reach)
    upper[copies] = np.minimum(upper[copies], np.maximum(start[copies], aims) + reach)

    if len(block.links) and subproblem.optimizer is None and not may_shrink:
        lower = np.where(block.lower > 0, np.maximum(lower, _KEPT * start), lower)
        upper = np.where(block.upper < 0, np.minimum(upper, _KEPT * start), upper)

    def marked(solution: Solution) -> Solution:
        point = solution.point[: len(start)]
        near = 1e-6 * subproblem.sizes_at(start)
        held = (lower > block.lower) & (point < lower + near)
        held |= (upper < block.upper) & (point > upper - near)
        message = RAN_AWAY * bool(
            held[copies].any() and solution.status is not SolveStatus.INFEASIBLE
        )
        if held.any() and solution.status is not SolveStatus.EVALUATION_FAILED:
            return replace(solution, status=SolveStatus.CAPPED, message=message)
        return solution

    with subproblem.limited(lower=lower, upper=upper):
        yield marked


@dataclass(frozen=True)
class Confined:
    """Equation (7), within the move limits."""

    task: Optimize

    def __call__(self, subproblem: Subproblem) -> Report:
        with confined(subproblem, self.task.start, self.task.penalty.targets) as marked:
            report = self.task(subproblem)
        return replace(report, solution=marked(report.solution))
