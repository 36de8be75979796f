"""The stage of the chain rule for implicit components and loops that have a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from operator import is_

import numpy as np

from ..adapter.partials import Partials
from ..coordination.data.structure import Array
from .chain import Derivatives, Layout, Mask, Pattern, in_use
from .factors import Factors
from .sparse_rows import SparseRows

BACKWARD_ERROR = 1e-12
"""The residual, as a share of its terms, at which a component's own solver has done its work."""
REFINEMENTS = 4
"""This many solves make up for a solver that gives three digits. A worse one is not used."""


class Coupled:
    """The residuals' derivatives, factored, or left to the solver of a `solving` component."""

    def __init__(
        self,
        parts: Sequence[Derivatives],
        unknown: Mask,
        varies: Mask,
        name: str,
        solving: Partials | None = None,
    ) -> None:
        self._parts, self._varies, self.solving = parts, varies, solving
        rows = np.concatenate([part.rows for part in parts])
        self.rows, self.columns = rows[unknown[rows]], rows[:0]
        self._identity = np.concatenate([rows[:0], *(p.rows for p in parts if not p.implicit)])
        self._patterns: Sequence[Pattern] = ()
        self.name, self._factors = name, Factors(name)
        self._is_factored = False

    def update(self) -> None:
        patterns, values = zip(*(part.triplets() for part in self._parts), strict=True)
        if not (self._patterns and all(map(is_, patterns, self._patterns))):
            self._lay_out(patterns)
        numbers = np.concatenate([*values, np.ones(len(self._identity))])
        self._matrix, self._square = self._outer.fill(numbers), self._inner.fill(numbers)
        self._is_factored = False
        if self.solving is None and len(self.rows):
            self._factored()

    def _lay_out(self, patterns: Sequence[Pattern]) -> None:
        identity = self._identity, self._identity, np.full(len(self._identity), -1.0)
        rows, columns, factors = map(np.concatenate, zip(*patterns, identity, strict=True))
        pattern, inside = (rows, columns, factors), np.zeros(len(self._varies), bool)
        inside[self.rows] = True
        self.columns = in_use(pattern, inside, self._varies & ~inside)[1]
        self._outer = Layout(pattern, self.rows, self.columns, len(inside))
        self._inner = Layout(pattern, self.rows, self.rows, len(inside))
        self._patterns = patterns

    def _factored(self) -> Factors:
        if not self._is_factored:
            self._factors.update(self._square)
            self._is_factored = True
        return self._factors

    def solve(self, known: Array, transposed: bool = False) -> Array:
        """Return the change in the unknowns that changes the residuals by `known`."""
        if not known.any():
            return known
        if self.solving is not None and not self._is_factored:
            try:
                found = self._solve_by_component(self.solving, known, transposed)
            except MemoryError:
                raise
            except Exception:  # it may have been written for the other mode only
                found = None
            if found is not None:
                return found
        return self._factored().solve(known, transposed)

    def _solve_by_component(self, part: Partials, known: Array, transposed: bool) -> Array | None:
        """Use the component's solver with iterative refinement, if the matrix bears it out."""
        square = self._square.T if transposed else self._square
        magnitudes, found = abs(square.copy()), np.zeros_like(known)
        for given, solution in zip(np.atleast_2d(known.T), np.atleast_2d(found.T), strict=True):
            residuals, solves = given, 0
            allowed = 0.0
            while not np.abs(residuals).max() <= allowed:
                if (solves := solves + 1) > REFINEMENTS:
                    return None
                solution += part.solve(residuals, "rev" if transposed else "fwd")
                residuals = given - square @ solution
                allowed = BACKWARD_ERROR * np.max(magnitudes @ np.abs(solution))
        return found

    def forward(self, work: Array) -> None:
        work[self.rows] = -self.solve(self._matrix @ work[self.columns])

    def forward_sparse(self, work: SparseRows) -> None:
        """Do as `forward` does, on sparse rows."""
        if len(self.rows):
            known = work.product(self._matrix, self.columns)
            work.put(self.rows, -self._factored().solve_sparse(known, work.capacity))

    def reverse(self, work: Array) -> None:
        work[self.columns] -= self._matrix.T @ self.solve(work[self.rows], transposed=True)
