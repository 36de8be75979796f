"""What every method shares: the rounds, the scales, and the two residuals of the honest stop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .data.penalty import Penalty
from .data.records import Cost, Restart, Round, SolveStatus, Status
from .data.settings import Settings
from .data.structure import Array, Decomposition
from .local.subproblem import Move, Report
from .local.survey import Cap, FindKink, Inspect, Remeasure, Survey
from .local.tasks import Answer, Executor, Optimize, Task
from .scaling.faint import widen
from .scaling.offsets import Offsets
from .scaling.sizes import MasterSizes
from .scaling.starts import narrowings, with_couplings_passed_on, without_noise
from .solvers.master import project
from .stopping import residuals


class Halt(Exception):
    """A method cannot go on. The loop adds the worst links, and what to try."""

    def __init__(self, status: Status, reason: str = "", evidence: Round | None = None) -> None:
        super().__init__(reason)
        self.status, self.reason, self.evidence = status, reason, evidence


class Session:
    """One run of a method on a decomposition."""

    def __init__(
        self,
        decomposition: Decomposition,
        executor: Executor,
        settings: Settings,
        restart: Restart | None = None,
    ) -> None:
        self.decomposition, self.executor = decomposition, executor
        self.settings, self.restart = settings, restart
        self.tol = settings.tol
        """What the residuals must reach. It tightens if the whole model disagrees."""
        self.number = restart.number if restart else 0
        """The round in progress, or else the last one."""
        self.costs = [Cost() for _ in decomposition.blocks]
        self._unreported = list(self.costs)
        self._scales, self._offsets = MasterSizes(decomposition), Offsets(decomposition, self.run)
        self.points = [block.start for block in decomposition.blocks]
        """Like `design`, `links` and the sizes: those of the start, then of the adopted round."""
        self.design = decomposition.master.start
        self.links = self.design[decomposition.links]
        self.sizes = np.ones(len(self.design))
        self.objective_size = 1.0
        self._largest_swing, self.strictness = 0.0, 1.0
        self.widened = False
        """Whether some variable's size has been enlarged since the last round began."""
        self._slopes = np.zeros(len(self.links))
        """The links' multipliers in the round that was last assessed."""

    def run(self, tasks: Mapping[int, Task[Answer]]) -> dict[int, Answer]:
        """Run tasks that do not depend on each other, by block, and charge their cost."""
        answers = self.executor.run(tasks, self.number)
        for index, (_, cost) in answers.items():
            self.costs[index] += cost
            self._unreported[index] += cost
        return {index: answers[index][0] for index in tasks}

    def begin(self, afresh: bool = False) -> Array:
        """Evaluate every block at its start, set the first scales, and return the responses."""
        return self._begin_at([block.start for block in self.decomposition.blocks], afresh)

    def begin_in_the_middle(self) -> bool:
        """Begin again from the middle of the bounds. Return False if that is where it began."""
        blocks = self.decomposition.blocks
        if all(np.array_equal(block.middle, block.start) for block in blocks):
            return False
        responses = self._begin_at([block.middle for block in blocks], afresh=True)
        self._begin_at(with_couplings_passed_on(self.decomposition, self.points, responses), True)
        return True

    def begin_where_it_stands(self) -> None:
        """Begin again from `points`, without what was learned on the way to them."""
        self._begin_at(self.points, afresh=True)

    @property
    def has_collapsed(self) -> bool:
        """Whether the objective's size has fallen a millionfold since the run last began."""
        return self.objective_size < 1e-6 * self._largest_swing

    def _survey(self, starts: Mapping[int, Array], afresh: bool) -> dict[int, Survey]:
        surveys = {}
        for index, found in self.run({j: Inspect(starts[j], afresh) for j in starts}).items():
            if isinstance(found, str):
                name = self.decomposition.blocks[index].name
                raise Halt(Status.EVALUATION_FAILED, f"'{name}' fails at its start: {found}")
            surveys[index] = found
        return surveys

    def _begin_at(self, starts: Sequence[Array], afresh: bool) -> Array:
        if afresh:
            self.restart, self._scales = None, MasterSizes(self.decomposition)
        by_block = self._survey(dict(enumerate(starts)), afresh)
        for _ in range(3):
            if cleaner := without_noise(self.decomposition, list(by_block.values())):
                by_block |= self._survey(cleaner, afresh=True)
        surveys = list(by_block.values())
        responses = self.responses([found.values for found in surveys])
        if tasks := narrowings(self.decomposition, surveys, responses):
            surveys = list((by_block | self.run(tasks)).values())
        self.points = [found.point for found in surveys]
        self._offsets = Offsets(self.decomposition, self.run)
        surveys = self._cap_offsets(responses) or surveys
        floors = np.concatenate([found.link_floors for found in surveys])
        self.sizes = self._scales.measure(responses, floors, self.design)
        swing = self._mean_swing([found.objective_swing for found in surveys], self.sizes)
        self.objective_size, self._largest_swing = swing or 1.0, swing
        if self.restart:
            # At an optimum the slopes alone may say nothing of the objective's size.
            stiffness = 2 * self.restart.weights**2 * self.link_sizes**2
            self.objective_size = max(swing, 1e-6 * stiffness.max(initial=0.0)) or 1.0
        self.design, self.links = self.nearest(responses, self.sizes), responses
        return responses

    def _cap_offsets(self, responses: Array) -> list[Survey]:
        """Bring the ceilings on the links' sizes up to date. If they change, survey anew."""
        if not self._offsets.update(self.points, responses):
            return []
        decomposition, ceilings = self.decomposition, self._offsets.ceilings
        self._scales.cap(ceilings)
        tasks = {
            index: Cap(self.points[index], ceilings[decomposition.links[span]])
            for index, span in enumerate(decomposition.spans)
        }
        return list(self.run(tasks).values())

    @property
    def link_sizes(self) -> Array:
        """The size of each link."""
        return self.sizes[self.decomposition.links]

    def weights(self, stiffness: Array | float) -> Array:
        """Return the weights w for which the scaled penalties have this curvature, 2 w^2."""
        return np.sqrt(0.5 * stiffness * self.objective_size) / self.link_sizes

    def responses(self, values: Sequence[Array]) -> Array:
        """Return the links' values, from each block's stacked responses."""
        blocks = self.decomposition.blocks
        return np.concatenate([v[block.link_rows] for block, v in zip(blocks, values, strict=True)])

    def nearest(self, responses: Array, sizes: Array, previous: Array | None = None) -> Array:
        """Return the master variables nearest to the responses, within the linking constraints."""
        decomposition = self.decomposition
        counts = decomposition.counts
        mean = decomposition.gather(responses) / np.maximum(counts, 1)
        wish = np.where(counts > 0, mean, self.design if previous is None else previous)
        return project(decomposition.master, wish, np.maximum(counts, 1) / sizes**2)[0]

    def optimize(
        self,
        penalty: Penalty,
        tolerance: float,
        moves: Sequence[Move] | None = None,
        reach: float | None = None,
    ) -> list[Report]:
        """Begin a round: optimize every subproblem from `points`. `penalty` covers every link."""
        self.number, self.widened = self.number + 1, False
        tasks = {
            index: Optimize(
                Penalty(penalty.targets[span], penalty.multipliers[span], penalty.weights[span]),
                self.points[index],
                max(tolerance, 0.3 * self.tol) * self.strictness,
                self.objective_size,
                moves[index] if moves else None,
                reach,
            )
            for index, span in enumerate(self.decomposition.spans)
        }
        return list(self.run(tasks).values())

    def assess(
        self, reports: Sequence[Report], penalty: Penalty, previous: Array | None = None
    ) -> Round:
        """Return the record of a round. `previous` has the master variables that have no link."""
        decomposition, master = self.decomposition, self.decomposition.master
        solutions = [report.solution for report in reports]
        responses = self.responses([solution.values for solution in solutions])
        self._slopes = np.concatenate([report.slopes for report in reports])
        costs, self._unreported = self._unreported, [Cost()] * len(solutions)
        objective = master.offset + sum(float(solution.values[0]) for solution in solutions)
        design, sizes, size = self.design, self.sizes, self.objective_size
        inconsistency = dual_residual = np.inf
        prices = np.zeros(len(master.row_lower))
        if np.isfinite(objective):
            previous = design if previous is None else previous
            floors = np.concatenate([report.link_floors for report in reports])
            sizes = self._scales.measure(responses, floors, previous)
            swing = self._mean_swing([report.objective_swing for report in reports], sizes)
            # Where all slopes vanish, the size must not sink into the objective's own rounding.
            level = float(np.mean([abs(solution.values[0]) for solution in solutions]))
            size = max(swing, min(1e-6 * level, 1e-4 * self._largest_swing)) or size
            design = self.nearest(responses, sizes, previous)
            objective += float(master.cost @ design)
            whole = size * len(solutions)
            strict = size * residuals.strictness(objective, whole)
            gaps = design[decomposition.links] - responses
            dual_residual, prices = residuals.dual_residual(
                decomposition, reports, design, self._scales.reaches(sizes), strict
            )
            worth = float(np.clip(abs(objective) / 2, 1e-7 * strict * len(solutions), whole))
            owed, unspent = residuals.stake(
                decomposition, reports, design, gaps, sizes, prices, worth
            )
            fine = max(owed, residuals.overdraft(decomposition, reports, gaps, sizes))
            inconsistency = residuals.inconsistency(decomposition, reports, gaps, sizes)
            inconsistency = max(inconsistency, min(fine, residuals.FINE * self.tol))
            dual_residual = max(dual_residual, min(unspent, residuals.FINE * self.tol))
            for index, report in enumerate(reports):
                # A solve is asked for more than `tol`, and has succeeded if it reached that much.
                error = max(report.violation, report.stationarity / strict)
                if report.solution.status is SolveStatus.UNFINISHED and error <= self.settings.tol:
                    solutions[index] = replace(
                        report.solution, status=SolveStatus.SOLVED, message=""
                    )
        return Round(
            number=self.number,
            accepted=bool(np.isfinite(objective)),
            objective=objective,
            inconsistency=float(inconsistency),
            dual_residual=float(dual_residual),
            design=design,
            sizes=sizes,
            prices=prices,
            targets=penalty.targets,
            responses=responses,
            multipliers=penalty.multipliers,
            weights=penalty.weights,
            solutions=solutions,
            costs=costs,
            objective_size=size,
        )

    def adopt(self, record: Round) -> None:
        """Go on from this round: its points are the next starts, and its scales the next scales."""
        self.points = [solution.point for solution in record.solutions]
        self.design, self.links, self.sizes = record.design, record.responses, record.sizes
        # One round near a stationary point must not take all the stiffness out of the weights.
        self.objective_size = max(record.objective_size, 1e-2 * self.objective_size)
        self._scales.remember(record.design)
        whole = record.objective_size * len(record.solutions)
        self.strictness = residuals.strictness(record.objective, whole)
        self._largest_swing = max(self._largest_swing, record.objective_size)
        if np.isfinite(self._offsets.ceilings).any():
            # A link may only seem to be constant, because what moves it is still far too small.
            if record.inconsistency < 1e-2:
                self._widen(record, 1e-2)
            self._cap_offsets(record.responses)

    def find_kinks(self, record: Round) -> bool:
        """Look for kinks on the way to a round that fell short of its plan. Tell if any is new."""
        tasks = {
            index: FindKink(self.points[index], solution.point, self.objective_size)
            for index, solution in enumerate(record.solutions)
        }
        return any(self.run(tasks).values())

    def converged(self, record: Round) -> bool:
        """Tell whether both residuals are within tolerance, and every subproblem was solved."""
        return max(record.inconsistency, record.dual_residual) <= self.tol and all(
            solution.status is SolveStatus.SOLVED for solution in record.solutions
        )

    def scales_hold(self, record: Round) -> bool:
        """Tell whether a converged round's sizes are borne out where it stands.

        Sizes that are left over from a far start would make any gap look small, and sizes that are
        too small any force. They are mended here, and a later round has to converge against them.
        """
        size = self.objective_size = record.objective_size
        tasks = {index: Remeasure(one.point, size) for index, one in enumerate(record.solutions)}
        holds, floors, old_swings, swings = zip(*self.run(tasks).values(), strict=True)
        self._scales.distrust_past()
        sizes = self._scales.measure(record.responses, np.concatenate(floors), record.design)
        shrunk = (sizes <= 0.2 * record.sizes).any() or sum(swings) < 0.2 * sum(old_swings)
        self._widen(record, min(30 * self.tol, 1e-2))
        return all(holds) and not shrunk and not self.widened

    def _widen(self, record: Round, gain: float) -> None:
        reaches = self._scales.reaches(record.sizes)
        self.widened |= widen(self.decomposition, self.run, record, self._slopes, reaches, gain)

    def _mean_swing(self, swings: Sequence[float], sizes: Array) -> float:
        return float(sum(swings) + np.abs(self.decomposition.master.cost) @ sizes) / len(swings)
