"""Forces that a variable's size hides.

Any slope looks level over a short enough move: a heater at 0 W hardly gains by its first watt.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..data.records import Round, Solution
from ..data.structure import Array, Block, Decomposition, EvaluationError
from ..local.subproblem import Subproblem
from ..local.tasks import Task
from .sizes import MATTERS, UNIT

_PROBES = 10
"""How often a faint force is followed a hundred times further, for as long as it lasts."""


class Faint(NamedTuple):
    """What a block finds of the forces that its sizes may hide."""

    found: bool
    ranges: Array
    """For each copy, how far the block's slopes in it can be taken to hold. NaN if it has none."""
    spans: Array
    """For each link, how far the block can move it within its bounds."""
    floors: Array
    """For each link, the size that it needs now that a variable of it is enlarged, or else 0."""


@dataclass(frozen=True)
class FindFaint:
    """A task that looks for a force that is too faint for its variable's size, but lasts."""

    solution: Solution
    slopes: Array
    imbalances: Array
    """For each link, the force that the whole problem leaves on its master variable."""
    ranges: Array
    """For each link, how far its multiplier can be taken to hold."""
    link_sizes: Array
    """For each link, its master variable's size, or infinity if that is a coupling."""
    objective_size: float
    gain: float
    """The share of that size that a force has to be worth."""
    widen: bool = False
    """Whether to follow such forces, and enlarge the sizes of those that do last."""

    def __call__(self, subproblem: Subproblem) -> Faint:
        block, point, size = subproblem.block, self.solution.point, self.objective_size
        jacobian, sizes = subproblem.jacobian(point), subproblem.memory.sizes.at(point)
        weighting = np.concatenate([[1.0], -self._prices(block), -self.slopes])
        computed = block.computed_rows
        felt = (abs(weighting[computed]) @ abs(jacobian[computed]) > 0)[block.copies]
        terms = abs(weighting) @ abs(jacobian)
        bends = self._bends(subproblem, weighting, terms, sizes)
        rates = (terms + np.sqrt(bends * size)) / size + 1e-200
        links = abs(jacobian[block.link_rows]) / self.ranges[:, None]
        ranges = 1 / np.maximum(rates, links.max(axis=0, initial=0.0))
        weighting[block.link_rows] += self.imbalances
        # What is unbalanced on a copy may be another holder's noise, so only its own slopes count.
        support = abs(weighting[computed]) @ abs(jacobian[computed])
        forces = np.clip(weighting @ jacobian, -support, support)
        room = np.where(forces > 0, point - block.lower, block.upper - point)
        longest = MATTERS * np.minimum(ranges, room)
        telling = self.gain / (abs(forces) / size + 1e-200)
        # The master judges a force on a copy. One on a coupling is for its producer to follow.
        sizes[block.copies[block.copies >= 0]] = self.link_sizes[block.copies >= 0]
        faint, floors = longest > np.maximum(3 * sizes, telling), np.zeros(len(block.links))
        if self.widen:
            first = np.minimum(longest, MATTERS * np.maximum(1e3 * sizes, UNIT))
            faint = self._follow(subproblem, weighting, forces, faint, first, telling, longest)
            floors = abs(jacobian[block.link_rows]) @ (faint * subproblem.memory.sizes.floors)
        return Faint(
            bool(faint.any()),
            np.where(felt & (block.copies >= 0), ranges[block.copies], np.nan),
            abs(jacobian[block.link_rows]) @ np.minimum(block.upper - block.lower, 1e100),
            floors * np.where(block.copies < 0, MATTERS, 1.0),
        )

    def _bends(self, subproblem: Subproblem, weighting: Array, terms: Array, sizes: Array) -> Array:
        """Return the curvature in each variable that it has brought to rest, and else zero.

        Curvature leaks between variables as it is learned, so a short step has to confirm it.
        """
        block, point = subproblem.block, self.solution.point
        bends = abs(subproblem.memory.curvature.hessian(weighting).diagonal())
        bends *= terms < 1e-3 * bends * sizes
        doubted = (bends > 0) & (terms > 0) & (block.lower < block.upper)
        if not doubted.any():
            return bends
        steps = 1e-2 * sizes * doubted * np.where(block.upper - point > point - block.lower, 1, -1)
        try:
            change = subproblem.slopes_at(point + steps) - subproblem.jacobian(point)
        except EvaluationError:
            return bends
        return bends * (~doubted | (abs(weighting @ change) > terms))

    def _prices(self, block: Block) -> Array:
        """Return the constraints' multipliers, without what rounding leaves on the slack ones."""
        held = self.solution.values[block.constraint_rows]
        slack = np.minimum(held - block.constraint_lower, block.constraint_upper - held)
        return self.solution.constraint_multipliers * (
            slack < 1e-2 * self.solution.constraint_sizes
        )

    def _follow(
        self,
        subproblem: Subproblem,
        weighting: Array,
        forces: Array,
        faint: NDArray[np.bool_],
        moves: Array,
        telling: Array,
        longest: Array,
    ) -> NDArray[np.bool_]:
        """Enlarge the sizes of the variables whose forces last over a `telling` move."""
        point, going = self.solution.point, faint
        here = weighting @ subproblem.jacobian(point)
        # Curvature that was learned over short steps says nothing of moves far beyond these.
        for _ in range(_PROBES):
            if not going.any():
                break
            try:
                there = weighting @ subproblem.slopes_at(point - np.sign(forces) * going * moves)
            except EvaluationError:
                break
            faint = faint & ~(going & ((here - there) * np.sign(forces) > 0.1 * abs(forces)))
            going = faint & (moves <= telling)
            moves = np.where(going, np.minimum(100 * moves, longest), moves)
        faint = faint & (moves > telling)
        subproblem.memory.sizes.widen(faint, moves)
        return faint


@dataclass(frozen=True)
class _WidenCopies:
    floors: Array
    """For each link."""

    def __call__(self, subproblem: Subproblem) -> None:
        copies, floors = subproblem.block.copies, np.zeros(len(subproblem.block.start))
        floors[copies[copies >= 0]] = self.floors[copies >= 0]
        subproblem.memory.sizes.widen(floors > subproblem.memory.sizes.floors, floors)


def widen(
    decomposition: Decomposition,
    run: Callable[[Mapping[int, Task[Any]]], dict[int, Any]],
    record: Round,
    slopes: Array,
    reaches: Array,
    gain: float,
) -> bool:
    """Enlarge the sizes that hide a force worth `gain`, and tell whether there were any.

    A link's multiplier holds only as far as the slopes of the blocks downstream do. Each pass
    carries that range one block further upstream.
    """
    links, size = decomposition.links, record.objective_size
    forces = decomposition.imbalances(slopes, record.prices)[links]
    least = np.maximum(reaches, abs(record.design))
    made = decomposition.gather(decomposition.computed.astype(float)) > 0
    link_sizes = np.where(made, np.inf, record.sizes)[links]
    ranges, settled = np.full(len(least), np.inf), False
    while True:
        tasks = {
            j: FindFaint(
                record.solutions[j],
                slopes[span],
                forces[span],
                ranges[links[span]],
                link_sizes[span],
                size,
                gain,
                settled,
            )
            for j, span in enumerate(decomposition.spans)
        }
        found, own_ranges, spans, own_floors = zip(*run(tasks).values(), strict=True)
        if not any(found):
            return False
        if settled:
            floors = np.zeros(len(least))
            np.maximum.at(floors, links, np.concatenate(own_floors))
            run({j: _WidenCopies(floors[links[s]]) for j, s in enumerate(decomposition.spans)})
            return True
        shorter = np.full(len(least), np.nan)
        np.fmin.at(shorter, links, np.concatenate(own_ranges))
        shorter = np.nan_to_num(shorter)  # a multiplier that no block feels is noise
        np.minimum.at(shorter, links, np.concatenate(spans))
        shorter = np.maximum(shorter, least)
        ranges, settled = shorter, bool((shorter >= 0.5 * ranges).all())
