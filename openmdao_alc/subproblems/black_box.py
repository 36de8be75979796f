"""A subproblem under a driver that uses no gradients, whose values may have few digits."""

from __future__ import annotations

import numpy as np

from ..adapter.partials import Differencing
from ..coordination.data.matrices import Entries
from ..coordination.data.structure import Array, Block
from ..coordination.local.subproblem import Optimizer, Subproblem, Watch
from ..evaluation.differences import Differences
from ..evaluation.noise import Findings, line_through, measure

_SIGMAS = 3.0
"""A saving of fewer standard deviations may be noise."""


class BlackBox(Subproblem):
    """It knows its noise. With `differences`, the coordination's derivatives suit that too."""

    def __init__(
        self,
        block: Block,
        optimizer: Optimizer | None = None,
        watch: Watch | None = None,
        differences: bool = False,
    ) -> None:
        super().__init__(block, optimizer, watch)
        self.differences = differences

    def learn(self, point: Array, weighting: Array) -> Entries:
        """Learn from the Jacobian at `point`. Declared steps leave the noise to be measured."""
        if not self.differences and "noise" not in self.memory.extras:
            bounds, base = (self.block.lower, self.block.upper), self.values(point)
            along = line_through(point, self.sizes_at(point), *bounds, self.values, base)[1]
            self.memory.extras["noise"] = Findings(measure(along, base))
        return super().learn(point, weighting)

    @property
    def resolution(self) -> float:
        """Under a scaled curvature of about one, a distance d from the optimum costs d^2."""
        noise = self._findings.noise
        return float(np.sqrt(_SIGMAS * noise.share())) if noise else 0.0

    @property
    def _findings(self) -> Findings:
        return self.memory.extras.get("noise", Findings())

    def _differentiate(self, point: Array) -> Entries:
        if self.differences:
            return Entries.of(self._difference(point))
        return super()._differentiate(point)

    def _difference(self, point: Array) -> Array:
        block = self.block
        rows, columns = block.computed_rows, np.flatnonzero(block.lower < block.upper)
        differences = Differences(
            lambda there: self.values(there)[rows],
            *(rows, columns, Differencing(form="central"), (block.lower, block.upper)),
        )
        base = self.values(point)[rows]
        self.memory.extras["noise"] = differences.linearize_with_care(point, base, self._findings)
        jacobian, copied = np.zeros((block.height, len(point))), np.flatnonzero(block.copies >= 0)
        jacobian[np.ix_(rows, columns)] = differences.triplets()[1].reshape(len(rows), -1)
        jacobian[block.link_rows.start + copied, block.copies[copied]] = 1.0
        return jacobian
