"""The built-in optimizer of a subproblem: sequential quadratic programming that remembers.

A library optimizer starts every round from a unit Hessian and has to find the penalty's stiff
curvature again. This one knows that curvature exactly, and keeps what it learned of the rest.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.matrices import Entries
from ..data.penalty import Penalty
from ..data.records import SolveStatus
from ..data.structure import Array, EvaluationError
from ..solvers.nonconvex import as_matrix
from ..solvers.step import Model, Step, damping
from . import kinks
from .evaluator import Evaluator

_FIRST_RADIUS, _LARGEST_RADIUS = 0.5, 8.0
_SMALLEST_STEP = 1e-10
_SUFFICIENT = 0.01
"""The share of its predicted gain that a step has to achieve (Armijo's condition)."""
_ROUNDING = 1e-11
"""A change of the merit below this share of the objective's size may be rounding."""
_SHORT_STEP = 1e-2
"""A smooth function follows its model over such a step, so one that fails hints at a kink."""
_SLOPE_ERROR, _VALUE_ERROR = 1e-2, 1e-6
"""How far differenced slopes and an inner solver's values may disagree on a short step."""
_PATIENCE = 6
"""Short steps in a row that may fail to lower the residual."""
_BACKTRACKS = 3
"""The most trial points for one step on a leash. The master has a better remedy than more."""


class Leash(NamedTuple):
    """What keeps an inexact solve near the master's plan."""

    steps: int
    radius: float
    """How far each variable may move from the start, in its sizes."""
    multipliers: Array
    """The master's estimate, for each variable's bounds and then each constraint."""
    stride: float
    """How far from the optimum the start may be."""


@dataclass(frozen=True)
class Finish:
    """Where a search ended."""

    status: SolveStatus
    point: Array
    slopes: Array
    planes: Array
    """The multipliers of the kinks' planes."""
    constraint_sizes: Array
    message: str = ""


class _Tangent:
    """Equation (7) and its constraints to first order, in scaled variables.

    The limits on variables, on constraints and at the planes of kinks stand in one array.
    """

    def __init__(self, evaluator: Evaluator, point: Array, jacobian: Entries) -> None:
        self.block = block = evaluator.block
        self.point, self.values, self.sizes = (
            point,
            evaluator.values(point),
            evaluator.sizes_at(point),
        )
        self.entries = jacobian.scaled(np.ones(block.height), self.sizes)
        reach = self.entries.magnitudes().times(np.ones(len(point)), block.height)
        reach = np.maximum(reach, 1e-6 * np.abs(self.values))[block.constraint_rows]
        self.constraint_sizes = np.where(reach > 1e-200, reach, 1.0)
        self.normals, self.room = kinks.planes(evaluator, point)
        self.limit_sizes = np.concatenate([self.sizes, self.constraint_sizes])

    def limits(self, values: Array) -> tuple[Array, Array]:
        """Return the scaled limits on a move from these responses."""
        here = np.concatenate([self.point, values[self.block.constraint_rows]])
        lower, upper = ((side - here) / self.limit_sizes for side in self.block.limits)
        return np.append(lower, self.room - np.inf), np.append(upper, self.room)

    def violations(self, values: Array) -> Array:
        """Return by how much these responses break each constraint, scaled."""
        return self.block.excess(values) / self.constraint_sizes

    def change(self, move: Array) -> Array:
        """Return how far a move takes the responses."""
        return self.entries.times(move, self.block.height)


class Search:
    """One optimization of equation (7), by a line search on an exact penalty function."""

    def __init__(
        self,
        evaluator: Evaluator,
        penalty: Penalty,
        tolerance: float,
        objective_size: float,
        leash: Leash | None = None,
    ) -> None:
        self._evaluator, self._penalty, self._tolerance = evaluator, penalty, tolerance
        self._block, self._memory = evaluator.block, evaluator.memory
        self._unit, self._leash = objective_size, leash
        self._radius, self._stride = (leash.radius, leash.stride) if leash else (_FIRST_RADIUS, 1.0)
        if leash:
            self._memory.multipliers = leash.multipliers
        self._slopes = penalty.multipliers
        self._prices = np.zeros(len(self._block.constraint_lower))
        self._failure, self._goes_on = "", True

    def scales(self, point: Array) -> tuple[Array, Array, float]:
        """Return the sizes of the variables, the constraints and the objective at `point`."""
        tangent = _Tangent(self._evaluator, point, self._evaluator.derivatives(point))
        return tangent.sizes, tangent.constraint_sizes, self._unit

    def weighting(self) -> Array:
        """Return the multiplier of each response in the Lagrangian."""
        count = len(self._block.start)
        return np.concatenate([[1.0], self._memory.multipliers[count:], -self._slopes])

    def run(self, point: Array) -> Finish:
        """Optimize from `point`. Raises `EvaluationError` only if that cannot be evaluated."""
        evaluator, start, leash = self._evaluator, point, self._leash
        best, idle, close, status, error = np.inf, 0, 0, SolveStatus.UNFINISHED, np.inf
        for left in reversed(range(leash.steps if leash else 100 + 2 * len(point))):
            self._goes_on = bool(left) or not leash  # else the master may never need the slopes
            tangent = _Tangent(evaluator, point, evaluator.learn(point, self.weighting()))
            planes, radii = 0 * tangent.room, np.full(len(point), self._radius)
            if leash:
                travelled = np.abs(point - start) / tangent.sizes
                radii = np.minimum(radii, 1.1 * leash.radius - travelled)
            else:
                evaluator.accept(point)
            slopes = self._penalty.slopes(tangent.values[self._block.link_rows])
            if not len(planes) and self._residual(tangent, slopes, planes) <= self._tolerance:
                self._slopes, status = slopes, SolveStatus.SOLVED
                break
            model = self._model(tangent)
            if (step := self._step(model, tangent, tangent.values, radii)) is None:
                break
            if not step.relaxed:
                planes = self._take_multipliers(tangent, step)
            error = self._residual(tangent, self._slopes, planes)
            length = float(np.abs(step.move).max())
            # These slopes are those at the step's end, so the step has to be too short to matter.
            close = (close + 1) * (error <= self._tolerance)
            status = SolveStatus.SOLVED if close else SolveStatus.UNFINISHED
            if close and (leash or length <= self._tolerance or close > _PATIENCE):
                break
            crawls = length < _SHORT_STEP**2 or step.relaxed
            idle = (idle + 1) * (crawls and error > 0.9 * best)
            best = min(best, error) if idle else error
            following = None if idle > _PATIENCE else self._advance(model, tangent, step, radii)
            if following is None:
                status = SolveStatus.INFEASIBLE if step.relaxed else status
                break
            point = following
        else:
            status = SolveStatus.UNFINISHED
        if leash and status is not SolveStatus.SOLVED:
            status = SolveStatus.CAPPED
        elif self._failure and status is not SolveStatus.SOLVED:
            status = SolveStatus.EVALUATION_FAILED
        message = {
            SolveStatus.EVALUATION_FAILED: self._failure,
            SolveStatus.INFEASIBLE: "its own constraints cannot be met from here",
            SolveStatus.UNFINISHED: f"its optimality stopped improving at {error:.1e}",
        }.get(status, "")
        if len(planes) != len(self._memory.kinks):
            planes = np.zeros(len(self._memory.kinks))
        return Finish(status, point, self._slopes, planes, tangent.constraint_sizes, message)

    def _residual(self, tangent: _Tangent, slopes: Array, planes: Array) -> float:
        """Return the worst of the local violation, stationarity and complementarity."""
        count, multipliers = len(tangent.point), self._memory.multipliers
        weighting = np.concatenate([[1.0], multipliers[count:], -slopes])
        gradient = tangent.entries.weighted(weighting, count) + planes @ tangent.normals
        gradient += multipliers[:count] * tangent.sizes
        lower, upper = tangent.limits(tangent.values)
        scaled = np.append(multipliers * tangent.limit_sizes, planes) / self._unit
        slack = np.clip(np.where(scaled > 0, upper, -lower), 0.0, 1.0)
        errors = np.minimum(np.abs(scaled), 1.0) * slack, np.abs(gradient) / self._unit
        return float(np.concatenate([tangent.violations(tangent.values), *errors]).max())

    def _model(self, tangent: _Tangent) -> Model:
        block, sizes, count = self._block, tangent.sizes, len(tangent.point)
        weighting, entries, first = self.weighting(), tangent.entries, block.link_rows.start
        forces = entries.magnitudes().weighted(np.abs(weighting), count) / self._unit
        signed = (block.lower > 0) | (block.upper < 0)
        pieces = [
            self._memory.curvature.hessian(weighting).scaled(sizes / self._unit, sizes),
            Entries.along_diagonal(
                damping(forces, self._stride, signed, self._memory.curvature.lessons)
            ),
        ]
        links = entries.where(entries.rows >= first).at(-first, 0)
        links = links.scaled(self._penalty.weights * np.sqrt(2 / self._unit), np.ones(count))
        pulls = as_matrix(links, len(block.links), count)
        rows = entries.where((entries.rows > 0) & (entries.rows < first)).at(-1, 0)
        rows = rows.scaled(1 / tangent.constraint_sizes, np.ones(count))
        rows = Entries.joined([rows, Entries.of(tangent.normals).at(first - 1, 0)])
        hessian = as_matrix(Entries.joined(pieces), count, count) + pulls.T @ pulls
        last = np.append(self._memory.multipliers, 1.0 * (tangent.room < _SMALLEST_STEP))
        matrix = as_matrix(rows, len(last) - count, count)
        return Model(hessian, matrix, *tangent.limits(tangent.values), last)

    def _step(self, model: Model, tangent: _Tangent, values: Array, radii: Array) -> Step | None:
        """Return the model's best step from these responses."""
        weighting = np.zeros(len(values))
        weighting[0] = 1.0
        weighting[self._block.link_rows] = -self._penalty.slopes(values[self._block.link_rows])
        gradient = tangent.entries.weighted(weighting, len(radii)) / self._unit
        return model.step(gradient, *tangent.limits(values), radii)

    def _take_multipliers(self, tangent: _Tangent, step: Step) -> Array:
        """Keep the step's multipliers, and return those of the planes."""
        limits, planes = np.split(self._unit * step.multipliers, [len(tangent.limit_sizes)])
        ends = tangent.values + tangent.change(step.move)
        self._memory.multipliers = limits / tangent.limit_sizes
        self._slopes = self._penalty.slopes(ends[self._block.link_rows])
        return planes

    def _merit(self, tangent: _Tangent, relaxed: bool, values: Array) -> float:
        """Return the exact penalty function, or the violation alone while that comes first."""
        if relaxed:
            return float(np.linalg.norm(tangent.violations(values)))
        merit = values[0] - tangent.values[0] + self._penalty.value(values[self._block.link_rows])
        return float((merit + self._prices @ self._block.excess(values)) / self._unit)

    def _advance(self, model: Model, tangent: _Tangent, step: Step, radii: Array) -> Array | None:
        """Return a better point along the step, or None if there is none."""
        move, relaxed, length = step.move, step.relaxed, float(np.abs(step.move).max())
        if not relaxed:
            needed = 1.5 * np.abs(self._memory.multipliers[len(move) :])
            least = 1e-2 * self._unit / tangent.constraint_sizes
            self._prices = np.maximum(np.maximum(needed, least), (self._prices + needed) / 2)
        start = self._merit(tangent, relaxed, tangent.values)
        hoped = start - self._merit(tangent, relaxed, tangent.values + tangent.change(move))
        rounding = 0.0 if relaxed else _ROUNDING + 1e-14 * abs(tangent.values[0]) / self._unit
        if relaxed and hoped <= 1e-9 * start:
            return None
        share, trial = 1.0, move
        for attempt in range(_BACKTRACKS if self._leash else 100):
            point = np.clip(
                tangent.point + trial * tangent.sizes, self._block.lower, self._block.upper
            )
            values = self._try(point)
            gain = -np.inf if values is None else start - self._merit(tangent, relaxed, values)
            wanted, short = _SUFFICIENT * share * hoped - rounding, share * length < _SHORT_STEP
            if values is not None and gain < wanted and short and not relaxed:
                if kinks.hunt(self._evaluator, tangent.point, point, self._unit):
                    return tangent.point
                gain = self._gain_by_slopes(tangent, point, start, gain)
            if gain >= wanted and (self._try(point, derivatives=self._goes_on) is not None):
                self._stride = share * length
                if share < 1:
                    self._radius = max(1.5 * share * length, 0.1 * self._radius)
                elif gain > 0.3 * hoped and not self._leash:
                    self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
                if share == 1 and not short:  # whatever failed has been left behind
                    self._failure = ""
                return point
            if values is not None and not attempt:
                trial = self._correction(model, tangent, step, values, radii, start - 0.1 * hoped)
                if trial is not move:
                    continue
            fit = 0.5 * share * hoped / (share * hoped - gain) if gain < 0 < hoped else 0.5
            share *= 0.3 if values is None else min(max(fit, 0.1), 0.5)
            trial = share * move
            if share * length < _SMALLEST_STEP:
                break
        return None

    def _try(self, point: Array, derivatives: bool = False) -> Array | None:
        try:
            if derivatives:
                self._evaluator.derivatives(point)
            return self._evaluator.values(point)
        except EvaluationError as error:
            self._failure = str(error)
            return None

    def _gain_by_slopes(self, tangent: _Tangent, point: Array, start: float, gain: float) -> float:
        """Return a short step's gain by the trapezoid rule, if that is within error of `gain`.

        Near the end, differenced slopes and an inner solver's values no longer agree on whether a
        step helps. The slopes decide, since it is they that the stopping test reads.
        """
        move = point - tangent.point
        doubt = _SLOPE_ERROR * np.abs(move / tangent.sizes).max() + _VALUE_ERROR
        if gain < -doubt or self._try(point, derivatives=True) is None:
            return gain
        there = self._evaluator.derivatives(point).times(move, self._block.height)
        change = (tangent.change(move / tangent.sizes) + there) / 2
        return start - self._merit(tangent, False, tangent.values + change)

    def _correction(
        self, model: Model, tangent: _Tangent, step: Step, values: Array, radii: Array, goal: float
    ) -> Array:
        """Return the step with a second-order correction, if that promises the merit `goal`."""
        shifted = values - tangent.change(step.move)
        if (second := self._step(model, tangent, shifted, radii)) is None:
            return step.move
        near = np.abs(second.move - step.move).max() < 0.7 * np.abs(step.move).max()
        expected = self._merit(tangent, step.relaxed, shifted + tangent.change(second.move))
        return second.move if near and expected < goal else step.move
