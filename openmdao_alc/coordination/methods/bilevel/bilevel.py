"""What the methods of the paper's section 6 share: a master over the subproblems' optimal values.

The master sets targets for shared variables, couplings and support variables, within the linking
constraints. Each subproblem answers with an optimal value and its post-optimality derivative.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...data.records import Halt, Round, Solution, SolveStatus, Status
from ...data.structure import Array, EvaluationError, Master
from ...local.subproblem import Subproblem
from ...session import Session
from ...solvers.master import project
from ...stopping.diagnosis import failure
from ..classic.relaxation import master_within_copies
from ..stagnation import until_stalled
from .certificate import certify
from .cutting_planes import Bundles, Plane, Proposal

ALLOWANCE, _LEAST_ALLOWANCE = 0.1, 1e-3
"""A subproblem may miss its targets by this share of the tolerance."""
_FIRST_PRICE, _HIGHEST_PRICE = 4.0, 1e6
_RUNAWAY, _OPEN = 0.3, 0.05
"""A scaled gap that shows a penalty to be too soft, if the master cannot close it. An exact
penalty that is stiff enough leaves none, so there a narrower gap shows it."""
_GRACE = 8
"""The rounds that the master has for that."""
_PATIENCE = 40
_MOST_RESTARTS = 2


@dataclass(frozen=True)
class Request:
    """What the master asks of one subproblem."""

    start: Array
    targets: Array
    """For each link and then, if the master sets budgets, for the objective."""
    sizes: Array
    """The size of each target."""
    constraint_sizes: Array
    objective_size: float
    stiffness: float
    tol: float


class Optimum(NamedTuple):
    """A subproblem's solution, its scaled optimal value, and d(value)/d(targets)."""

    solution: Solution
    value: float
    gradient: Array


@dataclass(frozen=True)
class Architecture:
    """A bilevel method: its subproblem, and how the master treats the optimal values.

    With a `stiffness`, that of the first penalty in the subproblems, the master minimizes their
    sum. With None, it gives each subproblem a budget for its objective, minimizes the budgets' sum,
    and needs every value to be at most zero.
    """

    solve: Callable[[Subproblem, Request], Optimum]
    stiffness: float | None = None
    growth: float = 10.0
    """The factor by which a penalty that is too soft grows."""
    exact: bool = False
    """True if a finite stiffness closes the gaps, so that any more only shortens the steps."""

    def __call__(self, session: Session) -> Iterator[Round]:
        return until_stalled(session, _Bilevel(session, self).rounds(), 4 * _PATIENCE)


@dataclass(frozen=True)
class _Ask:
    """The task of a round."""

    solve: Callable[[Subproblem, Request], Optimum]
    request: Request

    def __call__(self, subproblem: Subproblem) -> tuple[Solution, Plane | None]:
        request, block = self.request, subproblem.block
        try:
            solution, value, gradient = self.solve(subproblem, request)
            if not np.isfinite(solution.values).all():
                raise EvaluationError(solution.message)
            point = solution.point[: len(request.start)]
            solution = replace(solution, point=point, values=subproblem.values(point))
        except EvaluationError as error:
            return Solution.failed(block, request.start, str(error)), None
        usable = solution.status in (SolveStatus.SOLVED, SolveStatus.UNFINISHED)
        return solution, Plane(request.targets, value, gradient) if usable else None


class _Bilevel:
    """A run. Its scales stay fixed between recentrings, so that values can be compared."""

    _bundles: Bundles
    _record: Round
    """The round at the bundles' centre."""

    def __init__(self, session: Session, architecture: Architecture) -> None:
        self._session, self._solve = session, architecture.solve
        self._budgets = architecture.stiffness is None
        self._stiffness = architecture.stiffness or 0.0
        self._softest = self._stiffness if architecture.exact else np.inf
        self._runaway = _OPEN if architecture.exact else _RUNAWAY
        self._growth = architecture.growth
        self._stiffest = min(self._growth**8, _HIGHEST_PRICE) * self._stiffness
        decomposition = session.decomposition
        self._count, blocks = len(decomposition.master.start), decomposition.blocks
        self._columns = [
            np.append(block.links, self._count + index) if self._budgets else block.links
            for index, block in enumerate(blocks)
        ]
        self._prices = np.full(len(blocks), _FIRST_PRICE if self._budgets else 1.0)
        self._tether, self._zoom, self._drift, self._allowance = 1.0, 0.1, 3.0, ALLOWANCE
        self._stiffened = session.number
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
                self._allowance /= 10  # the KKT test also weighs each miss at its price
            self._tether = 1.0
            yield from self._recentre(self._bundles.centre)

    def _master(self) -> Master:
        """Return the master's own problem, in the targets and budgets, with a scaled cost."""
        session = self._session
        master = master_within_copies(session.decomposition)
        extra = len(session.points) * self._budgets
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
        budgets = np.full(len(session.points) * self._budgets, session.objective_size)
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
            self._stiffness *= self._growth
            sizes = self._fixed_scales[0]
            targets = project(self._bundles.master, targets + nudge * sizes, sizes**-2)[0]
        raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)

    def _adopt(self, targets: Array, record: Round, planes: Sequence[Plane]) -> None:
        self._record = record
        self._session.adopt(approaching=record.inconsistency > _OPEN)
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
                self._stiffness,
                session.tol,
            )
            tasks[index] = _Ask(self._solve, request)
        answers = list(session.run(tasks).values())
        record = certify(session, [solution for solution, _ in answers], targets[: self._count])
        planes = [plane for _, plane in answers if plane is not None]
        if record.accepted and len(planes) == len(answers):
            return record, planes
        self._failed, self._failures = record, self._failures + 1
        return record, None

    @property
    def _floor(self) -> float:
        """The value below which a subproblem's answer makes no difference to the master."""
        return self._allowance * self._session.tol if self._budgets else -np.inf

    def _saving(self, targets: Array, values: Array) -> float:
        """Return how much better than the centre these are. Constraints enter at their prices."""
        bundles = self._bundles
        fall = np.maximum(bundles.values, self._floor) - np.maximum(values, self._floor)
        return float(self._cost @ (bundles.centre - targets) + self._prices @ fall)

    def _descend(self) -> Generator[Round, None, Round]:
        """Take steps while they make progress, and return the last round."""
        record, idle = self._record, 0
        while idle < _PATIENCE:
            proposal = self._bundles.propose(self._prices, self._floor, self._tether, self._zoom)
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
            if (
                planes is not None
                and self._misses_a_bend(proposal, hoped, planes)
                and not self._session.converged()
            ):
                # A second-order correction, as in SQP.
                yield replace(record, accepted=False)
                self._bundles.add(planes)
                proposal = replace(proposal, targets=self._corrected(proposal.targets, record))
                record, planes = self._ask(proposal.targets)
            accepted = self._judge(proposal, hoped, planes)
            accepted |= record.accepted and self._session.converged()
            yield replace(record, accepted=accepted)
            idle = 0 if accepted and hoped > 1e-3 * self._session.tol**2 else idle + 1
            if planes is None:
                continue
            if not accepted:
                self._bundles.add(planes)
                continue
            self._adopt(proposal.targets, record, planes)
            if self._budgets:
                # A price far above its multiplier only shortens the steps along a curved boundary.
                self._prices = np.maximum(self._prices * np.maximum(2 * proposal.usage, 0.7), 2.0)
                self._check_hope(self._prices.max() > _HIGHEST_PRICE)
                self._narrow_allowance(record)
            if self._scales_have_drifted():
                self._drift *= 1.2  # new scales change the problem, so they must settle in the end
                yield from self._recentre(proposal.targets)
            elif self._is_too_stiff():
                self._stiffness, self._stiffened = self._stiffness / self._growth, record.number
                yield from self._recentre(proposal.targets)
        return record

    def _narrow_allowance(self, record: Round) -> None:
        """Allow less if the KKT test, which weighs each miss at its price, wants only that."""
        tol, within = self._session.tol, self._bundles.values.max() < 2 * self._floor
        if within and record.inconsistency > tol and record.dual_residual < 30 * tol:
            self._allowance = max(self._allowance / 2, _LEAST_ALLOWANCE)

    def _misses_a_bend(self, proposal: Proposal, hoped: float, planes: Sequence[Plane]) -> bool:
        """Tell whether a step failed in a way that its own planes cannot teach the master."""
        saving = self._saving(proposal.targets, np.array([plane.value for plane in planes]))
        heights = np.maximum(proposal.values, self._bundles.heights(planes))
        return saving <= 0.05 * hoped and self._saving(proposal.targets, heights) >= 0.5 * hoped

    def _corrected(self, targets: Array, record: Round) -> Array:
        """Return the targets moved to the responses that missed them most, beyond the centre's."""
        decomposition, master = self._session.decomposition, self._bundles.master
        centre = self._record
        misses = record.responses - record.targets - (centre.responses - centre.targets)
        order, shift = np.argsort(np.abs(misses)), np.zeros(len(targets))
        shift[decomposition.links[order]] = misses[order]
        if self._budgets:
            spent = np.array([[s.values[0] for s in r.solutions] for r in (record, centre)])
            granted = (targets - self._bundles.centre)[self._count :]
            shift[self._count :] = spent[0] - spent[1] - granted
        return project(master, targets + shift, self._fixed_scales[0] ** -2)[0]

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
        session, record = self._session, self._record
        if self._budgets:
            miss = self._bundles.values.max()
        else:
            gaps = np.abs(record.targets - record.responses) / session.link_sizes
            miss = gaps.max(initial=0.0)
        if miss > self._runaway and session.number > self._stiffened + _GRACE:
            return True
        settled = proposal.length < 0.5 * min(miss, 0.05) and hoped < 0.5 * miss
        # A step can also be short because the penalty is too stiff. Then a slope is left.
        level = self._tether * proposal.length < 0.5 * np.sqrt(np.clip(miss, 0.0, 0.01))
        allowed = 2 * self._allowance * session.tol
        return bool(miss > allowed and settled and (level or self._budgets))

    def _is_too_stiff(self) -> bool:
        """Tell whether the penalty closes the gaps far better than the design yet deserves."""
        record = self._record
        closed = record.inconsistency < 1e-3 * record.dual_residual and record.dual_residual > 0.1
        waited = record.number > self._stiffened + _GRACE
        return closed and waited and self._stiffness > self._growth * self._softest

    def _stiffen(self) -> Iterator[Round]:
        self._stiffened = self._session.number
        if self._budgets:
            values = self._bundles.values
            self._prices = np.where(values >= min(self._floor, values.max()), 4, 1) * self._prices
            self._check_hope(self._prices.max() > _HIGHEST_PRICE)
            return
        self._stiffness *= self._growth
        self._check_hope(self._stiffness > self._stiffest)
        # A stiffer penalty only raises the values, so the planes stay below them.
        yield from self._recentre(self._bundles.centre, afresh=False)

    def _check_hope(self, hopeless: bool) -> None:
        if hopeless:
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
