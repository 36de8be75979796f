"""The chain rule over components, for many directions at once.

Each stage works on an array with a row for every slot and a column for every direction.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..coordination.data.structure import Array, Indices
from .sparse_rows import SparseRows

Pattern = tuple[Indices, Indices, Array]
Mask = NDArray[np.bool_]

DENSE = 2000
"""Matrices with fewer entries than this are faster dense, however few of them are nonzero."""
WORK_SIZE = 10_000_000
"""The most numbers that the chain rule holds at once."""


class Derivatives(Protocol):
    """The derivatives of some slots' results, or of their residuals if `implicit`."""

    rows: Indices
    implicit: bool

    def triplets(self) -> tuple[Pattern, Array]:
        """Return rows, columns and factors, and the values that the factors multiply."""


class Stage(Protocol):
    """One step of the chain rule. Once updated, it computes slots `rows` from slots `columns`."""

    rows: Indices
    columns: Indices

    def update(self) -> None:
        """Take up the derivatives of the present point."""

    def forward(self, work: Array) -> None:
        """Compute the changes in this stage's slots from those in the slots that it reads."""

    def reverse(self, work: Array) -> None:
        """Add the sensitivities to this stage's slots to those of the slots that it reads."""


class Layout:
    """Triplets as a matrix between some slots. Those of other slots are dropped."""

    def __init__(self, pattern: Pattern, rows: Indices, columns: Indices, slots: int) -> None:
        at_row, at_column = np.full((2, slots), -1)
        at_row[rows], at_column[columns] = np.arange(len(rows)), np.arange(len(columns))
        at_row, at_column = at_row[pattern[0]], at_column[pattern[1]]
        kept = np.flatnonzero((at_row >= 0) & (at_column >= 0))
        self._kept = kept = kept[np.argsort(at_row[kept], kind="stable")]
        self._factors, at_row, at_column = pattern[2][kept], at_row[kept], at_column[kept]
        self._shape = shape = len(rows), len(columns)
        self._sparse = None
        if shape[0] * shape[1] > max(DENSE, 4 * len(kept)):
            starts = np.searchsorted(at_row, np.arange(shape[0] + 1))
            self._sparse = sparse.csr_array((self._factors.copy(), at_column, starts), shape)
        else:
            self._flat = at_row * shape[1] + at_column

    def fill(self, values: Array) -> Any:
        """Return the matrix for these values. A sparse one is the same object every time."""
        data = values[self._kept] * self._factors
        if self._sparse is None:
            size = self._shape[0] * self._shape[1]
            return np.bincount(self._flat, data, size).reshape(self._shape)
        self._sparse.data = data
        return self._sparse


def in_use(pattern: Pattern, rows: Mask, columns: Mask) -> tuple[Indices, Indices]:
    """Return the slots among `rows` and among `columns` that a triplet joins."""
    kept = rows[pattern[0]] & columns[pattern[1]]
    return np.unique(pattern[0][kept]), np.unique(pattern[1][kept])


class Explicit:
    """An explicit component: a product with its partials."""

    def __init__(self, part: Derivatives, wanted: Mask, varies: Mask) -> None:
        self._part, self._wanted, self._varies = part, wanted, varies
        self._pattern: Pattern | None = None
        self.rows = self.columns = np.zeros(0, np.intp)

    def update(self) -> None:
        pattern, values = self._part.triplets()
        if pattern is not self._pattern:
            self.rows, self.columns = in_use(pattern, self._wanted, self._varies)
            self._layout = Layout(pattern, self.rows, self.columns, len(self._varies))
            self._pattern = pattern
        self._matrix = self._layout.fill(values)

    def forward(self, work: Array) -> None:
        work[self.rows] = self._matrix @ work[self.columns]

    def forward_sparse(self, work: SparseRows) -> None:
        """Do as `forward` does, on sparse rows."""
        work.put(self.rows, work.product(self._matrix, self.columns))

    def reverse(self, work: Array) -> None:
        work[self.columns] += self._matrix.T @ work[self.rows]
