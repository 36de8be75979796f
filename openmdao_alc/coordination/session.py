"""What every method shares: the one way to the blocks, where it stands, and a round's record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .data.penalty import Penalty
from .data.records import Cost, Halt, Restart, Round, Solution, SolveStatus, Status
from .data.settings import Settings
from .data.stacked import Iterate, Linearized, Stacked
from .data.structure import Array, Decomposition
from .local.start import Begin
from .local.tasks import Adopt, Answer, Differentiate, Evaluate, Executor, Task
from .scaling.scales import Scales, measure
from .solvers.master import project
from .stopping import kkt
from .stopping.kkt import Candidate, Floor, Residuals
from .stopping.prices import bound_prices

T = TypeVar("T")


class BlockFailure(Exception):
    """Some blocks cannot be evaluated at a point."""

    def __init__(self, reasons: Mapping[int, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


class Session:
    """One run on a decomposition."""

    at: Linearized
    """Where the method stands: the start, and then the round that it last adopted."""
    scales: Scales
    """What its steps go by. They change only when a round is adopted, by a bounded factor."""
    latest: Candidate
    """The last round that could be evaluated, with its `residuals`."""
    residuals: Residuals

    def __init__(
        self,
        decomposition: Decomposition,
        executor: Executor,
        settings: Settings,
        restart: Restart | None = None,
    ) -> None:
        self.decomposition, self.executor = decomposition, executor
        self.problem = Stacked(decomposition)
        self.settings, self.restart = settings, restart
        self.tol = settings.tol
        """What the residuals must reach. It tightens if the whole model disagrees."""
        self.floor = Floor()
        self.number = restart.number if restart else 0
        """The round in progress, or else the last one."""
        self.saving = 0.0
        """What the method expects of its next step, if it can tell."""
        self.corrected: set[int] = set()
        """The blocks whose wrong derivatives have given way to differences."""
        self.costs = [Cost() for _ in decomposition.blocks]
        self._unreported = list(self.costs)

    # The way to the blocks.

    def run(self, tasks: Mapping[int, Task[Answer]]) -> dict[int, Answer]:
        """Run tasks that do not depend on each other, by block, and charge their cost."""
        answers = self.executor.run(tasks, self.number)
        for index, (_, cost) in answers.items():
            self.costs[index] += cost
            self._unreported[index] += cost
        return {index: answers[index][0] for index in tasks}

    def run_all(self, tasks: Sequence[Task[T | str]]) -> list[T]:
        """Run a task on each block. Raise `BlockFailure` if any answers with a reason instead."""
        answers = self.run(dict(enumerate(tasks)))
        if reasons := {j: found for j, found in answers.items() if isinstance(found, str)}:
            raise BlockFailure(reasons)
        return [found for found in answers.values() if not isinstance(found, str)]

    def evaluate(self, points: Sequence[Array], design: Array) -> Iterate:
        """Return the iterate at these points."""
        found = self.run_all([Evaluate([point]) for point in points])
        return self.problem.iterate(points, [values for _, values in found], design)

    def settled(self, points: Sequence[Array], values: Sequence[Array], previous: Array) -> Iterate:
        """Return the iterate of the blocks' points and values, with the design of least gaps."""
        decomposition = self.decomposition
        weights = self.scales.rows[self.problem.gaps] ** -2.0
        # A master variable that has no link stays as near as it can to its `previous` value.
        tethers = (decomposition.counts == 0) / self.sizes**2
        curvature = decomposition.gather(weights) + tethers
        pulls = decomposition.gather(weights * self.responses(values)) + tethers * previous
        design = project(decomposition.master, pulls / curvature, curvature)[0]
        return self.problem.iterate(points, values, design)

    def solved(self, solutions: Sequence[Solution], previous: Array) -> Iterate:
        """Return the iterate at the subproblems' solutions, or raise `BlockFailure`."""
        if reasons := {
            j: one.message for j, one in enumerate(solutions) if np.isnan(one.values[0])
        }:
            raise BlockFailure(reasons)
        points, values = [one.point for one in solutions], [one.values for one in solutions]
        return self.settled(points, values, previous)

    def linearize(self, at: Iterate, multipliers: Array | None = None) -> Linearized:
        """Return `at` with its derivatives. Given `multipliers`, the blocks learn curvature."""
        problem = self.problem
        tasks = [
            Differentiate(point, None if multipliers is None else problem.weighting(multipliers, j))
            for j, point in enumerate(problem.points(at.variables))
        ]
        return problem.linearized(at, self.run_all(tasks))

    # Where the method stands.

    def begin(self, variables: Array | None = None, bold: bool = False) -> None:
        """Stand at the problem's start, or at `variables` with nothing learned. See `measure`."""
        problem, blocks, afresh = self.problem, self.decomposition.blocks, variables is not None
        past = self.scales if afresh else None
        variables = problem.start if variables is None else variables
        self.restart, self.floor = None if afresh else self.restart, Floor()
        try:
            found = self.run_all([Begin(point, afresh) for point in problem.points(variables)])
            points, values = zip(*found, strict=True)
            zeros = np.zeros(len(problem.lower))
            at = self.linearize(problem.iterate(points, values, variables[problem.y]), zeros)
        except BlockFailure as failure:
            index, reason = next(iter(failure.reasons.items()))
            message = f"'{blocks[index].name}' fails at its start: {reason}"
            raise Halt(Status.EVALUATION_FAILED, message) from None
        self.at, self.scales = at, measure(problem, at)
        self.at = replace(at, **vars(self.settled(points, values, self.design)))
        self.scales = measure(problem, self.at, bold=bold).remembering(past)
        self._tell_blocks()

    def adopt(self, candidate: Candidate | None = None, approaching: bool = False) -> None:
        """Go on from a candidate, by default the latest round's. See `Scales.after`."""
        candidate = candidate or self.latest
        self.at, self.scales = candidate.at, candidate.scales.after(self.scales, approaching)
        self._tell_blocks()

    def _tell_blocks(self) -> None:
        sizes = self.problem.points(self.scales.variables)
        self.run(dict(enumerate(map(Adopt, self.points, sizes))))

    @property
    def points(self) -> list[Array]:
        """Each block's variables."""
        return self.problem.points(self.at.variables)

    @property
    def design(self) -> Array:
        """The master's variables."""
        return self.at.variables[self.problem.y]

    @property
    def links(self) -> Array:
        """The response of every link."""
        return self.responses(self.at.values)

    @property
    def sizes(self) -> Array:
        """The size of each master variable."""
        return self.scales.variables[self.problem.y]

    @property
    def link_sizes(self) -> Array:
        """The size of each link."""
        return self.scales.variables[self.problem.targets]

    @property
    def objective_size(self) -> float:
        """The size of a block's objective."""
        return self.scales.objective

    def weights(self, stiffness: Array | float) -> Array:
        """Return the weights w for which the scaled penalties have this curvature, 2 w^2."""
        return np.sqrt(0.5 * stiffness * self.objective_size) / self.link_sizes

    def responses(self, values: Sequence[Array]) -> Array:
        """Return the links' values, from each block's stacked responses."""
        blocks = self.decomposition.blocks
        return np.concatenate([v[block.link_rows] for block, v in zip(blocks, values, strict=True)])

    # The record of a round.

    def candidate(self, at: Iterate, multipliers: Array) -> Candidate:
        """Differentiate and measure an iterate."""
        linearized = self.linearize(at, multipliers)
        return Candidate(linearized, measure(self.problem, linearized, self.scales), multipliers)

    def judge(
        self, candidate: Candidate, penalty: Penalty, solutions: Sequence[Solution] | None = None
    ) -> Round:
        """Return the record of a round that ended at `candidate`. A joint step has no solutions."""
        self.latest = candidate
        self._record_of_latest = self._record(candidate.at, candidate, penalty, solutions)
        return self.retest()

    def retest(self) -> Round:
        """Put the latest round to the KKT test, with the present `floor`. Return its record."""
        self.residuals = kkt.residuals(self.problem, self.latest, self.floor)
        gaps, dual = self.residuals.reported(self.tol)
        record = replace(self._record_of_latest, inconsistency=gaps, dual_residual=dual)
        if not self.converged():
            return record
        rows = np.max(self.floor.rows / kkt.terms_of(self.problem, self.latest), initial=0.0)
        noise = max(float(rows), self.floor.objective / self.latest.scales.worth)
        solved = [replace(one, status=SolveStatus.SOLVED, message="") for one in record.solutions]
        return replace(record, solutions=solved, noise=noise)

    def converged(self) -> bool:
        """Tell whether the latest round passes the KKT test."""
        unseen = max(self.tol * self.latest.scales.worth, self.floor.objective)
        return self.residuals.within(self.tol, self.floor if self.saving <= unseen else Floor())

    def rejected(
        self, at: Iterate, penalty: Penalty, solutions: Sequence[Solution] | None = None
    ) -> Round:
        """Return the record of a round that was not worth its derivatives."""
        standing = Candidate(self.at, self.scales, np.zeros(len(self.problem.lower)))
        worst = (self.problem.excess(at.rows) / self.scales.rows).max(initial=0.0)
        record = self._record(at, standing, penalty, solutions)
        return replace(record, accepted=False, inconsistency=float(np.fmin(worst, np.inf)))

    def failed(self, failure: BlockFailure, penalty: Penalty) -> Round:
        """Return the record of a round in which some blocks could not be evaluated."""
        blocks, points = self.decomposition.blocks, self.points
        record = self.rejected(self.at, penalty)
        solutions = list(record.solutions)
        for index, reason in failure.reasons.items():
            solutions[index] = Solution.failed(blocks[index], points[index], reason)
        return replace(record, objective=np.nan, inconsistency=np.inf, solutions=solutions)

    def _record(
        self, at: Iterate, priced: Candidate, penalty: Penalty, solutions: Sequence[Solution] | None
    ) -> Round:
        problem, scales = self.problem, priced.scales
        prices, sizes = 0.0 - priced.multipliers[problem.width :], kkt.terms_of(problem, priced)
        points, parts = problem.points(at.variables), []
        for j, rows in enumerate(problem.constraints):
            part = Solution(SolveStatus.SOLVED, points[j], at.values[j], prices[rows], sizes[rows])
            if solutions:
                part = replace(part, status=solutions[j].status, message=solutions[j].message)
            parts.append(part)
        costs, self._unreported = self._unreported, [Cost()] * len(parts)
        return Round(
            number=self.number,
            accepted=True,
            objective=at.objective,
            inconsistency=np.inf,
            dual_residual=np.inf,
            design=at.variables[problem.y],
            sizes=scales.variables[problem.y],
            prices=prices[problem.linking],
            targets=penalty.targets,
            responses=self.responses(at.values),
            multipliers=penalty.multipliers,
            weights=penalty.weights,
            solutions=parts,
            costs=costs,
            objective_size=scales.objective,
            row_sizes=sizes[problem.linking],
            bound_prices=bound_prices(problem, priced),
        )
