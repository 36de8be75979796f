"""What the methods of the paper's section 6 share: a master over the subproblems' optimal values.

The master sets targets for shared variables, couplings and support variables, within the linking
constraints. Each subproblem answers with an optimal value and its post-optimality derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...data.records import Halt, Round, Status
from ...data.structure import Array, Master
from ...local.confinement import RAN_AWAY
from ...session import Session
from ...solvers.master import project
from ...stopping.diagnosis import failure
from ..classic.relaxation import master_within_copies
from ..stagnation import until_stalled
from .certificate import certify
from .cutting_planes import Bundles, Plane, Proposal
from .pressure import Pressure
from .request import Ask, Request, Solve

_RUNAWAY, _OPEN = 0.3, 0.05
"""A scaled miss that shows too little pressure if the master cannot close it, and one that shows
the run to be still approaching the constraints."""
_GRACE = 8
"""The rounds that the master has to close it."""
_PATIENCE = 40
_MOST_RESTARTS = 2


@dataclass(frozen=True)
class Architecture:
    """A bilevel method: its subproblem, and how the master treats the optimal values."""

    solve: Solve
    pressure: Callable[[Session], Pressure]

    def __call__(self, session: Session) -> Iterator[Round]:
        return until_stalled(session, _Bilevel(session, self).rounds(), 4 * _PATIENCE)


class _Bilevel:
    """A run. Its scales stay fixed between recentrings, so that values can be compared."""

    _bundles: Bundles
    _record: Round
    """The round at the bundles' centre."""

    def __init__(self, session: Session, architecture: Architecture) -> None:
        self._session, self._solve = session, architecture.solve
        self._pressure = architecture.pressure(session)
        self._budgets = self._pressure.budgets
        decomposition = session.decomposition
        self._count, blocks = len(decomposition.master.start), decomposition.blocks
        self._columns = [
            np.append(block.links, self._count + index) if self._budgets else block.links
            for index, block in enumerate(blocks)
        ]
        self._tether, self._zoom, self._drift = 1.0, 0.1, 3.0
        self._stiffened, self._is_near = session.number, False
        self._failed: Round | None = None
        self._failures = 0

    def rounds(self) -> Iterator[Round]:
        session = self._session
        master = self._master()
        yield from self._recentre(project(master, master.start, self._scales()[0] ** -2)[0])
        restarts, best = 0, np.inf
        while True:
            last = yield from self._descend()
            if self._record.inconsistency > 100 * session.tol and self._failed is not last:
                yield from self._stiffen()
                continue
            # The planes of a function that is not convex can hem the master in, so try without.
            residual = max(self._record.inconsistency, self._record.dual_residual)
            restarts, best = (0, residual) if residual < 0.5 * best else (restarts + 1, best)
            if restarts >= _MOST_RESTARTS:
                raise self._ending(failure(last) or Status.STALLED, last)
            if self._record.inconsistency > session.tol:
                self._pressure.allowance /= 10  # the KKT test also weighs each miss at its price
            self._tether = 1.0
            yield from self._recentre(self._bundles.centre)

    def _master(self) -> Master:
        """Return the master's own problem, in the targets and budgets, with a scaled cost."""
        session = self._session
        master = master_within_copies(session.decomposition)
        extra = self._budgets
        spent = [values[0] for values in session.at.values]
        free = np.full(extra, np.inf)
        return replace(
            master,
            start=np.concatenate([session.design, spent[:extra]]),
            lower=np.concatenate([master.lower, -free]),
            upper=np.concatenate([master.upper, free]),
            cost=np.concatenate([master.cost, np.ones(extra)]) / session.objective_size,
            matrix=sparse.hstack(
                [master.matrix, sparse.csr_array((len(master.row_lower), extra))], format="csr"
            ),
        )

    def _scales(self) -> tuple[Array, float, list[Array]]:
        """Return the present sizes of the targets, the objective and the local constraints."""
        session = self._session
        budgets = np.full(self._budgets, session.objective_size)
        constraints = [session.scales.rows[rows] for rows in session.problem.constraints]
        return np.concatenate([session.sizes, budgets]), session.objective_size, constraints

    def _scales_have_drifted(self) -> bool:
        then, now = (np.hstack([a, b, *c]) for a, b, c in (self._fixed_scales, self._scales()))
        return bool((np.maximum(now / then, then / now) > self._drift).any())

    def _recentre(self, targets: Array, afresh: bool = True) -> Iterator[Round]:
        """Optimize the subproblems at the centre, after the definition of their values changed."""
        if afresh:
            self._fixed_scales = self._scales()
            master = self._master()
            self._cost = master.cost
            self._bundles = Bundles(master, self._columns, self._fixed_scales[0])
        for nudge in (1e-6, -1e-2, 3e-2, 0.0):
            record, planes = self._ask(targets)
            yield record
            if planes is not None:
                self._adopt(targets, record, planes)
                return
            # Try just beside these targets, with the copies held nearer to them.
            self._pressure.hold()
            sizes = self._fixed_scales[0]
            targets = project(self._bundles.master, targets + nudge * sizes, sizes**-2)[0]
        raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)

    def _adopt(self, targets: Array, record: Round, planes: Sequence[Plane]) -> None:
        self._record, self._is_near = record, record.inconsistency <= _OPEN
        self._session.adopt(approaching=not self._is_near)
        self._bundles.move(targets, planes)

    def _ask(self, targets: Array) -> tuple[Round, list[Plane] | None]:
        """Run a round. There are no planes if a subproblem failed."""
        session = self._session
        sizes, objective_size, constraint_sizes = self._fixed_scales
        session.number += 1
        tasks = {}
        for index, columns in enumerate(self._columns):
            request = Request(
                session.points[index],
                targets[columns],
                sizes[columns],
                constraint_sizes[index],
                objective_size,
                self._pressure.stiffness,
                session.tol,
                self._pressure.slope,
            )
            tasks[index] = Ask(self._solve, request, self._is_near)
        answers = list(session.run(tasks).values())
        record = certify(session, [solution for solution, _ in answers], targets[: self._count])
        planes = [plane for _, plane in answers if plane is not None]
        if record.accepted and len(planes) == len(answers):
            return record, planes
        self._failed, self._failures = record, self._failures + 1
        return record, None

    def _saving(self, targets: Array, values: Array) -> float:
        """Return how much better than the centre these are. Constraints enter at their prices."""
        bundles, pressure = self._bundles, self._pressure
        fall = np.maximum(bundles.values, pressure.floor) - np.maximum(values, pressure.floor)
        return float(self._cost @ (bundles.centre - targets) + pressure.prices @ fall)

    def _descend(self) -> Generator[Round, None, Round]:
        """Take steps while they make progress, and return the last round."""
        record, idle, pressure = self._record, 0, self._pressure
        while idle < _PATIENCE:
            proposal = self._bundles.propose(
                pressure.prices, pressure.floor, self._tether, self._zoom
            )
            if proposal is None:
                break
            self._zoom = max(proposal.length, 0.1 * self._zoom, 1e-6)
            hoped = self._saving(proposal.targets, proposal.values)
            if self._is_too_soft(proposal, hoped):
                yield from self._stiffen()
                continue
            if hoped <= 1e-14 or proposal.length < 1e-6 * self._session.tol:
                break
            record, planes = self._ask(proposal.targets)
            accepted = self._judge(proposal, hoped, planes)
            accepted |= record.accepted and self._session.converged()
            yield replace(record, accepted=accepted)
            idle = 0 if accepted and hoped > 1e-3 * self._session.tol**2 else idle + 1
            if any(one.message == RAN_AWAY for one in record.solutions):
                pressure.hold()
                self._check_hope()
                yield from self._recentre(self._bundles.centre, afresh=False)
            if planes is None:
                continue
            self._bundles.learn(planes, pressure.sharpest)
            if not accepted:
                self._bundles.add(planes)
                continue
            self._adopt(proposal.targets, record, planes)
            pressure.follow(record, self._bundles.values, proposal)
            self._check_hope()
            if self._scales_have_drifted():
                self._drift *= 1.2  # new scales change the problem, so they must settle in the end
                yield from self._recentre(proposal.targets)
        return record

    def _judge(self, proposal: Proposal, hoped: float, planes: Sequence[Plane] | None) -> bool:
        """Tell whether a round is to be the centre, and set the tether."""
        if planes is None:
            self._tether = max(4 * self._tether, hoped / proposal.length**2)
            return False
        quality = self._saving(proposal.targets, np.array([p.value for p in planes])) / hoped
        if quality > 0.5:
            self._tether = max(self._tether / 2, 1e-3)
        elif quality <= 0.05:
            heights = np.maximum(proposal.values, self._bundles.heights(planes))
            # If the new planes do not rule this step out, only a shorter one can do better.
            ruled_out = self._saving(proposal.targets, heights) < 0.5 * hoped
            self._tether *= 1.2 if ruled_out else 3.0
        return quality > 0.05

    def _is_too_soft(self, proposal: Proposal, hoped: float) -> bool:
        """Tell whether the master has settled while the subproblems still miss their targets."""
        session = self._session
        miss = self._pressure.miss(self._record, self._bundles.values)
        if miss > _RUNAWAY and session.number > self._stiffened + _GRACE:
            return True
        settled = proposal.length < 0.5 * min(miss, 0.05) and hoped < 0.5 * miss
        # A step can also be short because the penalty is too stiff. Then a slope is left.
        level = self._tether * proposal.length < 0.5 * np.sqrt(np.clip(miss, 0.0, 0.01))
        allowed = 2 * self._pressure.allowance * session.tol
        return bool(miss > allowed and settled and (level or self._budgets))

    def _stiffen(self) -> Iterator[Round]:
        self._stiffened = self._session.number
        self._pressure.increase(self._record, self._bundles.values)
        self._check_hope()
        if not self._budgets:  # a stiffer penalty only raises the values, so the planes stay below
            yield from self._recentre(self._bundles.centre, afresh=False)

    def _check_hope(self) -> None:
        if self._pressure.is_spent():
            apart = self._record.inconsistency > self._session.tol
            raise self._ending(Status.INFEASIBLE if apart else Status.STALLED, self._record)

    def _ending(self, status: Status, record: Round) -> Halt:
        """Return the end of the run. A subproblem that failed often or lately is to blame."""
        failed = self._failed
        if failed and (
            failed.number > self._session.number - 2 * _PATIENCE or self._failures > _GRACE
        ):
            return Halt(failure(failed) or status, evidence=failed)
        return Halt(status, evidence=record)
