"""One subproblem, equation (7), as it lives through the rounds in some process."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.penalty import Penalty
from ..data.records import Solution, SolveStatus
from ..data.stacked import Derivatives, Stacked
from ..data.structure import Array, Block, Decomposition, EvaluationError, Indices
from ..scaling.scales import measure
from . import kinks
from .evaluator import Evaluator
from .memory import Memory
from .sqp import Finish, Leash, Search

_MOST_CROSSINGS = 8
_FIRST_STRIDE = 0.3
"""How far from its optimum a subproblem is taken to start, in its sizes, until it has moved."""
_MENDED = 0.1
"""An answer that keeps less than this share of the start's violation is better at any cost."""


@dataclass(frozen=True)
class Attempt:
    """What a user's optimizer gets: minimize the block's objective plus the penalty."""

    subproblem: Subproblem
    penalty: Penalty
    start: Array
    tolerance: float
    """How near to the optimum the round needs it to get, in the variables' sizes."""
    stride: float
    """How far from the optimum it may start."""
    variable_sizes: Array
    constraint_sizes: Array
    objective_size: float
    round: int

    def owed(self, values: Array) -> float:
        """Return an exact penalty on the violations of the block's own constraints."""
        multipliers = self.subproblem.memory.multipliers[len(self.start) :]
        prices = np.maximum(2 * np.abs(multipliers), self.objective_size / self.constraint_sizes)
        return float(prices @ self.subproblem.block.excess(values))

    def merit(self, values: Array) -> float:
        """Return equation (7) with that penalty."""
        links = values[self.subproblem.block.link_rows]
        return float(values[0]) + self.penalty.value(links) + self.owed(values)


Optimizer = Callable[[Attempt], Array | None]
"""Returns the point that it reached, or None if it failed."""
Watch = Callable[[int, Array, Array, Penalty], None]
"""Hears the round, point, responses and penalty of each evaluation in an optimization."""


@dataclass(frozen=True)
class Report:
    """A solution, and the multipliers at which it is stationary."""

    solution: Solution
    slopes: Array
    """The links' multipliers, v + 2 w * w * c."""
    bounds: Array
    """The multipliers of the variables' bounds: positive at an upper one."""
    kinks: kinks.Verdict | None = None


def holding(block: Block, columns: Indices, values: Array) -> Block:
    """Return the block with some variables fixed at `values`."""
    start, lower, upper = box = np.array([block.start, block.lower, block.upper])
    box[:, columns] = values
    return replace(block, start=start, lower=lower, upper=upper)


class Subproblem(Evaluator):
    """A block with its memory, its optimizer and its costs."""

    def __init__(
        self,
        block: Block,
        optimizer: Optimizer | None = None,
        watch: Watch | None = None,
    ) -> None:
        super().__init__(block)
        self.optimizer, self.watch = optimizer, watch
        self.round = 0
        self._penalty: Penalty | None = None
        self._integers: Indices = np.zeros(0, np.intp)
        self._is_trial = False

    @property
    def resolution(self) -> float:
        """How near to an optimum its noisy values can lead, in the variables' sizes, if known."""
        return 0.0

    @contextmanager
    def limited(self, **limits: Any) -> Iterator[None]:
        """Give the block other bounds, or other limits of its constraints, for a while."""
        block = self.block
        self.block = replace(block, **limits)
        try:
            yield
        finally:
            self.block = block

    def hold(self, integers: Indices, values: Array, is_trial: bool) -> None:
        """Fix the block's integer variables. In a trial, the built-in method alone optimizes."""
        if not np.array_equal(self.block.lower[integers], values):
            self.memory.curvature.skip()
            self.memory.kinks.clear()
        self.block = holding(self.block, integers, values)
        self._integers, self._is_trial = integers, is_trial

    def export_memory(self) -> Memory:
        """Return what another process needs to go on exactly as this one would."""
        held = self._integers, self.block.lower[self._integers], self._is_trial
        return replace(self.memory, extras=self.memory.extras | {"held": held})

    def import_memory(self, memory: Memory) -> None:
        """Go on from another process's memory of the same block."""
        if held := memory.extras.pop("held", None):
            self.hold(*held)
        self.memory = memory

    def _evaluated(self, point: Array, values: Array) -> None:
        if self.watch is not None and self._penalty is not None:
            self.watch(self.round, point, values, self._penalty)

    def optimize(
        self,
        penalty: Penalty,
        start: Array,
        tolerance: float = 1e-8,
        objective_size: float | None = None,
        leash: Leash | None = None,
    ) -> Report:
        """Solve equation (7) from `start`: to the end, or as far as the `leash` allows."""
        self.charge(optimizations=1)
        self._penalty, block = penalty, self.block
        start = np.clip(start, block.lower, block.upper)
        try:
            if start.tobytes() in self.memory.values and leash is not None:
                self._evaluated(start, self.values(start))
            if self.memory.sizes is None or objective_size is None:
                own = self._measure_alone(start, penalty)
                objective_size = objective_size or own
            tolerance = max(tolerance, self.resolution)
            search = Search(self, penalty, tolerance, objective_size, leash)
            if self.optimizer is not None and not self._is_trial:
                stride = leash.stride if leash else self.memory.extras.get("stride", _FIRST_STRIDE)
                scales = self._scales_near(start, search)
                attempt = Attempt(self, penalty, start, tolerance, stride, *scales, self.round)
                answer = self._ask(self.optimizer, attempt)
                if answer is not None and leash:  # the master finishes what the round leaves
                    return self._as_it_is(answer, attempt)
                start = start if answer is None else answer
            finish, verdict = self._past_kinks(search, start, tolerance * objective_size)
        except EvaluationError as error:
            return self.failure(start, str(error))
        finally:
            self._penalty = None
        bounds, constraints = np.split(self.memory.multipliers, [len(start)])
        solution = Solution(
            finish.status,
            finish.point,
            self.values(finish.point),
            -constraints,
            finish.constraint_sizes,
            finish.message,
        )
        return Report(solution, finish.slopes, bounds, verdict)

    def failure(self, point: Array, message: str) -> Report:
        """Return the report of a block that cannot be evaluated at `point`."""
        solution = Solution.failed(self.block, point, message)
        return Report(solution, np.zeros(len(self.block.links)), 0 * point)

    def _measure_alone(self, start: Array, penalty: Penalty) -> float:
        """Size a block that no coordination has sized, and return a size for its objective."""
        block, values, jacobian = self.block, self.values(start), self.derivatives(start)
        problem = Stacked(Decomposition.of(block))
        at = problem.iterate([start], [values], values[block.link_rows])
        derivatives = Derivatives(jacobian, self.memory.curvature.diagonals())
        scales = measure(problem, problem.linearized(at, [derivatives]))
        self.memory.sizes = scales.variables[: len(start)]
        pull = np.abs(penalty.slopes(values[block.link_rows])) @ scales.rows[problem.gaps]
        return 1e-3 * (scales.objective + float(pull))

    def _scales_near(self, start: Array, search: Search) -> tuple[Array, Array, float]:
        """Return the sizes of all parts of equation (7), from derivatives that are paid for."""
        known = self.memory.curvature.last_point
        if known is None or known.tobytes() not in self.memory.jacobians:
            known = start
        return self.sizes_at(start), *search.scales(known)[1:]

    def _ask(self, optimizer: Optimizer, attempt: Attempt) -> Array | None:
        """Return the user's optimizer's answer, or the start if that is as good by its values.

        Other values of the integers are only noted, since prices alone cannot judge them.
        """
        if (answer := optimizer(attempt)) is None:
            return None
        start, block = attempt.start, self.block
        if not np.array_equal(answer[self._integers], start[self._integers]):
            self.memory.extras["suggestion"] = answer
            return start
        answer = np.clip(answer, block.lower, block.upper)
        self.memory.extras["stride"] = float(
            np.abs((answer - start) / attempt.variable_sizes).max()
        )
        try:
            both = self.values(start), self.values(answer)
        except EvaluationError:
            return None
        owed = [attempt.owed(values) for values in both]
        gain = (attempt.merit(both[0]) - attempt.merit(both[1])) / attempt.objective_size
        mends = max(owed[1] / _MENDED, attempt.tolerance * attempt.objective_size) < owed[0]
        return answer if gain > self.resolution**2 or mends else start

    def _as_it_is(self, point: Array, attempt: Attempt) -> Report:
        values, sizes = self.values(point), attempt.constraint_sizes
        bounds, constraints = np.split(self.memory.multipliers, [len(point)])
        solution = Solution(SolveStatus.SOLVED, point, values, -constraints, sizes)
        return Report(solution, attempt.penalty.slopes(values[self.block.link_rows]), bounds)

    def _past_kinks(
        self, search: Search, point: Array, tolerance: float
    ) -> tuple[Finish, kinks.Verdict | None]:
        """Search, and go on beyond each kink that cannot hold the solution."""
        for _ in range(_MOST_CROSSINGS):
            finish, verdict = search.run(point), None
            if finish.planes.any():
                weighting = search.weighting()
                verdict = kinks.judge(self, finish.point, finish.planes, weighting, tolerance)
            if verdict is None or verdict.onward is None:
                break
            point = verdict.onward
        return finish, verdict
