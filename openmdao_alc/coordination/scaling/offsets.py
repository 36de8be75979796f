"""Links that are mostly a constant, as an absolute pressure or a reliability near one is.

Their magnitude is far more than the design can move them, and would be a poor size.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..data.structure import Array, Decomposition
from ..local.subproblem import Subproblem

_HEADROOM = 30.0
"""A link is sized at no more than this many times its sway."""
_LEAST_SHARE = 1e-5
"""Nor at less than this share of its magnitude, or its gap would be lost in a solver's noise."""
_NOISE = 1e-10
_PASSES = 30


@dataclass(frozen=True)
class Sway:
    """A task that returns how far each link moves when the design variables move by their sizes."""

    point: Array
    couplings: Array
    """For each link that is the copy of a coupling, that coupling's sway. Else infinity."""

    def __call__(self, subproblem: Subproblem) -> Array:
        block, moves = subproblem.block, subproblem.memory.sizes.at(self.point)
        given = (block.copies >= 0) & np.isfinite(self.couplings)
        moves[block.copies[given]] = self.couplings[given]
        return abs(subproblem.jacobian(self.point)[block.link_rows]) @ moves


class Offsets:
    """The ceilings on the sizes of the master's variables."""

    def __init__(
        self, decomposition: Decomposition, run: Callable[[Mapping[int, Sway]], dict[int, Array]]
    ) -> None:
        self._decomposition, self._run = decomposition, run
        made = decomposition.gather(decomposition.computed.astype(float)) > 0
        self._sways = np.where(made, 0.0, np.inf)
        """The most so far, since a link's slopes vanish where it is least."""
        self.ceilings = np.full(len(made), np.inf)

    def update(self, points: Sequence[Array], responses: Array) -> bool:
        """Measure the links at these points, and tell whether the ceilings have changed."""
        decomposition = self._decomposition
        links, computed = decomposition.links, decomposition.computed
        magnitudes = np.zeros(len(self._sways))
        np.maximum.at(magnitudes, links, abs(responses))
        # Each pass carries the sways one subproblem further downstream.
        growing = _HEADROOM * self._sways < magnitudes
        for _ in range(_PASSES):
            if not growing.any():
                break
            tasks = {
                index: Sway(points[index], self._sways[links[span]])
                for index, span in enumerate(decomposition.spans)
            }
            found, before = np.concatenate(list(self._run(tasks).values())), self._sways.copy()
            np.maximum.at(self._sways, links[computed], found[computed])
            if not (self._sways > 1.1 * before).any():
                growing[:] = False
            growing &= _HEADROOM * self._sways < magnitudes
        ceilings = np.maximum(_HEADROOM * self._sways, _LEAST_SHARE * magnitudes)
        offset = (ceilings < magnitudes / 3) & (self._sways > _NOISE * magnitudes) & ~growing
        ceilings[~offset] = np.inf
        if np.allclose(ceilings, self.ceilings, rtol=0.3, atol=0.0):
            return False
        self.ceilings = ceilings
        return True
