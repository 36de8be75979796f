"""One subproblem, equation (7), as it lives through the rounds in some process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..data.penalty import Penalty
from ..data.records import Solution, SolveStatus
from ..data.structure import Array, Block, EvaluationError
from . import kinks
from .evaluator import Evaluator
from .memory import Memory
from .rescue import rescue
from .response import Response, condense
from .sqp import Finish, Search

_MOST_CROSSINGS = 8
_KINK_SEARCH = 1e-3
"""How far beyond a failed search a kink is looked for."""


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


Optimizer = Callable[[Attempt], tuple[Array, bool]]
"""Returns the point that it reached, and whether it claims success."""
Watch = Callable[[int, Array, Array, Penalty], None]
"""Hears the round, point, responses and penalty of each evaluation in an optimization."""


@dataclass(frozen=True)
class Move:
    """The master's prediction of where a block will end, in its response's coordinates."""

    round: int
    """The round that gave the response."""
    coordinates: Array


@dataclass(frozen=True)
class Report:
    """A solution, and what the master needs to judge it and to go on."""

    solution: Solution
    slopes: Array
    """The links' multipliers at which the solution is stationary."""
    stationarity: float
    """What is left of the Lagrangian's gradient, in the objective's units."""
    violation: float
    """The worst local constraint, as a share of its size."""
    objective_swing: float
    link_floors: Array
    response: Response | None = None
    copy_costs: Array | float = 0.0
    """For each link that is a copy, the slope of the objective alone."""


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
        move: Move | None = None,
        reach: float | None = None,
    ) -> Report:
        """Solve equation (7) from `start`, or from where `move` predicts its solution.

        With a `reach`, the report has a response that is good for scaled moves of that length.
        """
        self.charge(optimizations=1)
        self._penalty = penalty
        try:
            start, stride = self._first_point(start, move)
            if objective_size is None:
                objective_size = self._own_objective_size(start, penalty)
            search = Search(self, penalty, tolerance, objective_size, reach)
            finish = self._search(search, penalty, start, tolerance, stride)
            if finish.status is SolveStatus.INFEASIBLE and not self.memory.rescued:
                self.memory.rescued = True
                if (point := rescue(self, start)) is not None:
                    self._forget()
                    search = Search(self, penalty, tolerance, objective_size, reach)
                    finish = search.run(point, 1e-2)
            finish = self._past_kinks(search, finish, tolerance)
        except EvaluationError as error:
            return self._failure(start, str(error))
        finally:
            self._penalty = None
        model = finish.model
        prices = (
            -finish.step.multipliers[len(start) : len(model.limit_sizes)] * model.objective_size
        )
        return Report(
            Solution(
                finish.status,
                model.point,
                model.values,
                prices / model.constraint_sizes,
                model.constraint_sizes,
                finish.message,
            ),
            finish.slopes,
            finish.stationarity,
            finish.violation,
            finish.objective_swing,
            self.link_floors(model.scaled / model.sizes, model.sizes),
            None if reach is None else self._respond(finish, move, reach),
            (model.scaled[0] / model.sizes)[self.block.copies] * (self.block.copies >= 0),
        )

    def _first_point(self, start: Array, move: Move | None) -> tuple[Array, float]:
        """Return the first point that can be evaluated on the way back from the prediction."""
        block = self.block
        start = np.clip(start, block.lower, block.upper)
        if move is None or move.round not in self.memory.bases:
            return start, 1.0
        centre, directions = self.memory.bases[move.round]
        ahead = np.clip(centre + directions @ move.coordinates, block.lower, block.upper)
        stride = float(np.abs(move.coordinates).max(initial=0.0))
        if np.abs((ahead - start) / self.memory.sizes.at(start)).max() < 1e-13:
            return start, stride
        for point in (ahead, start + 0.3 * (ahead - start)):
            try:
                self.slopes_at(point)
            except EvaluationError:
                continue
            return point, stride
        return start, stride

    def _own_objective_size(self, start: Array, penalty: Penalty) -> float:
        """Return a size for the objective of a block that is optimized outside a coordination."""
        values, jacobian = self.values(start), self.jacobian(start)
        sizes = self.memory.sizes
        scale = sizes.at(start) if sizes.started else self.rescale(start, jacobian, 1.0)
        rows = self.block.link_rows
        pull = np.abs(penalty.slopes(values[rows])) @ (np.abs(jacobian[rows]) @ scale)
        return 1e-3 * (self.objective_swing(start, jacobian, scale) + float(pull)) or 1.0

    def _search(
        self, search: Search, penalty: Penalty, start: Array, tolerance: float, stride: float
    ) -> Finish:
        if self.optimizer is None:
            return search.run(start, stride)
        model = search.run(start, stride, limit=0).model
        point, claimed = self.optimizer(
            Attempt(
                self,
                penalty,
                start,
                tolerance,
                model.sizes,
                model.constraint_sizes,
                model.objective_size,
                self.round,
            )
        )
        point = np.clip(point, self.block.lower, self.block.upper)
        # A claim is not taken on trust: the built-in optimizer checks it, and adds any digits that
        # are missing. After a failure it only looks, since the point may be optimal all the same.
        return search.run(point, min(stride, 1e-2), limit=None if claimed else 0)

    def _forget(self) -> None:
        """Drop the sizes and the curvature, which were learned on the way to a dead end."""
        blank = Memory.blank(self.block)
        self.memory = replace(self.memory, sizes=blank.sizes, curvature=blank.curvature, kinks=[])

    def _past_kinks(self, search: Search, finish: Finish, tolerance: float) -> Finish:
        """Go on where a kink stopped the search, or where one cannot hold it."""
        for left in range(_MOST_CROSSINGS, -1, -1):
            model, step, onward = finish.model, finish.step, None
            holding = step.multipliers[len(model.limit_sizes) :]
            if holding.any() and not step.relaxed:
                error, onward = kinks.judge(self, model, holding, search.weighting(), tolerance)
                stationarity = finish.stationarity + error * model.objective_size
                finish = replace(finish, stationarity=stationarity)
            if not left:
                break
            if onward is None and finish.status is SolveStatus.UNFINISHED and step.move.any():
                ahead = model.point + _KINK_SEARCH * step.move / abs(step.move).max() * model.sizes
                ahead = np.clip(ahead, self.block.lower, self.block.upper)
                if kinks.locate(self, model.point, ahead, model.objective_size):
                    onward = model.point
            if onward is None:
                break
            finish = search.run(onward, 1e-2)
        return finish

    def _respond(self, finish: Finish, move: Move | None, reach: float) -> Response | None:
        """Return the response, unless the point is too far from a solution to speak for one."""
        error = max(abs(finish.step.move).max(), finish.stationarity / finish.model.objective_size)
        if finish.status is not SolveStatus.SOLVED and (finish.step.relaxed or error > 1e-2):
            return None
        response, centre, directions = condense(finish, reach)
        bases = self.memory.bases
        self.memory.bases = {key: bases[key] for key in bases if move and key == move.round}
        self.memory.bases[self.round] = centre, directions
        return response

    def _failure(self, point: Array, message: str) -> Report:
        constraints, links = len(self.block.constraint_lower), len(self.block.links)
        solution = Solution(
            SolveStatus.EVALUATION_FAILED,
            point,
            np.full(1 + constraints + links, np.nan),
            np.zeros(constraints),
            np.ones(constraints),
            message,
        )
        return Report(solution, np.zeros(links), np.inf, np.inf, 0.0, np.zeros(links))
