"""A block's functions behind a cache and a counter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.matrices import Entries
from ..data.records import Cost
from ..data.structure import Array, Block, EvaluationError
from .memory import Memory

DIFFERENCE_STEP = 1e-6
"""In a variable's sizes: long enough for the noise of a well-converged solver."""
_KEPT_VALUES = 200
_KEPT_JACOBIANS = 6


class Evaluator:
    """Evaluates one block, no point twice."""

    differences = False
    """Whether the derivatives come from its values, so that the block's own are never asked for."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.memory = Memory.blank(block)
        self.evaluations = 0
        self.gradients = 0
        self._optimizations, self._seconds = 0, 0.0

    @property
    def cost(self) -> Cost:
        """All that the block has spent in this process."""
        reruns = getattr(self.block.functions, "reruns", 0)
        return Cost(self.evaluations + reruns, self.gradients, self._optimizations, self._seconds)

    def charge(self, optimizations: int = 0, seconds: float = 0.0) -> None:
        """Add to the cost."""
        self._optimizations += optimizations
        self._seconds += seconds

    def export_memory(self) -> Memory:
        """Return what another process needs to go on exactly as this one would."""
        return self.memory

    def import_memory(self, memory: Memory) -> None:
        """Go on from another process's memory of the same block."""
        self.memory = memory

    def values(self, point: Array) -> Array:
        """Return the responses, all finite, or raise `EvaluationError`."""
        key = point.tobytes()
        found = self.memory.values.get(key)
        if found is None:
            self.evaluations += 1
            try:
                found = np.array(self.block.functions.values(point), float)
                if not np.isfinite(found).all():
                    found = "a response is NaN or infinite"
            except EvaluationError as error:
                found = str(error)
            _keep(self.memory.values, key, found, _KEPT_VALUES)
            if not isinstance(found, str):
                self._evaluated(point, found)
        if isinstance(found, str):
            raise EvaluationError(found)
        return found

    def _evaluated(self, point: Array, values: Array) -> None:
        """Hear of a new evaluation."""

    def derivatives(self, point: Array) -> Entries:
        """Return the derivatives, all finite, or raise `EvaluationError`."""
        key = point.tobytes()
        found = self.memory.jacobians.pop(key, None)
        if found is None:
            self.values(point)
            found = self._differentiate(point)
            if not np.isfinite(found.values).all():
                raise EvaluationError("a derivative is NaN or infinite")
        _keep(self.memory.jacobians, key, found, _KEPT_JACOBIANS)
        return found

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives as an array."""
        return self.derivatives(point).dense(self.block.height, len(point))

    def accept(self, point: Array) -> None:
        """Let the block's solvers start from their states at `point`, and from no trial's."""
        if accept := getattr(self.block.functions, "accept", None):
            accept(point)

    def drop_colorings(self) -> bool:
        """Have the block assume no sparsity that was only sampled. Tell whether it did so far."""
        dropped = getattr(self.block.functions, "drop_colorings", lambda: False)()
        if dropped:
            self.memory.jacobians.clear()
        return bool(dropped)

    def sizes_at(self, point: Array) -> Array:
        """Return the sizes that the block was given, but none below its variable's magnitude."""
        block, given = self.block, self.memory.sizes
        if given is None:
            return np.where(point == 0, 1.0, np.abs(point))
        return np.maximum(given, np.minimum(np.abs(point), block.upper - block.lower))

    def learn(self, point: Array, weighting: Array) -> Entries:
        """Return the Jacobian, and learn from the step to `point` unless that crossed a kink."""
        curvature, jacobian = self.memory.curvature, self.derivatives(point)
        last = curvature.last_point
        if last is not None and any(kink.parts(last, point) for kink in self.memory.kinks):
            curvature.skip()
        curvature.learn(point, jacobian, self.sizes_at(point), weighting)
        return jacobian

    def _differentiate(self, point: Array) -> Entries:
        functions = self.block.functions
        self.gradients += 1
        jacobian = Entries.of(getattr(functions, "sparse_jacobian", functions.jacobian)(point))
        if not (wrong := self.memory.differenced):
            return jacobian
        found = Entries.of(self.differences_by(wrong, point))
        found = found._replace(columns=np.take(wrong, found.columns))
        return Entries.joined([jacobian.where(~np.isin(jacobian.columns, wrong)), found])

    def differences_by(self, columns: Sequence[int], point: Array) -> Array:
        """Return these columns of the Jacobian by one-sided differences, within the bounds."""
        block, values = self.block, self.values(point)
        steps = DIFFERENCE_STEP * np.minimum(self.sizes_at(point), block.upper - block.lower)
        steps[point + steps > block.upper] *= -1
        slopes = np.zeros((block.height, len(columns)))
        for at, column in enumerate(columns):
            moved = point.copy()
            moved[column] += steps[column]
            if step := moved[column] - point[column]:
                slopes[:, at] = (self.values(moved) - values) / step
        return slopes


def _keep(cache: dict[bytes, Any], key: bytes, item: Any, limit: int) -> None:
    cache[key] = item
    if len(cache) > limit:
        del cache[next(iter(cache))]
