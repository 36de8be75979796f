"""The built-in optimizer of a subproblem: sequential quadratic programming that remembers.

A library optimizer starts every round from a unit Hessian and has to find the penalty's stiff
curvature again. This one knows that curvature exactly, keeps what it learned of the rest, and
hands its last model on to the master. The quadratic programs go to a library.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.penalty import Penalty
from ..data.records import SolveStatus
from ..data.structure import Array, EvaluationError
from . import kinks
from .evaluator import Evaluator
from .local_model import LocalModel, Step

_FIRST_RADIUS = 0.5
_LARGEST_RADIUS = 8.0
_SMALLEST_STEP = 1e-10
_SETTLED_STEP = 1e-5
_PROBE_STEP = 1e-4
_DAMPING = 0.3
_NOISE = 1e-11
"""A change of the merit below this share of the objective's size may be rounding."""
_SHORT_STEP = 1e-2
_KINK_STEP = 0.05
_SLOPE_ERROR = 1e-2
_VALUE_ERROR = 1e-6
_PATIENCE = 6


@dataclass(frozen=True)
class Finish:
    """The last point's model, and the step from it that was not worth an evaluation."""

    status: SolveStatus
    model: LocalModel
    step: Step
    slopes: Array
    stationarity: float
    violation: float
    objective_swing: float
    message: str


class Search:
    """One optimization of equation (7)."""

    def __init__(
        self,
        evaluator: Evaluator,
        penalty: Penalty,
        tolerance: float,
        objective_size: float,
        reach: float | None = None,
    ) -> None:
        """With a `reach`, a response will tell the master of a last step that is left out."""
        self._evaluator, self._penalty, self._tolerance = evaluator, penalty, tolerance
        self._block, self._memory = evaluator.block, evaluator.memory
        self._objective_size = objective_size
        self._radius = _FIRST_RADIUS
        self._stride = 1.0
        self._slopes = penalty.multipliers
        self._prices = np.zeros(len(self._block.constraint_lower))
        self._swing = 0.0
        self._failure = ""
        self._settled_step = 0.0 if reach is None else _SETTLED_STEP
        """A last step below this, or below the tolerance, is not worth an evaluation."""
        self._leash = np.inf if reach is None else max(reach / 2, 0.1)
        """How many sizes a copy may stray from its target before its weight is raised."""
        self._stiffenings = 0

    def run(self, point: Array, stride: float = 1.0, limit: int | None = None) -> Finish:
        """Optimize from `point`, which may be `stride` sizes from the optimum.

        Raises `EvaluationError` only if the start itself cannot be evaluated.
        """
        self._stride = stride
        limit = 100 + 2 * len(point) if limit is None else limit
        best, idle, probes, close = np.inf, 0, 0, 0
        count = 0
        while True:
            model = self._model(point, rescale=count % 4 == 0)
            step = model.minimize(self._radius)
            length = float(np.abs(step.move).max())
            if length > 0.1 * self._leash and self._hold_strays(model, step):
                continue
            slopes = model.slopes(step.move)
            stationarity = model.stationarity(step, slopes)
            violation = float(model.violations(model.values).max(initial=0.0))
            error = (
                violation if step.relaxed else max(violation, stationarity / model.objective_size)
            )
            if not step.relaxed:
                self._slopes = slopes
                limits = step.multipliers[: len(model.limit_sizes)]
                self._memory.multipliers = limits * model.objective_size / model.limit_sizes
            within = error <= self._tolerance and not step.relaxed
            close = close + 1 if within else 0
            if within and (length <= max(self._tolerance, self._settled_step) or close > _PATIENCE):
                break
            crawling = length < _PROBE_STEP or (step.relaxed and error > 0.99 * best)
            idle = idle + 1 if crawling and error > 0.7 * best else 0
            best = min(best, error) if crawling else error
            count += 1
            if count > limit or idle > _PATIENCE:
                break
            if length < 1e-6 and (idle or length < 1e-12) and probes < 2 and not step.relaxed:
                probes += 1
                self._probe(model, step)
                continue
            following = self._advance(model, step, length)
            if following is None:
                break
            point = following
        status, message = self._verdict(within, step, violation, error)
        return Finish(status, model, step, slopes, stationarity, violation, self._swing, message)

    def _hold_strays(self, model: LocalModel, step: Step) -> bool:
        """Stiffen the copies that this step would take too far, and tell if there were any.

        Soft weights suit most rounds, but a concave block would run away under them, to inputs
        that the coupled model never gives it and that it may not survive.
        """
        copies, penalty = self._block.copies, self._penalty
        here = model.values[self._block.link_rows]
        ends = here + model.links @ step.move
        strays = (copies >= 0) & (abs(ends - penalty.targets) > self._leash * model.sizes[copies])
        # A copy that its block's constraints push away is no runaway, and weights cannot hold it.
        pull = model.scaled[0] - penalty.multipliers @ model.links
        if step.relaxed or self._stiffenings == 6 or not strays.any():
            return False
        gain = -pull @ step.move
        cost = penalty.weights**2 @ ((ends - penalty.targets) ** 2 - (here - penalty.targets) ** 2)
        if cost <= 0 or gain <= cost:
            return False
        self._stiffenings += 1
        self._penalty = replace(penalty, weights=penalty.weights * np.where(strays, 3.0, 1.0))
        return True

    def _verdict(
        self, within: bool, step: Step, violation: float, error: float
    ) -> tuple[SolveStatus, str]:
        if within:
            return SolveStatus.SOLVED, ""
        if self._failure:
            return SolveStatus.EVALUATION_FAILED, self._failure
        if step.relaxed and violation > max(self._tolerance, 1e-6):
            return SolveStatus.INFEASIBLE, "its own constraints cannot be met from here"
        return SolveStatus.UNFINISHED, f"its optimality stopped improving at {error:.1e}"

    def weighting(self) -> Array:
        """Return the multiplier of each response in the Lagrangian."""
        count = len(self._block.start)
        return np.concatenate([[1.0], self._memory.multipliers[count:], -self._slopes])

    def _model(self, point: Array, rescale: bool) -> LocalModel:
        evaluator, memory = self._evaluator, self._memory
        values, jacobian = evaluator.values(point), evaluator.jacobian(point)
        if rescale:
            sizes = evaluator.rescale(point, jacobian, self._objective_size)
        else:
            sizes = memory.sizes.at(point)
        weighting = self.weighting()
        self._learn(point, jacobian, sizes, weighting)
        self._swing = evaluator.objective_swing(point, jacobian, sizes)
        size = max(self._objective_size, self._swing)
        model = LocalModel(
            self._block, self._penalty, point, values, jacobian, sizes, size, memory.kinks
        )
        # Where nothing is learned yet, a slope is taken to fade over about the variable's size.
        # This damping goes with the steps, so the last of them are Newton's. A variable that
        # cannot reach zero often enters as a power, which curves more: a guess for the first steps.
        guess = _DAMPING + 1.7 * 0.7**memory.curvature.lessons * memory.sizes.signed
        forces = np.abs(weighting) @ np.abs(model.scaled) / size
        damping = guess * min(self._stride, 1.0) * (forces + 1e-3 * forces.max() + 1e-6)
        model.curve(memory.curvature.hessian(weighting), damping, memory.multipliers)
        return model

    def _probe(self, model: LocalModel, step: Step) -> None:
        """Measure the curvature nearby, when steps have become too short to teach anything."""
        direction = step.move if step.move.any() else np.ones(len(step.move))
        for sign in (1.0, -1.0):
            point = self._moved(model, sign * _PROBE_STEP * direction / np.abs(direction).max())
            if np.abs((point - model.point) / model.sizes).max() > 0.1 * _PROBE_STEP:
                if self._try(point) is not None and self._differentiable(point):
                    jacobian = self._evaluator.jacobian(point)
                    self._learn(point, jacobian, model.sizes, self.weighting())
                return

    def _learn(self, point: Array, jacobian: Array, sizes: Array, weighting: Array) -> None:
        memory, last = self._memory, self._memory.curvature.last_point
        if last is not None:
            if (
                abs((point - last) / sizes).max() < _KINK_STEP
                and last.tobytes() in memory.jacobians
            ):
                kinks.notice(self._evaluator, last, point, self._objective_size)
            if any(kink.parts(last, point) for kink in memory.kinks):
                memory.curvature.skip()
        memory.curvature.learn(point, jacobian, sizes, weighting)

    def _moved(self, model: LocalModel, move: Array) -> Array:
        point = model.point + move * model.sizes
        return np.minimum(np.maximum(point, self._block.lower), self._block.upper)

    def _try(self, point: Array) -> Array | None:
        try:
            return self._evaluator.values(point)
        except EvaluationError as error:
            self._failure = str(error)
            return None

    def _differentiable(self, point: Array) -> bool:
        try:
            self._evaluator.jacobian(point)
        except EvaluationError as error:
            self._failure = str(error)
            return False
        return True

    def _merit(self, model: LocalModel, relaxed: bool, values: Array) -> float:
        """Return the exact penalty function, or the violation alone while that comes first."""
        if relaxed:
            return float(np.linalg.norm(model.violations(values)))
        merit = values[0] - model.values[0] + self._penalty.value(values[self._block.link_rows])
        if len(self._prices):
            merit += self._prices @ (model.violations(values) * model.constraint_sizes)
        return float(merit / model.objective_size)

    def _advance(self, model: LocalModel, step: Step, length: float) -> Array | None:
        """Return a better point along the step, or None if there is none."""
        move, relaxed = step.move, step.relaxed
        if not relaxed and len(self._prices):
            needed = 1.5 * np.abs(self._memory.multipliers[len(move) :])
            least = 1e-2 * model.objective_size / model.constraint_sizes
            self._prices = np.maximum(np.maximum(needed, least), (self._prices + needed) / 2)
        linear = model.values + model.scaled @ move
        start = self._merit(model, relaxed, model.values)
        hoped = start - self._merit(model, relaxed, linear)
        noise = 0.0 if relaxed else _NOISE + 1e-14 * abs(model.values[0]) / model.objective_size
        if relaxed and hoped <= 1e-9 * start:
            return None
        share, corrected = 1.0, False
        trial = move
        while share * length > _SMALLEST_STEP or share == 1:
            point = self._moved(model, trial)
            values = self._try(point)
            gain = -np.inf if values is None else start - self._merit(model, relaxed, values)
            if gain < 0.01 * share * hoped - noise and share * length < _SHORT_STEP:
                gain = self._gain_by_slopes(model, relaxed, point, gain)
            if gain >= 0.01 * share * hoped - noise and self._differentiable(point):
                self._stride = share * length
                if share == 1 and length > _SHORT_STEP:  # whatever failed has been left behind
                    self._failure = ""
                if share < 1:
                    self._radius = max(1.5 * share * length, 0.1 * self._radius)
                elif gain > 0.3 * hoped:
                    self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
                return point
            if values is not None and share == 1 and not corrected:
                corrected = True
                trial = self._correction(model, step, values, start - 0.1 * hoped)
                if trial is not move:
                    continue
            fit = 0.5 * share * hoped / (share * hoped - gain) if gain < 0 < hoped else 0.5
            share *= 0.3 if values is None else min(max(fit, 0.1), 0.5)
            trial = share * move
        return None

    def _gain_by_slopes(self, model: LocalModel, relaxed: bool, point: Array, gain: float) -> float:
        """Return a short step's gain by the trapezoid rule, if that is within error of `gain`.

        Near the end, differenced slopes and an inner solver's values no longer agree on whether a
        step helps. The slopes decide, since it is they that the stopping test reads.
        """
        move = (point - model.point) / model.sizes
        doubt = _SLOPE_ERROR * abs(move).max() + _VALUE_ERROR
        if relaxed or gain < -doubt or not self._differentiable(point):
            return gain
        slopes = (model.scaled + self._evaluator.jacobian(point) * model.sizes) / 2
        start = self._merit(model, relaxed, model.values)
        return start - self._merit(model, relaxed, model.values + slopes @ move)

    def _correction(self, model: LocalModel, step: Step, values: Array, goal: float) -> Array:
        """Return the step bent to follow curved constraints and links, if that promises `goal`."""
        shifted = values - model.scaled @ step.move
        second = model.minimize(self._radius, shifted)
        near = np.abs(second.move - step.move).max() < 0.7 * np.abs(step.move).max()
        expected = self._merit(model, step.relaxed, shifted + model.scaled @ second.move)
        return second.move if near and expected < goal else step.move
