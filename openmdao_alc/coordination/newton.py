"""The default method: the paper's subproblems, under a master that knows their curvature.

Each round the master plans the targets and the multipliers together, within a trust region. The
subproblems are equation (7) with those. A round is accepted if it saves enough of what was planned,
or closes the gaps; a funnel that only narrows keeps it from trading one for the other for ever.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .diagnosis import failure
from .newton_master import NewtonMaster, Plan
from .penalty import Penalty
from .records import Round, SolveStatus, Status
from .response import Response
from .session import Halt, Session
from .structure import Array
from .subproblem import Move, Report

_FIRST_STIFFNESS = 100.0
"""The scaled 2 w^2 of the first round, which has no multipliers to hold the links in place."""
_SOFTENING = 0.1
_FIRST_RADIUS = 0.5
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
_LOOSEST_SOLVE = 1e-2
_SOLVE_SHARE = 0.03
"""A subproblem is solved to this share of the master's step."""
_PATIENCE = 12


@dataclass(frozen=True)
class _Base:
    """A round from which the master can plan: every block gave a response."""

    record: Round
    responses: Sequence[Response]
    slopes: Array
    links: Array
    objective: float
    """The blocks' part of the objective."""

    @classmethod
    def of(cls, record: Round, reports: Sequence[Report]) -> _Base | None:
        responses = [report.response for report in reports if report.response is not None]
        if len(responses) < len(reports):
            return None
        return cls(
            record,
            responses,
            np.concatenate([report.slopes for report in reports]),
            np.concatenate([response.links for response in responses]),
            sum(response.objective for response in responses),
        )

    @property
    def residual(self) -> float:
        return max(self.record.inconsistency, self.record.dual_residual)


def newton(session: Session) -> Iterator[Round]:
    """Coordinate by Newton steps in the targets and the multipliers."""
    return _Newton(session).rounds()


class _Newton:
    def __init__(self, session: Session) -> None:
        self._session, self._links = session, session.decomposition.links
        weight = session.settings.initial_weight
        self._stiffness = _FIRST_STIFFNESS if weight is None else 2 * weight**2
        self._radius = _FIRST_RADIUS
        self._funnel = 0.0
        self._best_residual = np.inf

    def rounds(self) -> Iterator[Round]:
        session, restart = self._session, self._session.restart
        session.begin()
        if restart:
            penalty = Penalty(restart.targets, restart.multipliers, restart.weights)
        else:
            penalty = self._pull(self._stiffness)
        base = yield from self._settle(penalty, 1e-4 if restart else _LOOSEST_SOLVE)
        while True:
            base, last = yield from self._descend(base)
            base = yield from self._recover(base, last)

    def _pull(self, stiffness: float) -> Penalty:
        """Return the penalty that only draws every link to the design."""
        session = self._session
        targets = session.design[self._links]
        return Penalty(targets, np.zeros(len(targets)), session.weights(stiffness))

    def _settle(self, penalty: Penalty, tolerance: float) -> Generator[Round, None, _Base]:
        """Optimize the subproblems without a plan, until all of them give a response."""
        session = self._session
        for attempt in range(4):
            reports = session.optimize(penalty, tolerance, reach=2 * self._radius)
            record = session.assess(reports, penalty)
            base = _Base.of(record, reports)
            statuses = {solution.status for solution in record.solutions}
            yield record
            if base is not None:
                session.adopt(record)
                return base
            if SolveStatus.EVALUATION_FAILED in statuses and attempt < 2:
                # Stiffer weights keep the copies nearer to values at which the model ran.
                penalty = replace(penalty, weights=10 * penalty.weights)
            elif record.accepted:
                session.adopt(record)
                penalty = self._pull(self._stiffness)
        raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)

    def _gap(self, design: Array, links: Array) -> Array:
        return (design[self._links] - links) / self._session.link_sizes

    def _descend(self, base: _Base) -> Generator[Round, None, tuple[_Base, Round]]:
        """Take Newton steps while they make progress.

        Return the last base, and a late round that shows what is wrong if any does.
        """
        session = self._session
        telling, idle = base.record, 0
        self._funnel, self._best_residual = 0.0, base.residual
        master = None
        while idle < _PATIENCE and self._radius > _SMALLEST_RADIUS:
            if master is None:
                design = session.nearest(base.links, session.sizes)
                master = NewtonMaster(
                    session.decomposition,
                    base.responses,
                    base.slopes,
                    design,
                    session.sizes,
                    session.objective_size,
                )
            plan = master.plan(self._radius, base.residual)
            if plan is None:
                self._radius /= 4
                continue
            record, trial = self._try(base, plan)
            accepted, progress = self._judge(base, design, plan, trial)
            idle = 0 if progress else idle + 1
            if (
                failure(record)
                or not failure(telling)
                or record.number > telling.number + _PATIENCE
            ):
                telling = record
            yield replace(record, accepted=accepted)
            if accepted and trial is not None:
                base, master = trial, None
                session.adopt(record)
        return base, telling

    def _try(self, base: _Base, plan: Plan) -> tuple[Round, _Base | None]:
        """Run the round that the plan asks for."""
        session = self._session
        # A short radius means that the models are poor, so the blocks are held closer to the plan.
        stiffness = _SOFTENING * self._stiffness * min(_FIRST_RADIUS / self._radius, 1e4)
        # A support variable has no other copy to agree with. Holding it to a linear prediction
        # would only drag on its block, unless its constraint has a price.
        least = np.where(session.decomposition.counts[self._links] == 1, 1e-2, 1.0)
        forces = np.abs(plan.block_slopes) * session.link_sizes / session.objective_size
        weights = session.weights(stiffness * np.maximum(forces, least))
        penalty = Penalty(plan.responses, plan.block_slopes, weights)
        reports = session.optimize(
            penalty,
            min(_SOLVE_SHARE * min(plan.length, base.residual), _LOOSEST_SOLVE),
            [Move(base.record.number, coordinates) for coordinates in plan.coordinates],
            reach=min(2 * self._radius, 10 * plan.length + 1e-3),
        )
        record = session.assess(reports, penalty, plan.design)
        return record, _Base.of(record, reports)

    def _judge(
        self, base: _Base, design: Array, plan: Plan, trial: _Base | None
    ) -> tuple[bool, bool]:
        """Tell whether to accept the trial and whether it was progress, and set the radius."""
        session = self._session
        length = min(plan.length, self._radius)
        if trial is None:
            self._radius = 0.3 * max(length, 1e-3 * self._radius)
            return False, False
        reached = session.nearest(trial.links, session.sizes, plan.design)
        planned_gaps, gaps = self._gap(plan.design, plan.responses), self._gap(reached, trial.links)
        before = _mean_gap(self._gap(design, base.links))
        planned, after = _mean_gap(planned_gaps), _mean_gap(gaps)
        self._funnel = self._funnel or max(0.1, 1.5 * before)

        # The models have the Lagrangian's curvature, so it is the Lagrangian that they predict.
        saving = base.objective - trial.objective
        saving += float(session.decomposition.master.cost @ (design - reached))
        saving -= float(plan.slopes @ ((gaps - planned_gaps) * session.link_sizes))
        whole = session.objective_size * len(base.responses)
        noise = 1e-11 * whole + 1e-14 * abs(base.objective)
        if plan.saving > 0.1 * whole * before + noise:
            quality = (saving + noise) / plan.saving
            accepted = quality > 0.05 and after <= self._funnel
            progress = accepted and plan.saving > 1e-8 * whole
        else:
            quality = (before - after) / (before - planned) if planned < before else 0.0
            accepted = after <= max(0.99 * before, 0.5 * self._funnel * min(length, 1.0))
            progress = after < 0.97 * before and before > session.tol
            if accepted:
                self._funnel = max(0.7 * self._funnel, 1.5 * after)
        if trial.residual < 0.5 * self._best_residual and after <= self._funnel:
            accepted = progress = True
            quality = max(quality, 0.3)
        if session.converged(trial.record):
            accepted = True
        miss = np.abs(gaps - planned_gaps).max(initial=0.0) / max(length, 1e-12)
        if accepted:
            self._best_residual = min(self._best_residual, trial.residual)
        if not accepted:
            self._radius = 0.3 * max(length, 1e-2 * self._radius)
        elif quality < 0.2 and length > 1e-3 * self._radius:
            self._radius = 0.5 * length
        elif quality > 0.6 and miss < 0.3:
            self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
        return accepted, progress

    def _recover(self, base: _Base, last: Round) -> Generator[Round, None, _Base]:
        """Close the gaps by force where the models see no way, or else say why the run ends."""
        session = self._session
        stuck = base.record
        if stuck.inconsistency <= max(100 * session.tol, 1e-4):
            raise Halt(failure(last) or Status.STALLED, evidence=last)
        self._radius = _FIRST_RADIUS
        for _ in range(3):
            base = yield from self._settle(self._pull(1e4 * _FIRST_STIFFNESS), 1e-4)
            if base.record.inconsistency < 0.7 * stuck.inconsistency:
                # These multipliers measure the force that was used, and price nothing.
                return replace(base, slopes=np.zeros(len(base.slopes)))
        if failure(last) is Status.EVALUATION_FAILED:
            raise Halt(Status.EVALUATION_FAILED, evidence=last)
        raise Halt(Status.INFEASIBLE, evidence=base.record)


def _mean_gap(gaps: Array) -> float:
    return float(np.sqrt(gaps @ gaps / max(len(gaps), 1)))
