"""A last check that a block's derivatives are those of its values.

The stopping test rests on derivatives. A component that declares too few of them would make any
point look optimal, so each block is differenced along one direction before success is claimed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .structure import Array, EvaluationError
from .subproblem import Subproblem

_STEP = 1e-4
_ALLOWED = 0.02
"""The share of a response's change by which its derivatives may be off."""
_NEARBY = 5e-3


@dataclass(frozen=True)
class Audit:
    """A task that returns the rows of the responses whose derivatives are wrong at `point`."""

    point: Array
    least_changes: Array
    """For each response, a scaled slope that is too small to count."""

    def __call__(self, subproblem: Subproblem) -> list[int]:
        block, point = subproblem.block, self.point
        if subproblem.differences:
            return []
        sizes = subproblem.memory.sizes.at(point)
        draws = np.random.default_rng(0).uniform(-1.0, 1.0, len(point))
        direction = sizes * (draws + 0.5 * np.sign(draws)) / 1.5
        ahead = point + 10 * _STEP * direction
        direction[(ahead < block.lower) | (ahead > block.upper)] *= -1
        try:
            jacobian = subproblem.jacobian(point)
            # An inner solver's noise fades over a longer step, and a wrong derivative does not.
            near = self._misses(subproblem, jacobian, direction, _STEP)
            if not near.any():
                return []
            far = self._misses(subproblem, jacobian, direction, 10 * _STEP)
        except EvaluationError:
            return []
        return [int(row) for row in np.flatnonzero((near * far > 0) & (abs(far) > 0.4 * abs(near)))]

    def _misses(
        self, subproblem: Subproblem, jacobian: Array, direction: Array, length: float
    ) -> Array:
        """Return by how much each measured slope lies outside what the derivatives allow."""
        block, values = subproblem.block, subproblem.values(self.point)
        moved = np.clip(self.point + length * direction, block.lower, block.upper)
        move = (moved - self.point) / length
        measured = (subproblem.values(moved) - values) / length
        here = jacobian @ move
        margin = _ALLOWED * (np.abs(jacobian) @ np.abs(move)) + self.least_changes
        margin += 1e-14 * np.abs(values) / length
        if (np.abs(measured - here) <= margin).all():
            return np.zeros(len(values))
        # Curvature and kinks put the measured slope between the slopes at the two ends.
        there = subproblem.jacobian(moved) @ move
        # A differenced derivative is the true one of a point nearby.
        margin += _NEARBY * np.abs(there - here) / length
        low, high = np.minimum(here, there) - margin, np.maximum(here, there) + margin
        return measured - np.clip(measured, low, high)
