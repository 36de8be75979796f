"""Forces that a variable's size hides.

Any slope looks level over a short enough move: a heater at 0 W hardly gains by its first watt.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .records import Round, Solution
from .sizes import MATTERS, UNIT
from .structure import Array, Block, Decomposition, EvaluationError
from .subproblem import Subproblem

_PROBES = 10
"""How often a faint force is followed a hundred times further, for as long as it lasts."""


class Faint(NamedTuple):
    """What a block finds of the forces that its sizes may hide."""

    found: bool
    ranges: Array
    """For each copy, how far the block's slopes in it can be taken to hold. NaN if it has none."""
    spans: Array
    """For each link, how far the block can move it within its bounds."""


@dataclass(frozen=True)
class FindFaint:
    """A task that looks for a force that is too faint for its variable's size, but lasts."""

    solution: Solution
    slopes: Array
    imbalances: Array
    """For each link, the force that the whole problem leaves on its master variable."""
    ranges: Array
    """For each link, how far its multiplier can be taken to hold."""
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
        bends = abs(subproblem.memory.curvature.hessian(weighting).diagonal())
        terms = abs(weighting) @ abs(jacobian)
        # Curvature leaks between variables as it is learned. It counts where it has stopped one.
        bends = bends * (terms < 1e-3 * bends * sizes)
        rates = (terms + np.sqrt(bends * size)) / size + 1e-200
        links = abs(jacobian[block.link_rows]) / self.ranges[:, None]
        ranges = 1 / np.maximum(rates, links.max(axis=0, initial=0.0))
        weighting[block.link_rows] += self.imbalances
        forces = weighting @ jacobian
        room = np.where(forces > 0, point - block.lower, block.upper - point)
        longest = MATTERS * np.minimum(ranges, room)
        telling = self.gain / (abs(forces) / size + 1e-200)
        faint = longest > np.maximum(30 * sizes, telling)
        if self.widen:
            first = np.minimum(longest, MATTERS * np.maximum(1e3 * sizes, UNIT))
            faint = self._follow(subproblem, weighting, faint, first, telling, longest)
        return Faint(
            bool(faint.any()),
            np.where(felt & (block.copies >= 0), ranges[block.copies], np.nan),
            abs(jacobian[block.link_rows]) @ np.minimum(block.upper - block.lower, 1e100),
        )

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
        faint: NDArray[np.bool_],
        moves: Array,
        telling: Array,
        longest: Array,
    ) -> NDArray[np.bool_]:
        """Enlarge the sizes of the variables whose forces last over a `telling` move."""
        point = self.solution.point
        forces = weighting @ subproblem.jacobian(point)
        # Curvature that was learned over short steps says nothing of moves far beyond these.
        for _ in range(_PROBES):
            if not (short := faint & (moves <= telling)).any():
                break
            try:
                there = weighting @ subproblem.slopes_at(point - np.sign(forces) * short * moves)
            except EvaluationError:
                break
            faint = faint & (~short | (there * np.sign(forces) > 0.9 * abs(forces)))
            moves = np.where(short, np.minimum(100 * moves, longest), moves)
        faint = faint & (moves > telling)
        subproblem.memory.sizes.widen(faint, moves)
        return faint


def widen(
    decomposition: Decomposition,
    run: Callable[[Mapping[int, FindFaint]], dict[int, Faint]],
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
    ranges, settled = np.full(len(least), np.inf), False
    while True:
        tasks = {
            j: FindFaint(
                record.solutions[j],
                slopes[span],
                forces[span],
                ranges[links[span]],
                size,
                gain,
                settled,
            )
            for j, span in enumerate(decomposition.spans)
        }
        found, own_ranges, spans = zip(*run(tasks).values(), strict=True)
        if settled or not any(found):
            return any(found)
        shorter = np.full(len(least), np.nan)
        np.fmin.at(shorter, links, np.concatenate(own_ranges))
        shorter = np.nan_to_num(shorter)  # a multiplier that no block feels is noise
        np.minimum.at(shorter, links, np.concatenate(spans))
        shorter = np.maximum(shorter, least)
        ranges, settled = shorter, bool((shorter >= 0.5 * ranges).all())
