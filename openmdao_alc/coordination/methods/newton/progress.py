"""When the Newton master's rounds have come to rest, and at what."""

from __future__ import annotations

import numpy as np

from ...data.records import Halt, Round, Status
from ...session import Session
from ...stopping.diagnosis import failure
from .funnel import Funnel
from .master import Plan

_SMALLEST_RADIUS = 1e-9
_CRAWL = 1e-3
"""Below this radius, rounds that cannot be evaluated show a wall that the optimum lies behind."""
_PATIENCE = 15
"""Rounds in a row that lower neither the objective, the violation nor the residual."""
_LONGEST_APPROACH = 60
"""Rounds in a row with the constraints out of reach, after which joint steps are the better bet."""
_PROGRESS, _APPROACH = 0.9, 0.99
"""The share of itself that a violation or a residual has to get below, and one out of reach."""
_AT_REST = 1e-4
"""Restoration rests where a move of one size would remove less than this share of the violation."""


class AtRest(Halt):
    """Restoration of the whole problem has come to rest at a violation."""


class Progress:
    """The best that the rounds have reached."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._objective = self._violation = self._residual = np.inf
        self._failed: Round | None = None
        self._radius, self._failures, self._approach = 0.0, 0, 0
        self.idle = 0

    def note(self, record: Round, plan: Plan, funnel: Funnel) -> None:
        """Take note of a round, and raise `Halt` if no more are worth it."""
        violation, radius = funnel.violation(self._session.at), funnel.radius
        self.idle = 0 if record.accepted and self._gains(plan, violation, radius) else self.idle + 1
        if failure(record) is Status.EVALUATION_FAILED:
            self._failed, self._failures = record, self._failures + 1
        self._failures *= radius < _CRAWL
        resting = violation - plan.left < _AT_REST * min(plan.length, 1.0) * violation
        resting &= plan.restoring and not record.accepted
        self._approach = (self._approach + 1) * (plan.relaxed or not record.accepted)
        resting |= max(self.idle, self._failures) > _PATIENCE or radius < _SMALLEST_RADIUS
        if resting or (self._approach > _LONGEST_APPROACH and self._session.settings.joint_steps):
            if self._failed and self._failed.number > record.number - _PATIENCE:
                raise Halt(Status.EVALUATION_FAILED, evidence=self._failed)
            infeasible = resting and plan.relaxed and violation > self._session.tol
            raise AtRest(Status.INFEASIBLE) if infeasible else Halt(Status.STALLED)

    def _gains(self, plan: Plan, violation: float, radius: float) -> bool:
        session = self._session
        residual, objective = max(session.residuals), session.at.objective
        least = session.scales.worth * (1e3 * session.tol if plan.relaxed else session.tol)
        gains = (
            objective < self._objective - least
            or session.tol
            < violation
            < (_APPROACH if plan.relaxed else _PROGRESS) * self._violation
            or residual < _PROGRESS * self._residual
            # Variables that start far too small lower the violation little, but more every round.
            or (plan.restoring and radius > 1.5 * self._radius)
        )
        self._radius = max(self._radius, radius)
        if gains:
            self._objective, self._violation = objective, violation
            self._residual = min(residual, self._residual)
        return gains
