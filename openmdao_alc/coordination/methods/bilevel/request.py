"""What a bilevel master asks of a subproblem, and what it gets back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.records import Solution, SolveStatus
from ...data.structure import Array, EvaluationError
from ...local.confinement import RAN_AWAY, confined
from ...local.subproblem import Subproblem
from .cutting_planes import Plane

ALLOWANCE = 0.1
"""A subproblem may miss its targets by this share of the tolerance."""


@dataclass(frozen=True)
class Request:
    """The targets of one subproblem, and the scales on which it is to answer."""

    start: Array
    targets: Array
    """For each link and then, if the master sets budgets, for the objective."""
    sizes: Array
    """The size of each target."""
    constraint_sizes: Array
    objective_size: float
    stiffness: float
    """With `slope`, those of a scaled penalty: its curvature at zero, and its steepest slope."""
    tol: float
    slope: float = np.inf


class Optimum(NamedTuple):
    """A subproblem's solution, its scaled optimal value, and d(value)/d(targets)."""

    solution: Solution
    value: float
    gradient: Array


Solve = Callable[[Subproblem, Request], Optimum]


@dataclass(frozen=True)
class Ask:
    """The task of a round. There is no plane if the subproblem fails, or escapes its penalty."""

    solve: Solve
    request: Request
    is_near: bool
    """True once the subproblems all but agree, so that far targets can collapse no dimension."""

    def __call__(self, subproblem: Subproblem) -> tuple[Solution, Plane | None]:
        request, block = self.request, subproblem.block
        try:
            with confined(subproblem, request.start, request.targets, self.is_near) as marked:
                solution, value, gradient = self.solve(subproblem, request)
            if not np.isfinite(solution.values).all():
                raise EvaluationError(solution.message)
            point = solution.point[: len(request.start)]
            solution = replace(solution, point=point, values=subproblem.values(point))
        except EvaluationError as error:
            return Solution.failed(block, request.start, str(error)), None
        if request.stiffness and marked(solution).message == RAN_AWAY:
            return marked(solution), None
        usable = solution.status in (SolveStatus.SOLVED, SolveStatus.UNFINISHED)
        return solution, Plane(request.targets, value, gradient) if usable else None
