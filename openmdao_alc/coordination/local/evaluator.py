"""A block's functions behind a cache and a counter."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..data.records import Cost
from ..data.structure import Array, Block, EvaluationError, Indices
from ..scaling.sizes import MATTERS, UNIT, moves_that_matter
from .memory import Memory
from .roundoff import above_roundoff

_KEPT_VALUES = 200
_KEPT_JACOBIANS = 4
_DIFFERENCE_STEP = 1e-5
_BOLD_GUESS = 100.0


class Evaluator:
    """Evaluates one block, no point twice, and measures its scales."""

    def __init__(self, block: Block, differences: bool = False) -> None:
        """With `differences`, the block's own derivatives are never asked for."""
        self.block = block
        self.differences = differences
        self.memory = Memory.blank(block)
        self.evaluations = 0
        self.gradients = 0
        self._optimizations, self._seconds = 0, 0.0

    @property
    def cost(self) -> Cost:
        """All that the block has spent in this process."""
        return Cost(self.evaluations, self.gradients, self._optimizations, self._seconds)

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

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives, all finite, or raise `EvaluationError`."""
        key = point.tobytes()
        found = self.memory.jacobians.get(key)
        if found is None:
            if self.differences:
                found = self._difference(point)
            else:
                self.gradients += 1
                found = np.array(self.block.functions.jacobian(point), float)
            if not np.isfinite(found).all():
                raise EvaluationError("a derivative is NaN or infinite")
            _keep(self.memory.jacobians, key, found, _KEPT_JACOBIANS)
        return found

    def slopes_at(self, point: Array) -> Array:
        """Return the derivatives at a new point, whose values are counted and checked first."""
        self.values(point)
        return self.jacobian(point)

    def _difference(self, point: Array) -> Array:
        """Return second-order differences that stay within the bounds."""
        block, scales = self.block, self.memory.sizes
        sizes = scales.at(point) if scales.started else np.where(point == 0, 1.0, np.abs(point))
        centre, rows, spans = self.values(point), block.computed_rows, block.upper - block.lower
        jacobian = np.zeros((len(centre), len(point)))
        steps = np.minimum(_DIFFERENCE_STEP * sizes, spans / 4)
        for index in np.flatnonzero(steps).tolist():
            jacobian[:, index] = self._column(point, centre, index, steps[index])
            jacobian[rows, index] = above_roundoff(
                jacobian[rows, index],
                centre[rows],
                steps[index],
                spans[index],
                partial(self._column, point, centre, index, rows=rows),
            )
        return jacobian

    def _column(
        self,
        point: Array,
        centre: Array,
        index: int,
        step: float,
        rows: Indices | slice = slice(None),
    ) -> Array:
        block, move = self.block, np.zeros(len(point))
        if point[index] + step > block.upper[index]:
            step = -step
        move[index] = step
        ahead = self.values(point + move)
        if block.lower[index] <= point[index] - step <= block.upper[index]:
            return (ahead - self.values(point - move))[rows] / (2 * step)
        further = self.values(point + 2 * move)
        return (4 * (ahead - centre) - (further - centre))[rows] / (2 * step)

    def rescale(self, point: Array, jacobian: Array, objective_size: float) -> Array:
        """Bring the variables' sizes up to date, and return them."""
        block, scales, shortfalls = self.block, self.memory.sizes, np.zeros(len(jacobian))
        if len(block.constraint_lower):
            shortfalls[block.constraint_rows] = block.excess(self.values(point))
        moves = moves_that_matter(jacobian, np.abs(point), shortfalls)
        if not scales.started:
            hints = _first_hints(point, moves)
            scales.start(point, _first_hints(point, self._curbed(point, jacobian, moves, hints)))
            return scales.at(point)
        # The objective is shared with other blocks, so its own size says what matters to it.
        slopes, bends = abs(jacobian[0]), np.sqrt(abs(self.memory.curvature.objective_diagonal()))
        rate = slopes / objective_size + bends / objective_size**0.5
        moves[0] = np.divide(MATTERS, rate, out=np.full(len(rate), np.inf), where=rate > 1e-200)
        # A floor from a far start would inflate that size, and so hide every other variable's
        # error. Only an objective that vanishes with all its variables needs such floors.
        rate = slopes / max(objective_size, 1e4 * UNIT) + bends / max(objective_size, UNIT) ** 0.5
        limits = MATTERS / (rate + 1e-200)
        # Likewise it would inflate a constraint's size, or a link's, and excuse any violation.
        rows = block.computed_rows[1:]
        own = np.maximum(
            np.nan_to_num(moves[rows], posinf=0.0), UNIT / (abs(jacobian[rows]) + 1e-200)
        )
        scales.follow(point, moves.min(axis=0), np.minimum(limits, own.min(axis=0, initial=np.inf)))
        return scales.at(point)

    def _curbed(self, point: Array, jacobian: Array, moves: Array, hints: Array) -> Array:
        """Return the moves that matter, with curvature allowed for where they look too long.

        A slope that happens to be near zero would make its variable's size as large as one likes.
        """
        block, magnitudes = self.block, np.where(point == 0, 1.0, np.abs(point))
        guesses = np.minimum(hints, (block.upper - block.lower) / 4)
        bold = np.isfinite(hints) & (guesses > _BOLD_GUESS * magnitudes)
        if not bold.any():
            return moves
        steps = 1e-2 * magnitudes * np.where(block.upper - point > point - block.lower, 1, -1)
        try:
            changes = np.abs(self.slopes_at(point + bold * steps) - jacobian)
        except EvaluationError:
            return moves
        slopes = np.abs(jacobian)
        curved = bold & np.isfinite(moves) & (changes > 1e-3 * slopes)
        runs = (2 * np.abs(steps) * slopes)[curved] / changes[curved]
        moves = moves.copy()
        moves[curved] = np.minimum(moves[curved], np.sqrt(moves[curved] * runs))
        # A slope that changes faster than a cubic's, as in a KS function, says nothing of far away.
        return np.where(bold & (changes > 0.025 * slopes), np.minimum(moves, magnitudes), moves)

    def objective_swing(self, point: Array, jacobian: Array, sizes: Array) -> float:
        """Return the size of the objective: how far it moves, which no offset changes."""
        memory, slopes = self.memory, abs(jacobian[0])
        sizes = memory.sizes.borne_out(sizes)
        # Floors follow this size, so many variables at zero must not add theirs up in it.
        swing = float(max(slopes @ np.minimum(sizes, abs(point)), (slopes * sizes).max()))
        swing += MATTERS * memory.curvature.objective_bend(point, sizes)
        memory.largest_swing = max(memory.largest_swing, swing)
        if swing < 1e-4 * memory.largest_swing:
            seen = self._seen_nearby(point, sizes)
            if seen > UNIT:  # a floor may reach back to a far start
                seen = self._seen_nearby(point, np.minimum(sizes, abs(point)))
            return max(swing, seen)
        return swing

    def _seen_nearby(self, point: Array, sizes: Array) -> float:
        """Return how far the objective has been seen to differ within a third of `sizes`.

        At a flat minimum, such as a fourth power's, both slope and curvature vanish.
        """
        known = {key: v[0] for key, v in self.memory.values.items() if not isinstance(v, str)}
        points = np.frombuffer(b"".join(known)).reshape(len(known), len(point))
        near = np.fromiter(known.values(), float)[(3 * abs(points - point) <= sizes).all(axis=1)]
        return float(np.ptp(near)) if len(near) else 0.0

    def link_floors(self, jacobian: Array, sizes: Array) -> Array:
        """Return the size that each link would have at zero, or 0 if nothing moves it."""
        block = self.block
        floors = MATTERS * (np.abs(jacobian[block.link_rows]) @ sizes)
        copied = block.copies >= 0
        floors[copied] = self.memory.sizes.floors[block.copies[copied]]
        return floors


def _first_hints(point: Array, moves: Array) -> Array:
    """Return each variable's shortest move that matters, or the median one if it is at zero."""
    hints = moves.min(axis=0)
    for index in np.flatnonzero((point == 0) & np.isfinite(hints)):
        hints[index] = np.median(moves[np.isfinite(moves[:, index]), index])
    return hints


def _keep(cache: dict[bytes, Any], key: bytes, item: Any, limit: int) -> None:
    cache[key] = item
    if len(cache) > limit:
        del cache[next(iter(cache))]
