"""The augmented Lagrangian penalty on one block's links."""

from __future__ import annotations

from dataclasses import dataclass

from .structure import Array


@dataclass(frozen=True)
class Penalty:
    """phi(c) = v.c + |w * c|^2, with c = targets - responses: the penalty of equation (7)."""

    targets: Array
    multipliers: Array
    weights: Array

    def part(self, links: slice) -> Penalty:
        """Return the penalty on some of the links."""
        return Penalty(self.targets[links], self.multipliers[links], self.weights[links])

    def value(self, responses: Array) -> float:
        """Return phi."""
        gap = self.targets - responses
        return float(gap @ (self.multipliers + self.weights**2 * gap))

    def slopes(self, responses: Array) -> Array:
        """Return d(phi)/dc = v + 2 w * w * c, which is also the next multiplier estimate."""
        return self.multipliers + 2 * self.weights**2 * (self.targets - responses)
