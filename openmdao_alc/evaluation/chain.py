"""The chain rule over components, for many directions at once.

Each stage works on an array with a row for every slot and a column for every direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ..adapter.partials import Partials
from ..coordination.data.structure import Array, EvaluationError, Indices

Pattern = tuple[Indices, Indices, Array]
Mask = NDArray[np.bool_]

DENSE = 2000
"""Matrices with fewer entries than this are faster dense, however few of them are nonzero."""


class Derivatives(Protocol):
    """The derivatives of some slots' results, or of their residuals if `implicit`."""

    rows: Indices
    implicit: bool

    def triplets(self) -> tuple[Pattern, Array]:
        """Return rows, columns and factors, and the values that the factors multiply."""


class Stage(Protocol):
    """One step of the chain rule."""

    def update(self) -> None:
        """Take up the derivatives of the present point."""

    def forward(self, work: Array) -> None:
        """Compute the changes in this stage's slots from those in the slots that it reads."""

    def reverse(self, work: Array) -> None:
        """Pass the sensitivities to this stage's slots on to the slots that it reads."""


class _Matrix:
    """Triplets as a matrix between the given rows and the columns in use. Others are dropped."""

    def __init__(self, pattern: Pattern, rows: Mask, columns: Mask) -> None:
        self.pattern = pattern
        kept = np.flatnonzero(rows[pattern[0]] & columns[pattern[1]])
        self._kept = kept = kept[np.argsort(pattern[0][kept], kind="stable")]
        self._factors = pattern[2][kept]
        self.rows, at_row = np.unique(pattern[0][kept], return_inverse=True)
        self.columns, at_column = np.unique(pattern[1][kept], return_inverse=True)
        self._shape = shape = len(self.rows), len(self.columns)
        self._sparse = None
        if shape[0] * shape[1] > max(DENSE, 4 * len(kept)):
            starts = np.searchsorted(at_row, np.arange(shape[0] + 1))
            self._sparse = sparse.csr_array((self._factors.copy(), at_column, starts), shape)
        else:
            self._flat = at_row * shape[1] + at_column

    def fill(self, values: Array) -> Any:
        data = values[self._kept] * self._factors
        if self._sparse is None:
            size = self._shape[0] * self._shape[1]
            return np.bincount(self._flat, data, size).reshape(self._shape)
        self._sparse.data = data
        return self._sparse


class Explicit:
    """A component that is in no loop: a product with its partials."""

    def __init__(self, part: Derivatives, wanted: Mask, varies: Mask) -> None:
        self._part, self._wanted, self._varies = part, wanted, varies
        self._layout: _Matrix | None = None

    def update(self) -> None:
        pattern, values = self._part.triplets()
        if self._layout is None or self._layout.pattern is not pattern:
            self._layout = _Matrix(pattern, self._wanted, self._varies)
            self._rows, self._columns = self._layout.rows, self._layout.columns
        self._matrix = self._layout.fill(values)

    def forward(self, work: Array) -> None:
        work[self._rows] = self._matrix @ work[self._columns]

    def reverse(self, work: Array) -> None:
        work[self._columns] += self._matrix.T @ work[self._rows]


class Coupled:
    """Implicit components and loops: a sparse factorization of their residuals' derivatives."""

    def __init__(self, parts: Sequence[Derivatives], unknown: Mask, varies: Mask, name: str):
        self._parts, self._varies, self._name = parts, varies, name
        rows = np.concatenate([part.rows for part in parts])
        self.rows = rows[unknown[rows]]
        self._position = np.full(len(unknown), -1)
        self._position[self.rows] = np.arange(len(self.rows))
        self._factors: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": None}

    def update(self) -> None:
        pieces = []
        for part in self._parts:
            (rows, columns, factors), values = part.triplets()
            pieces.append((rows, columns, factors * values))
            if not part.implicit:
                pieces.append((part.rows, part.rows, np.full(len(part.rows), -1.0)))
        rows, columns, data = map(np.concatenate, zip(*pieces, strict=True))
        rows, inner, size = self._position[rows], self._position[columns], len(self.rows)

        kept = (rows >= 0) & (inner < 0) & self._varies[columns]
        self._columns, outer = np.unique(columns[kept], return_inverse=True)
        shape = size, len(self._columns)
        self._matrix = sparse.coo_array((data[kept], (rows[kept], outer)), shape).tocsr()

        kept = (rows >= 0) & (inner >= 0) & (data != 0)
        try:
            square = sparse.csc_array((data[kept], (rows[kept], inner[kept])), (size, size))
            self._factors = splu(square) if size else None
        except RuntimeError as error:
            raise EvaluationError(f"the equations of {self._name} are singular") from error

    def solve(self, known: Array, transposed: str = "N") -> Array:
        """Return the change in the unknowns that changes the residuals by `known`."""
        return self._factors.solve(known, transposed) if len(known) else known

    def forward(self, work: Array) -> None:
        work[self.rows] = -self.solve(self._matrix @ work[self._columns])

    def reverse(self, work: Array) -> None:
        work[self._columns] -= self._matrix.T @ self.solve(work[self.rows], "T")


class Products:
    """A component that has no matrix: its own products and solves, a direction at a time."""

    def __init__(self, part: Partials) -> None:
        self._part = part

    def update(self) -> None:
        pass

    def forward(self, work: Array) -> None:
        part, unit = self._part, self._part.unit
        for direction in work.T:
            inputs = direction[unit.sources] * unit.factor
            if inputs.any():
                direction[part.rows] = -part.solve(part.push(inputs), "fwd")

    def reverse(self, work: Array) -> None:
        part, unit = self._part, self._part.unit
        for direction in work.T:
            if direction[part.rows].any():
                inputs = part.pull(part.solve(direction[part.rows], "rev"))[: len(unit.sources)]
                np.subtract.at(direction, unit.sources, inputs * unit.factor)
