"""The stage of the chain rule for a component that has no matrix."""

from __future__ import annotations

import numpy as np

from ..adapter.partials import Partials, has_linear_solver
from ..coordination.data.structure import Array

TOLERANCE = 1e-11
"""The relative residual at which linear equations count as solved."""


class Products:
    """A component's own products and solves, a direction at a time.

    Where its solver is not exact, or it has none, a pass only corrects the states that it is given.
    It then reads its own slots, and belongs in an `Iterated`.
    """

    def __init__(self, part: Partials, mode: str, trusted: bool) -> None:
        """A solver that is `trusted` is taken to be exact, and any other is tested in `mode`."""
        self._part, self._mode, self._trusted = part, mode, trusted
        self._solves = trusted or has_linear_solver(part.unit.system)
        self.rows, self.columns = part.rows, part.unit.sources

    def update(self) -> None:
        self._exact = self._trusted or (self._solves and self._undoes_a_product())
        sources = self._part.unit.sources
        self.columns = sources if self._exact else np.concatenate([sources, self.rows])

    def _undoes_a_product(self) -> bool:
        """A product is a right-hand side that can be met, even where clamped rows are zero."""
        part = self._part

        def product(states: Array) -> Array:
            if self._mode == "fwd":
                return part.push(0.0, states)
            return part.pull(states)[-len(states) :]

        known = product(np.random.default_rng(0).uniform(-1.0, 1.0, len(self.rows)))
        error = product(part.solve(known, self._mode)) - known
        return bool(np.linalg.norm(error) <= TOLERANCE * np.linalg.norm(known))

    def solve(self, known: Array, mode: str = "fwd") -> Array:
        """Return what the component's solver gives, or `known` itself if it has none."""
        return self._part.solve(known, mode) if self._solves else known

    def forward(self, work: Array) -> None:
        part, unit = self._part, self._part.unit
        for direction in work.T:
            inputs = direction[unit.sources] * unit.factor
            states = 0.0 if self._exact else direction[self.rows]
            if inputs.any() or np.any(states):
                states = states - self.solve(part.push(inputs, states), "fwd")
            direction[self.rows] = states

    def reverse(self, work: Array) -> None:
        part, unit = self._part, self._part.unit
        for direction in work.T:
            if (seeds := direction[self.rows]).any():
                inputs, states = np.split(part.pull(self.solve(seeds, "rev")), [len(unit.sources)])
                np.subtract.at(direction, unit.sources, inputs * unit.factor)
                if not self._exact:
                    direction[self.rows] += seeds - states
