"""Sparse matrices as their entries. Making one of SciPy's costs more than using a small one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .structure import Array, Indices

Matrix = Any
"""An array, or one of SciPy's sparse arrays."""


class Entries(NamedTuple):
    """The nonzero entries of a matrix. Those at the same place add up."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, matrix: Matrix) -> Entries:
        """Return the entries of a matrix, each place once."""
        if isinstance(matrix, np.ndarray):
            rows, columns = matrix.nonzero()
            return cls(rows, columns, matrix[rows, columns].astype(float))
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(np.intp), matrix.data.astype(float, copy=False))

    @classmethod
    def along_diagonal(cls, values: Array) -> Entries:
        """Return the entries of a diagonal matrix."""
        return cls(np.arange(len(values)), np.arange(len(values)), values)

    @classmethod
    def joined(cls, pieces: Sequence[Entries]) -> Entries:
        """Return the entries of the pieces' sum."""
        if not pieces:
            return cls.along_diagonal(np.zeros(0))
        return cls(*(np.concatenate(part) for part in zip(*pieces, strict=True)))

    def at(self, row: int, column: int) -> Entries:
        """Return the entries, moved down and to the right."""
        return Entries(self.rows + row, self.columns + column, self.values)

    def where(self, chosen: np.ndarray) -> Entries:
        """Return some of the entries."""
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def scaled(self, by_row: Array, by_column: Array) -> Entries:
        """Return the entries of ``diag(by_row) @ matrix @ diag(by_column)``."""
        values = self.values * by_row[self.rows] * by_column[self.columns]
        return Entries(self.rows, self.columns, values)

    def magnitudes(self) -> Entries:
        """Return the entries' absolute values."""
        return Entries(self.rows, self.columns, np.abs(self.values))

    def times(self, vector: Array, height: int) -> Array:
        """Return ``matrix @ vector``."""
        return sums(self.rows, self.values * vector[self.columns], height)

    def weighted(self, weights: Array, width: int) -> Array:
        """Return ``weights @ matrix``."""
        return sums(self.columns, self.values * weights[self.rows], width)

    def dense(self, height: int, width: int) -> Array:
        """Return the matrix as an array."""
        flat = sums(self.rows * width + self.columns, self.values, height * width)
        return flat.reshape(height, width)

    def compressed(self, height: int, width: int) -> sparse.csr_array:
        """Return the matrix as one of SciPy's."""
        return sparse.csr_array((self.values, (self.rows, self.columns)), (height, width))


def as_dense(matrix: Matrix) -> Array:
    """Return a matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def sums(places: Indices, values: Array, count: int) -> Array:
    """Return the sum of the values at each of `count` places."""
    return np.bincount(places, values, count).astype(float, copy=False)
