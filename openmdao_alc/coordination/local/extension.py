"""A subproblem of another form than equation (7), over the same cached and counted functions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.penalty import Penalty
from ..data.structure import Array, Block
from .subproblem import Report, Subproblem


@dataclass(frozen=True)
class Extension:
    """A block with extra variables e, whose responses are ``mix @ [block's responses, e]``.

    Its variables are the block's and then e. Its first links are the block's links.
    """

    mix: Array
    lower: Array
    """With `upper`, the bounds of e."""
    upper: Array
    constraint_lower: Array
    constraint_upper: Array
    sizes: Array | float = 1.0
    """Those of e."""

    def optimize(
        self,
        parent: Subproblem,
        penalty: Penalty,
        start: Array,
        tolerance: float,
        objective_size: float,
        fixed: np.ndarray | None = None,
    ) -> Report:
        """Optimize it, holding the `fixed` variables. The caller charges the optimization."""
        block = self._block(parent, start)
        subproblem = Subproblem(block)
        mix, memory = parent.memory.extras.get("extension", (None, None))
        if mix is not None and np.array_equal(mix, self.mix):
            subproblem.import_memory(memory)
        sizes = parent.sizes_at(start[: len(parent.block.start)])
        subproblem.memory.sizes = np.append(sizes, np.broadcast_to(self.sizes, len(self.lower)))
        noise = parent.memory.curvature.noise[:-1]
        subproblem.memory.curvature.noise[:-1] = np.abs(self.mix[:, : len(noise)]) @ noise
        if fixed is not None:
            lower, upper = block.lower.copy(), block.upper.copy()
            lower[fixed] = upper[fixed] = start[fixed]
            subproblem.block = replace(block, lower=lower, upper=upper)
        if (watch := parent.watch) is not None:
            own = slice(len(parent.block.links))
            shown = Penalty(penalty.targets[own], penalty.multipliers[own], penalty.weights[own])

            def tell(_round: int, point: Array, _values: Array, _penalty: Penalty) -> None:
                point = point[: len(parent.block.start)]
                watch(parent.round, point, parent.values(point), shown)

            subproblem.watch = tell
        tolerance = max(tolerance, parent.resolution)
        report = subproblem.optimize(penalty, start, tolerance, objective_size)
        parent.memory.extras["extension"] = self.mix, subproblem.export_memory()
        return report

    def _block(self, parent: Subproblem, start: Array) -> Block:
        block = parent.block
        links = len(self.mix) - 1 - len(self.constraint_lower)
        return replace(
            block,
            functions=_Mixed(parent, self.mix),
            start=start,
            lower=np.concatenate([block.lower, self.lower]),
            upper=np.concatenate([block.upper, self.upper]),
            constraint_lower=self.constraint_lower,
            constraint_upper=self.constraint_upper,
            links=np.arange(links),
            copies=np.concatenate([block.copies, np.full(links - len(block.copies), -1)]),
        )


class _Mixed:
    def __init__(self, parent: Subproblem, mix: Array) -> None:
        self._parent, self._mix, self._count = parent, mix, len(parent.block.start)

    def values(self, point: Array) -> Array:
        own = self._parent.values(point[: self._count])
        return self._mix @ np.concatenate([own, point[self._count :]])

    def accept(self, point: Array) -> None:
        self._parent.accept(point[: self._count])

    def jacobian(self, point: Array) -> Array:
        own = self._parent.jacobian(point[: self._count])
        return np.hstack([self._mix[:, : len(own)] @ own, self._mix[:, len(own) :]])
