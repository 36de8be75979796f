"""The default method: the paper's subproblems, under a master that knows their curvature.

Each round the master plans the targets and the multipliers together, within a trust region. The
subproblems are equation (7) with those.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Round, Status
from ...data.structure import Array
from ...local.response import Response
from ...local.subproblem import Move, Report
from ...session import Halt, Session
from ...stopping.diagnosis import failure
from ..second_start import from_two_starts, or_all_at_once
from .newton_master import NewtonMaster, Plan
from .trust_region import FIRST_RADIUS, Change, Trial, TrustRegion, resumed_radius

_FIRST_STIFFNESS = 30.0
"""The scaled 2 w^2 of the first round, which has no multipliers to hold the links in place."""
_SOFTENING = 1 / 6
_MASTER_FIRMNESS = 30.0
_FORCING_STIFFNESS = 1e6
_LOOSEST_SOLVE = 3e-3
_SOLVE_SHARE = 0.03
"""A subproblem is solved to this share of the master's step."""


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

    def search() -> Iterator[Round]:
        restart, penalty = session.restart, None
        if restart and restart.weights.all():  # a method that has no weights leaves only its points
            # A block weighs its curvature by the multipliers that it is given until it has taken a
            # step, and at its solution it takes none. So it gets the slopes that hold it there.
            slopes = Penalty(restart.targets, restart.multipliers, restart.weights).slopes
            penalty = Penalty(session.links, slopes(session.links), restart.weights)
        return _Search(session).rounds(penalty)

    return or_all_at_once(session, from_two_starts(session, search))


class _Search:
    """The rounds from one start. They end only by `Halt`, or when no more are asked for."""

    def __init__(self, session: Session) -> None:
        self._session, self._links = session, session.decomposition.links
        weight = session.settings.initial_weight
        self._stiffness = _FIRST_STIFFNESS if weight is None else 2 * weight**2
        # The nonlinear linking functions are the master's own. They have nothing to optimize but
        # copies, and left loose they would only run off to where a ratio has its pole.
        blocks = session.decomposition.blocks
        self._firmness = np.repeat(
            [_MASTER_FIRMNESS if block.in_master else 1.0 for block in blocks],
            [len(block.links) for block in blocks],
        )

    def rounds(self, penalty: Penalty | None) -> Iterator[Round]:
        base = yield from self._settle(penalty or self._nudge(), _LOOSEST_SOLVE)
        restart, radius = self._session.restart, FIRST_RADIUS
        resumed = resumed_radius(restart.state.get("radius")) if restart else None
        while True:
            base, telling = yield from self._descend(base, resumed or radius)
            resumed = None
            if failure(telling) is Status.EVALUATION_FAILED and radius == FIRST_RADIUS:
                radius = 4 * FIRST_RADIUS  # a longer step may clear the region that fails
            elif base.record.inconsistency > max(100 * self._session.tol, 1e-4):
                base = yield from self._force(base, telling)
            else:
                raise Halt(failure(telling) or Status.STALLED, evidence=telling)

    def _pull(self, stiffness: float) -> Penalty:
        """Return the penalty that only draws every link to the design."""
        session = self._session
        targets = session.design[self._links]
        return Penalty(targets, np.zeros(len(targets)), session.weights(stiffness * self._firmness))

    def _nudge(self) -> Penalty:
        """Return the pull of a first round, whose targets lie within the first radius."""
        session, pull = self._session, self._pull(self._stiffness)
        reach = FIRST_RADIUS * session.link_sizes
        targets = np.clip(pull.targets, session.links - reach, session.links + reach)
        return replace(pull, targets=targets)

    def _settle(self, penalty: Penalty, tolerance: float) -> Generator[Round, None, _Base]:
        """Optimize the subproblems without a plan, until all of them give a response."""
        session = self._session
        for attempt in range(4):
            reports = session.optimize(penalty, tolerance, reach=2 * FIRST_RADIUS)
            record = session.assess(reports, penalty)
            base = _Base.of(record, reports)
            yield record
            if base is not None:
                session.adopt(record)
                return base
            if failure(record) is Status.EVALUATION_FAILED and attempt < 2:
                # Stiffer weights keep the copies nearer to values at which the model ran.
                penalty = replace(penalty, weights=10 * penalty.weights)
            elif record.accepted:
                session.adopt(record)
                penalty = self._nudge()
        raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)

    def _descend(self, base: _Base, radius: float) -> Generator[Round, None, tuple[_Base, Round]]:
        """Take Newton steps while they make progress.

        Return the last base, and a late round that shows what is wrong if any does.
        """
        session = self._session
        region, telling, master = TrustRegion(base.residual, session.tol, radius), base.record, None
        while not region.exhausted:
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
            plan = master.plan(region.radius, base.residual, region.caution)
            if plan is None:
                region.reject(region.radius)
                continue
            record, reached = self._try(base, plan, region.radius)
            if failure(record) or not failure(telling) or record.number > telling.number + 12:
                telling = record
            if reached is None:
                region.fail(plan.length)
            elif region.judge(self._compare(base, design, plan, reached)):
                base, master = reached, None
                session.adopt(record)
            yield replace(record, accepted=base is reached, state={"radius": region.radius})
            if base is not reached and reached is not None and session.find_kinks(record):
                # The blocks have to answer again, for the master to hear of their kinks.
                last = base.record
                penalty = Penalty(last.targets, last.multipliers, last.weights)
                base, master = (yield from self._settle(penalty, _LOOSEST_SOLVE)), None
                region.reopen()
            elif session.widened:
                penalty = replace(self._nudge(), multipliers=base.slopes)
                base, master = (yield from self._settle(penalty, _LOOSEST_SOLVE)), None
                region = TrustRegion(base.residual, session.tol)
        return base, telling

    def _try(self, base: _Base, plan: Plan, radius: float) -> tuple[Round, _Base | None]:
        """Run the round that the plan asks for."""
        session = self._session
        # A short radius means that the models are poor, so the blocks are held closer to the plan.
        stiffness = _SOFTENING * self._stiffness * min(FIRST_RADIUS / radius, 1e4)
        # A support variable has no other copy to agree with. Holding it to a linear prediction
        # would only drag on its block, unless its constraint has a price.
        least = np.where(session.decomposition.counts[self._links] == 1, 1e-2, 1.0)
        forces = np.abs(plan.block_slopes) * session.link_sizes / session.objective_size
        weights = session.weights(stiffness * self._firmness * np.maximum(forces, least))
        penalty = Penalty(plan.responses, plan.block_slopes, weights)
        reports = session.optimize(
            penalty,
            min(_SOLVE_SHARE * min(plan.length, base.residual), _LOOSEST_SOLVE),
            [Move(base.record.number, coordinates) for coordinates in plan.coordinates],
            reach=min(2 * radius, 10 * plan.length + 1e-3),
        )
        record = session.assess(reports, penalty, plan.design)
        return record, _Base.of(record, reports)

    def _compare(self, base: _Base, design: Array, plan: Plan, reached: _Base) -> Trial:
        """Set what a round achieved beside what was planned, on the scales of the plan."""
        session, sizes = self._session, self._session.link_sizes
        nearest = session.nearest(reached.links, session.sizes, plan.design)
        planned_gaps = plan.design[self._links] - plan.responses
        gaps = nearest[self._links] - reached.links
        # The models have the Lagrangian's curvature, so it is the Lagrangian that they predict.
        saving = base.objective - reached.objective - float(plan.slopes @ (gaps - planned_gaps))
        saving += float(session.decomposition.master.cost @ (design - nearest))
        whole = session.objective_size * len(base.responses)
        return Trial(
            length=plan.length,
            damped=plan.damped,
            gap_before=_mean((design[self._links] - base.links) / sizes),
            planned=Change(plan.saving / whole, _mean(planned_gaps / sizes)),
            achieved=Change(saving / whole, _mean(gaps / sizes)),
            miss=float(np.abs((gaps - planned_gaps) / sizes).max(initial=0.0)),
            worst_before=float(np.abs((design[self._links] - base.links) / sizes).max(initial=0.0)),
            residual=reached.residual,
            noise=1e-11 + 1e-14 * abs(base.objective) / whole,
            slight=min(1e-8, 1e-2 * session.strictness**2),
        )

    def _force(self, base: _Base, telling: Round) -> Generator[Round, None, _Base]:
        """Close the gaps by force where the models see no way, or else say why the run ends."""
        stuck = base.record
        try:
            tries, closed = 3, 0.0
            while tries:
                links, tries = base.links, tries - 1
                base = yield from self._settle(self._pull(_FORCING_STIFFNESS), 1e-4)
                # Variables that start far too small move the links little, but more every round.
                before, closed = closed, _mean((base.links - links) / stuck.sizes[self._links])
                tries += not tries and closed > 3 * before > 0
                if base.record.inconsistency < 0.7 * stuck.inconsistency:
                    # These multipliers measure the force that was used, and price nothing.
                    return replace(base, slopes=np.zeros(len(base.slopes)))
        except Halt as ending:
            if ending.status is Status.EVALUATION_FAILED:
                raise
        if failure(telling) is Status.EVALUATION_FAILED:
            raise Halt(Status.EVALUATION_FAILED, evidence=telling)
        raise Halt(Status.INFEASIBLE, evidence=base.record)


def _mean(gaps: Array) -> float:
    return float(np.sqrt(gaps @ gaps / max(len(gaps), 1)))
