"""The default method: the paper's subproblems, solved inexactly, under a Newton master.

Each round the master plans the targets and the multipliers together, within a trust region. The
subproblems start from the point that it predicts, and take a few steps on equation (7).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Halt, Round, Status
from ...data.stacked import Iterate
from ...local.kinks import Hunt, Judge
from ...local.tasks import Evaluate
from ...session import BlockFailure, Session
from ...stopping.kkt import Candidate
from .funnel import FIRST_RADIUS, LARGEST_RADIUS, LEAST_CAUTION, Funnel
from .master import Master, Plan, fitted_multipliers
from .progress import Progress
from .subproblems import Subproblems

_RETREATS = (1.0, 0.9, 0.5)
"""The shares of its planned move that a block tries, until it can be evaluated."""
_KINK_STEP, _KINK_IDLE = 0.05, 2
"""A smooth problem seldom has a shorter step rejected, or gains nothing in more rounds."""
_FADING = 0.5
"""While the constraints are out of reach, the old multipliers stay, and fade by this factor."""
_STRAIGHT = 1e-13
"""Rows that miss their prediction by less leave nothing to a second-order correction."""
_LEAST_RESUMED_RADIUS = 1e-2


def newton(session: Session) -> Iterator[Round]:
    """Coordinate by Newton steps in the targets and the multipliers."""
    return Rounds(session, joint=False).run()


class Rounds:
    """The rounds from where a session stands. In `joint` ones, the blocks are only evaluated."""

    def __init__(self, session: Session, joint: bool) -> None:
        self._session, self._problem = session, session.problem
        self._multipliers = np.zeros(len(self._problem.lower))
        self._stride, self._residual, self._lessons, radius = 1.0, 1.0, 0, FIRST_RADIUS
        if restart := session.restart:
            self._multipliers = fitted_multipliers(session, session.at, session.scales)
            self._lessons = session.number
            radius = restart.number_in("radius", radius, _LEAST_RESUMED_RADIUS, LARGEST_RADIUS)
            self._stride = restart.number_in("stride", 0.1, 0.0, 1.0)
            self._residual = restart.number_in("residual", 1.0, 0.0, 1.0)
        self._funnel, self._was_rejected = Funnel(session, radius), False
        if restart:
            self._funnel.caution = restart.number_in("caution", 1.0, LEAST_CAUTION, 1.0)
        self._subproblems = None if joint else Subproblems(session, self._funnel)
        self._master = self._new_master()

    def run(self) -> Iterator[Round]:
        """Yield a record a round, until `Halt`."""
        session, funnel, progress = self._session, self._funnel, Progress(self._session)
        plan = self._plan()
        while True:
            session.number += 1
            near, penalty = session.at.variables, self._penalty(plan)
            try:
                record, following = self._round(plan, penalty)
            except BlockFailure as failure:
                record, following = session.failed(failure, penalty), None
                funnel.reject(plan.length)
            state = {"radius": funnel.radius, "stride": self._stride}
            state |= {"caution": funnel.caution, "residual": self._residual}
            record = replace(record, state=state, joint=self._subproblems is None)
            self._was_rejected = following is None
            yield record
            progress.note(record, plan, funnel)
            if plan.length < _KINK_STEP and (following is None or progress.idle > _KINK_IDLE):
                far, size = self._problem.clip(near + plan.move), session.objective_size
                hunts = [Hunt(near[own], far[own], size) for own in self._problem.columns]
                following = None if any(session.run_all(hunts)) else following
            if following is None:  # the blocks have learned from the trial
                self._master = self._new_master()
            plan = following or self._plan()

    def _new_master(self) -> Master:
        stride = min(self._stride, 1.0) * self._funnel.caution
        return Master(self._session, self._multipliers, stride, self._lessons)

    def _plan(self) -> Plan:
        """Return the master's plan. If its solver fails, a shorter and plainer step may do."""
        for _ in range(3):
            if (plan := self._master.plan(self._funnel.radius)) is not None:
                return plan
            self._funnel.reject(self._funnel.radius)
            self._multipliers, self._stride = 0 * self._multipliers, 1.0
            self._master = self._new_master()
        raise Halt(Status.STALLED, "the master problem could not be solved")

    def _penalty(self, plan: Plan) -> Penalty:
        """Return the penalties of equation (7): the predicted links, and the master's prices."""
        problem = self._problem
        design = (self._session.at.variables + plan.move)[problem.targets]
        slopes = -plan.multipliers[problem.width :][problem.gaps]
        weights = self._subproblems.weights(plan, slopes) if self._subproblems else 0 * slopes
        return Penalty(design + plan.rows[problem.gaps], slopes, weights)

    def _round(self, plan: Plan, penalty: Penalty) -> tuple[Round, Plan | None]:
        """Run a round. Return its record and, if it is kept, the plan for the next."""
        session, funnel = self._session, self._funnel
        predicted, planned = self._predict(plan)
        miss, reached, solutions = funnel.miss(plan, planned), [predicted], None
        if not funnel.is_hopeless(plan, planned):
            errors = planned.rows - plan.rows
            is_curved = (np.abs(errors) > _STRAIGHT * session.scales.rows).any()
            is_lacking = is_curved and (plan.relaxed or not funnel.accepts(plan, predicted))
            if is_lacking and (second := self._master.plan(funnel.radius, errors)):
                reached = [min(predicted, self._predict(second)[0], key=funnel.violation)]
            if self._subproblems:
                reached, solutions = self._subproblems.optimize(
                    plan, penalty, reached[0], self._residual
                )
        new = next((at for at in reached if funnel.accepts(plan, at)), None)
        if new is None:
            if self._was_rejected and solutions is None:  # a shorter step alone has not helped
                session.linearize(reached[0], self._multipliers)
            funnel.reject(plan.length, funnel.error(plan, planned))
            return session.rejected(reached[0], penalty, solutions), None
        candidate, following = self._adopt(plan, new, miss)
        record = session.judge(candidate, penalty, solutions)
        self._residual = min(max(session.residuals), 1.0)
        return record, following

    def _predict(self, plan: Plan) -> tuple[Iterate, Iterate]:
        """Evaluate the plan's point: with the design nearest to it, and with the planned design."""
        session, problem = self._session, self._problem
        tries = [problem.clip(session.at.variables + share * plan.move) for share in _RETREATS]
        found = session.run_all([Evaluate([one[own] for one in tries]) for own in problem.columns])
        (points, values), design = zip(*found, strict=True), tries[0][problem.y]
        return session.settled(points, values, design), problem.iterate(points, values, design)

    def _adopt(self, plan: Plan, new: Iterate, miss: float) -> tuple[Candidate, Plan]:
        """Go on from `new`. Return it with the multipliers of the next plan, and that plan."""
        session, funnel, problem = self._session, self._funnel, self._problem
        kept = _FADING * self._multipliers if plan.relaxed else plan.multipliers
        candidate, violation = session.candidate(new, kept), funnel.violation(new)
        funnel.advance(plan, new, miss)
        session.adopt(candidate, approaching=plan.relaxed)
        funnel.rescale(violation)
        self._multipliers, self._stride, self._lessons = kept, plan.length, self._lessons + 1
        self._master = self._new_master()
        following = self._plan()
        session.saving, multipliers = following.saving, following.multipliers
        tolerance = session.tol * session.objective_size
        tasks = {
            j: Judge(session.points[j], planes, problem.weighting(multipliers, j), tolerance)
            for j, planes in following.planes.items()
        }
        return replace(candidate, multipliers=multipliers, kinks=session.run(tasks)), following
