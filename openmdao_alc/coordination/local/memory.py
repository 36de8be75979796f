"""What a subproblem keeps from one round to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..data.matrices import Entries
from ..data.structure import Array, Block
from .curvature import Curvature


class Kink(NamedTuple):
    """A plane through `point`, across which the slopes of response `row` jump by `normal`."""

    point: Array
    normal: Array
    row: int
    margin: float
    """A step stops this scaled distance short, so that it is clear whose slopes hold there."""

    def parts(self, first: Array, second: Array) -> bool:
        """Tell whether the plane lies between two points."""
        sides = [self.normal @ (end - self.point) for end in (first, second)]
        return bool(sides[0] * sides[1] < 0)


@dataclass
class Memory:
    """Plain data, so that it can follow its block to another process."""

    curvature: Curvature
    multipliers: Array
    """For each variable's bounds and then each local constraint: positive at an upper limit."""
    sizes: Array | None = None
    """Those of its variables, as the coordination last gave them."""
    kinks: list[Kink] = field(default_factory=list)
    takes_smears: bool = True
    """Whether a bend too sharp to follow may count as a kink."""
    false_alarms: int = 0
    """How many searches for a kink in a row have found none."""
    values: dict[bytes, Array | str] = field(default_factory=dict)
    """Responses by point, or why there are none."""
    jacobians: dict[bytes, Entries] = field(default_factory=dict)
    differenced: tuple[int, ...] = ()
    """The variables by which its own derivatives have proved wrong."""
    extras: dict[str, Any] = field(default_factory=dict)
    """Whatever a method's own tasks want to find again."""

    @classmethod
    def blank(cls, block: Block) -> Memory:
        """Return the memory of a block that has not been evaluated."""
        count = len(block.start)
        return cls(Curvature(block.height, count), np.zeros(count + len(block.constraint_lower)))
