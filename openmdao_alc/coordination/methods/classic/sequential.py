"""Subproblems (11), which share penalty terms and so take turns, with or without a master."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ...data.penalty import Penalty
from ...data.records import Halt, Round, Status
from ...data.structure import Array, Decomposition, Indices
from ...local.confinement import Confined, confined
from ...local.extension import Extension
from ...local.subproblem import Report, Subproblem
from ...local.tasks import Optimize, Task
from ...session import Session
from ...solvers.qp import solve_dense
from ..newton.master import first_slopes
from .assessment import assess
from .relaxation import MASTER, Relaxation
from .weights import Progress

_GENTLE_ROUNDS = 8
_GENTLE_MOVE = 0.3

Turn = tuple[Report, Array]
"""A block's report, and its extra variables."""


@dataclass(frozen=True)
class _Share:
    """What one owner sees of a relaxation."""

    entries: Indices
    """Its part of u: links, and then extra variables."""
    constraints: Indices
    factors: Array


class Sequential:
    """Sweeps over the stages of a relaxation, each block seeing the latest values of the others."""

    def __init__(
        self, session: Session, responses: Array, relax: Callable[[Decomposition], Relaxation]
    ) -> None:
        self._session = session
        relaxation = self._relaxation = relax(session.decomposition)
        self._count = len(responses)
        self._last_gentle_round = _GENTLE_ROUNDS + (0 if session.restart else session.number)
        self._values = values = np.zeros(len(relaxation.owners))
        known = relaxation.variables >= 0
        values[known] = session.design[relaxation.variables[known]]
        values[: self._count] = responses
        columns = relaxation.matrix.tocsc()
        slacks = -(self._gaps() @ columns[:, ~known])
        values[~known] = np.clip(slacks, relaxation.lower[~known], relaxation.upper[~known])
        self._before = values.copy()
        self._shares = {}
        for owner in (*range(len(session.decomposition.blocks)), MASTER):
            entries = np.flatnonzero(relaxation.owners == owner)
            part = columns[:, entries]
            constraints = np.unique(part.indices).astype(np.intp)
            self._shares[owner] = _Share(entries, constraints, part[constraints].toarray())
        self._squares = relaxation.matrix.power(2)
        self._later_squares = self._later(self._squares)

    def _later(self, squares: sparse.csr_array) -> sparse.csr_array:
        """Return the matrix without the entries of whoever comes first in each constraint."""
        relaxation, entries = self._relaxation, squares.tocoo()
        turns = np.full(len(self._shares), len(relaxation.stages))
        for turn, stage in enumerate(relaxation.stages):
            turns[list(stage)] = turn
        turn_of = turns[relaxation.owners[entries.col]]
        first = np.full(squares.shape[0], len(relaxation.stages))
        np.minimum.at(first, entries.row, turn_of)
        later = entries.data * (turn_of > first[entries.row])
        return sparse.csr_array((later, (entries.row, entries.col)), squares.shape)

    def _gaps(self) -> Array:
        return self._relaxation.matrix @ self._values - self._relaxation.offset

    @property
    def sizes(self) -> Array:
        """The size of each relaxed constraint, which is that of its terms."""
        variables = self._relaxation.variables
        return np.sqrt(self._squares @ (self._session.sizes[variables] * (variables >= 0)) ** 2)

    def start(self) -> tuple[Array, Array | None]:
        """Return the first multipliers, and the weights if there is a round to go on from."""
        state = self._session.restart.state if self._session.restart else {}
        keys = ("multipliers", "weights", "extras")
        multipliers, weights, extras = (np.atleast_1d(state.get(key, [])) for key in keys)
        fits = bool(state) and len(multipliers) == len(weights) == len(self._relaxation.offset)
        if not (fits and len(extras) == len(self._values) - self._count):
            return self._first_multipliers(), None
        self._before[self._count :] = extras
        return multipliers, weights

    def _first_multipliers(self) -> Array:
        """Return the multipliers that put on the links the slopes which fit the start best."""
        session, relaxation, sizes = self._session, self._relaxation, self.sizes
        if not len(sizes):
            return sizes
        slopes = first_slopes(session) + relaxation.cost[: self._count]
        factors = relaxation.matrix[:, : self._count] @ sparse.diags_array(session.link_sizes)
        scaled = sparse.diags_array(1 / sizes) @ factors
        return lsqr(scaled.T, -slopes * session.link_sizes)[0] / sizes

    def sweep(self, multipliers: Array, weights: Array, tolerance: float) -> Round:
        """Optimize every subproblem once, a stage at a time."""
        session, relaxation = self._session, self._relaxation
        spans = session.decomposition.spans
        session.number += 1
        self._values = self._before.copy()
        whole = Penalty(*np.zeros((3, self._count)))
        reports: dict[int, Report] = {}
        for stage in self._stages():
            gaps, tasks = self._gaps_for(stage), {}
            for index in stage:
                penalty = self._on_links(self._shares[index], gaps, multipliers, weights)
                whole.targets[spans[index]] = penalty.targets
                whole.multipliers[spans[index]] = penalty.multipliers
                whole.weights[spans[index]] = penalty.weights
                plain = Optimize(penalty, session.points[index], tolerance, session.objective_size)
                tasks[index] = self._task(index, plain, gaps, multipliers, weights)
            for index, (report, extras) in session.run(tasks).items():
                reports[index] = report
                links = report.solution.values[session.decomposition.blocks[index].link_rows]
                if np.isfinite(links).all():
                    self._values[self._shares[index].entries] = np.concatenate([links, extras])
        design, known = session.design.copy(), relaxation.variables >= 0
        design[relaxation.variables[known]] = self._values[known]
        record = assess(session, [reports[index] for index in sorted(reports)], whole, design)
        state = {
            "multipliers": multipliers.tolist(),
            "weights": weights.tolist(),
            "extras": self._values[self._count :].tolist(),
        }
        return replace(record, state=state)

    def _stages(self) -> Sequence[Sequence[int]]:
        return self._relaxation.stages

    def _gaps_for(self, stage: Sequence[int]) -> Array:
        """Return c, of which in the first rounds a block is shown only what it can fairly close.

        The first in a sweep would else have to make up for all the others' poor starts.
        """
        gaps, session, relaxation = self._gaps(), self._session, self._relaxation
        shown = gaps.copy()
        if session.number <= self._last_gentle_round:
            for share in (self._shares[index] for index in stage):
                variables = relaxation.variables[share.entries]
                sizes = _GENTLE_MOVE * session.sizes[variables] * (variables >= 0)
                reach = np.abs(share.factors) @ sizes
                shown[share.constraints] = np.clip(gaps[share.constraints], -reach, reach)
        return shown

    def _on_links(self, share: _Share, gaps: Array, multipliers: Array, weights: Array) -> Penalty:
        """Return a block's terms as a penalty on each of its links, with all else held.

        That is exact where no constraint has two of the links, and else a bound from above.
        """
        own = share.entries < self._count
        links, factors, rows = share.entries[own], share.factors[:, own], share.constraints
        squares = weights[rows] ** 2
        stiffness = (squares * np.count_nonzero(factors, axis=1)) @ factors**2
        pull = (squares * gaps[rows]) @ factors
        return Penalty(
            self._values[links] - pull / np.where(stiffness > 0, stiffness, 1.0),
            -(multipliers[rows] @ factors + self._relaxation.cost[links]),
            np.sqrt(stiffness),
        )

    def _task(
        self, index: int, plain: Optimize, gaps: Array, multipliers: Array, weights: Array
    ) -> Task[Turn]:
        share, relaxation = self._shares[index], self._relaxation
        block, rows = self._session.decomposition.blocks[index], share.constraints
        links = len(block.links)
        extras = share.entries[links:]
        if not len(extras) and (np.count_nonzero(share.factors, axis=1) <= 1).all():
            return _Plain(plain)
        # Each term becomes a further link, and so does the block's part of the linking objective.
        terms = np.vstack([share.factors, relaxation.cost[share.entries]])
        count = block.height
        padded = np.pad(terms, ((0, 0), (count - links, 0)))
        mix = np.vstack([np.eye(count, count + len(extras)), padded])
        targets = terms @ self._values[share.entries] - np.append(gaps[rows], 0.0)
        parts = [targets, np.append(-multipliers[rows], -1.0), np.append(weights[rows], 0.0)]
        variables = relaxation.variables[extras]
        slack_sizes = self.sizes[rows] @ np.abs(share.factors[:, links:])
        extension = Extension(
            mix,
            relaxation.lower[extras],
            relaxation.upper[extras],
            block.constraint_lower,
            block.constraint_upper,
            np.where(variables >= 0, self._session.sizes[variables], slack_sizes),
        )
        penalty = Penalty(*np.pad(parts, ((0, 0), (links, 0))))
        return _Extended(plain, extension, penalty, self._values[extras], terms[:, :links])

    def gaps(self, record: Round) -> Array:
        """Return c as the subproblems have left it."""
        return self._gaps()

    def advance(self, record: Round, multipliers: Array, weights: Array) -> Progress:
        """Solve the master, if there is one. A constraint's drift is that of its later terms."""
        self._solve_master(multipliers, weights)
        drifts = np.sqrt(self._later_squares @ (self._values - self._before) ** 2)
        self._before = self._values.copy()
        return Progress(self._gaps(), self._gaps(), drifts)

    def _solve_master(self, multipliers: Array, weights: Array) -> None:
        """Minimize the penalties over the master's variables and the slacks."""
        share, relaxation, session = self._shares[MASTER], self._relaxation, self._session
        entries, factors = share.entries, share.factors
        if not len(entries):
            return
        stiffness = 2 * weights[share.constraints] ** 2
        slopes = multipliers[share.constraints] + stiffness * self._gaps()[share.constraints]
        gradient = slopes @ factors + relaxation.cost[entries]
        # A variable that no block has is tethered, as in the master of equation (6).
        variables = relaxation.variables[entries]
        loose = (variables >= 0) & (session.decomposition.counts[variables] == 0)
        curvature = stiffness @ factors**2
        curvature += loose * session.objective_size / session.sizes[variables] ** 2
        here = self._values[entries]
        lower, upper = relaxation.lower[entries] - here, relaxation.upper[entries] - here
        move = np.clip(-gradient / curvature, lower, upper)
        if move.any() and (np.count_nonzero(factors, axis=1) > 1).any():
            zoom = np.abs([move * np.sqrt(curvature), 1e-3 * gradient / np.sqrt(curvature)]).max()
            units = zoom / np.sqrt(curvature)
            hessian = (factors.T * stiffness) @ factors * np.outer(units, units) / zoom**2
            np.fill_diagonal(hessian, 1.0)
            rows = np.zeros((0, len(move)))
            found = solve_dense(
                hessian, gradient * units / zoom**2, rows, lower / units, upper / units
            )
            if found is None:
                raise Halt(Status.STALLED, "the master problem could not be solved")
            move = np.clip(units * found.point, lower, upper)
        self._values[entries] = here + move


@dataclass(frozen=True)
class _Plain:
    """The turn of a block whose subproblem (11) has the form of equation (7)."""

    task: Optimize

    def __call__(self, subproblem: Subproblem) -> Turn:
        return Confined(self.task)(subproblem), np.zeros(0)


@dataclass(frozen=True)
class _Extended:
    """The turn of a block with extra variables, or with several links in one constraint."""

    plain: Optimize
    extension: Extension
    penalty: Penalty
    extras: Array
    terms: Array
    """The factors of the block's links in each further link."""

    def __call__(self, subproblem: Subproblem) -> Turn:
        plain, block = self.plain, subproblem.block
        if subproblem.optimizer is None:
            subproblem.charge(optimizations=1)
            start = plain.start
        else:  # the user's driver knows only the block's own variables
            start = Confined(plain)(subproblem).solution.point
        with confined(subproblem, start, plain.penalty.targets) as marked:
            report = self.extension.optimize(
                subproblem,
                self.penalty,
                np.concatenate([start, self.extras]),
                plain.tolerance,
                plain.objective_size,
            )
        point, extras = np.split(report.solution.point, [len(start)])
        values, links = report.solution.values[: block.height], len(block.links)
        solution = marked(replace(report.solution, point=point, values=values))
        report = Report(solution, report.slopes[links:] @ self.terms, report.bounds[: len(point)])
        return report, extras
