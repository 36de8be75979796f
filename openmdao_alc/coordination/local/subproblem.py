"""One subproblem, equation (7), as it lives through the rounds in some process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.penalty import Penalty
from ..data.records import Solution
from ..data.stacked import Derivatives, Stacked
from ..data.structure import Array, Block, Decomposition, EvaluationError
from ..scaling.scales import measure
from . import kinks
from .evaluator import Evaluator
from .sqp import Finish, Leash, Search

_MOST_CROSSINGS = 8


@dataclass(frozen=True)
class Attempt:
    """What a user's optimizer gets: minimize the block's objective plus the penalty."""

    subproblem: Subproblem
    penalty: Penalty
    start: Array
    tolerance: float
    variable_sizes: Array
    constraint_sizes: Array
    objective_size: float
    round: int


Optimizer = Callable[[Attempt], Array]
"""Returns the point that it reached."""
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


class Subproblem(Evaluator):
    """A block with its memory, its optimizer and its costs."""

    def __init__(
        self,
        block: Block,
        optimizer: Optimizer | None = None,
        watch: Watch | None = None,
        differences: bool = False,
    ) -> None:
        """`differences` is for a block that may have no derivatives of its own."""
        super().__init__(block, differences)
        self.optimizer, self.watch = optimizer, watch
        self.round = 0
        self._penalty: Penalty | None = None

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
            search = Search(self, penalty, tolerance, objective_size, leash)
            if self.optimizer is not None:
                start = self._ask(self.optimizer, penalty, start, tolerance, search)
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

    def _ask(
        self, optimizer: Optimizer, penalty: Penalty, start: Array, tolerance: float, search: Search
    ) -> Array:
        """Return where the user's optimizer ends. Its claim of success is not taken on trust."""
        sizes, constraint_sizes, objective_size = search.scales(start)
        attempt = Attempt(
            self, penalty, start, tolerance, sizes, constraint_sizes, objective_size, self.round
        )
        return np.clip(optimizer(attempt), self.block.lower, self.block.upper)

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
