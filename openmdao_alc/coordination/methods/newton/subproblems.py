"""The subproblems' part of a round: equation (7), solved inexactly from the predicted point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Solution
from ...data.stacked import Iterate
from ...data.structure import Array
from ...local.sqp import Leash
from ...local.subproblem import Report, Subproblem
from ...local.tasks import Optimize
from ...session import Session
from ...solvers.approach import widened
from .funnel import FIRST_RADIUS, Funnel
from .master import Plan

_STEPS = 2
"""The cap on a subproblem's steps in one round. Far from feasible, it is one after they stray."""
_MENDING = 0.1
"""The factor on their tolerance where the round would be lost without their steps."""
_STIFFNESS = 5.0
"""The scaled 2 w^2 at the first radius."""
_SOFTEST, _STIFFEST = 0.125, 1e4
"""The limits of the factor by which the radius changes that."""
_RESTORING = 1e3
"""The factor on the stiffness while nothing counts but the gaps."""
_LONE_SUPPORT = 1e-2
"""A support variable has no other copy to agree with. Holding it to a linear prediction would only
drag on its block, unless its constraint has a price."""
_MASTER_FIRMNESS = 30.0
"""The nonlinear linking functions have nothing to optimize but copies. Held as loosely as the
subproblems, they would only run off to where a ratio has its pole."""
_GAMMA, _FIRMER, _SOFTER, _FIRMEST = 0.25, 10.0, 0.7, 1e6
"""Where the subproblems leave more than gamma of h, the links that strayed are held more firmly."""


class Subproblems:
    """Sets the penalties, and has the subproblems improve on the master's prediction."""

    def __init__(self, session: Session, funnel: Funnel) -> None:
        self._session, self._funnel, blocks = session, funnel, session.decomposition.blocks
        self._strayed = self._follows_plan = False
        self._firmness = self._least_firmness = np.repeat(
            [_MASTER_FIRMNESS if block.in_master else 1.0 for block in blocks],
            [len(block.links) for block in blocks],
        )

    def weights(self, plan: Plan, slopes: Array) -> Array:
        """Return the weights that hold each link near its plan."""
        session, decomposition = self._session, self._session.decomposition
        weight = session.settings.initial_weight
        stiffness = _STIFFNESS if weight is None else 2 * weight**2
        # A short radius means that the models are poor, so the blocks are held closer to the plan.
        stiffness *= np.clip(FIRST_RADIUS / self._funnel.radius, _SOFTEST, _STIFFEST)
        stiffness *= _RESTORING if plan.restoring else 1.0
        least = np.where(decomposition.counts[decomposition.links] == 1, _LONE_SUPPORT, 1.0)
        forces = np.abs(slopes) * session.link_sizes / session.objective_size
        return session.weights(stiffness * self._firmness * np.maximum(forces, least))

    def optimize(
        self, plan: Plan, penalty: Penalty, predicted: Iterate, residual: float
    ) -> tuple[list[Iterate], Sequence[Solution]]:
        """Return the subproblems' point and the predicted one, the better first, and the solutions.

        A subproblem stops once its own residual is below ``min(1/2, sqrt(r)) r``, where r is the
        whole `residual`: the forcing term of an inexact Newton method.
        """
        session, problem, funnel = self._session, self._session.problem, self._funnel
        forcing = min(0.5, residual**0.5) * residual
        enough = max(forcing, 0.3 * session.tol, session.floor.stationarity)
        enough *= session.scales.unit / session.objective_size
        enough *= 1.0 if funnel.accepts(plan, predicted) else _MENDING
        steps = 1 if plan.relaxed and self._strayed else _STEPS
        self._follows_plan = plan.relaxed and (self._strayed or self._follows_plan)
        stride, tasks = min(plan.length, 1.0) * funnel.caution, []
        for index, span in enumerate(session.decomposition.spans):
            columns = problem.columns[index]
            own = plan.multipliers[problem.width :][problem.constraints[index]]
            leash = Leash(steps, funnel.radius, np.append(plan.multipliers[columns], own), stride)
            start = predicted.variables[columns]
            task = Optimize(penalty.part(span), start, enough, session.objective_size, leash)
            planned = plan.rows[problem.constraints[index]]
            tasks.append(_AsPlanned(task, planned) if self._follows_plan else task)
        solutions = [report.solution for report in session.run_all(tasks)]
        corrected = session.solved(solutions, predicted.variables[problem.y])

        allowed = max(_GAMMA * funnel.violation(session.at), plan.length**2 / 3)
        allowed *= not plan.relaxed
        strayed = funnel.violation(corrected) > max(allowed, funnel.violation(predicted))
        self._strayed = strayed
        gaps = np.abs(corrected.rows - predicted.rows)[problem.gaps] / session.link_sizes
        factors = np.where(strayed & (gaps > 0.1 * gaps.max(initial=0.0)), _FIRMER, _SOFTER)
        self._firmness = np.clip(self._firmness * factors, self._least_firmness, _FIRMEST)
        return [predicted, corrected] if strayed else [corrected, predicted], solutions


@dataclass(frozen=True)
class _AsPlanned:
    """A task that asks no more of a block's own constraints than the plan does.

    While the whole is out of reach, a block may only be able to meet them by opening its gaps.
    """

    task: Optimize
    planned: Array

    def __call__(self, subproblem: Subproblem) -> Report:
        if subproblem.optimizer is not None:
            return self.task(subproblem)
        block = subproblem.block
        lower, upper = widened(block.constraint_lower, block.constraint_upper, self.planned)
        with subproblem.limited(constraint_lower=lower, constraint_upper=upper):
            return self.task(subproblem)
