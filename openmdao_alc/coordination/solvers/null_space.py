"""The moves that keep some linear equalities, by variable reduction.

Each class solves ``matrix @ move = given`` for some *basic* variables in terms of the *free* ones.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from ..data.matrices import Entries, Matrix, as_dense
from ..data.structure import Array, Indices

_DEPENDENT = 1e-9
"""A row of unit size that the others leave no more of than this is taken to depend on them."""
_LEAST_SPARSE, _MOST_FILLED = 500, 0.03
"""A sparse factorization is quicker from this many rows on, with up to that share of entries."""
_PIVOT_THRESHOLD = 0.1
"""Of the largest entry in its row, for a pivot that is chosen because it causes no fill."""
_CROWDED, _RELUCTANCE = 10.0, 1e-2
"""A variable in this many times the usual number of rows would fill the factors as a pivot, so its
entries count for that share of their size."""


class NullSpace(Protocol):
    """Rows that depend on others are left out, and get no multiplier."""

    kept: Indices
    basic: Indices
    free: Indices
    slopes: Matrix
    """How the basic variables follow the free ones."""

    def solve(self, given: Array) -> Array:
        """Return the basic variables that give the kept rows these values, the others at zero."""

    def multipliers(self, forces: Array) -> Array:
        """Return the kept rows' multipliers that balance these forces on the basic variables."""


def suits_sparse(height: int, width: int, entries: int) -> bool:
    """Tell whether a matrix with this many entries is best factored as a sparse one."""
    return height >= _LEAST_SPARSE and entries <= _MOST_FILLED * height * width


def null_space(matrix: Matrix) -> NullSpace:
    """Eliminate all the rows, by the factorization that suits them."""
    if suits_sparse(matrix.shape[0], matrix.shape[1], matrix.size):
        with suppress(RuntimeError):  # some rows depend on others
            return _Sparse(sparse.csr_array(matrix))
    return _Dense(as_dense(matrix))


class Substitution:
    """Eliminates just the rows that have a variable to themselves, as a copy's has."""

    def __init__(self, matrix: Matrix) -> None:
        entries, (height, width) = Entries.of(matrix), matrix.shape
        sizes, largest = np.abs(entries.values), np.full(height, _DEPENDENT)
        np.maximum.at(largest, entries.rows, sizes)
        alone = np.bincount(entries.columns, minlength=width)[entries.columns] == 1
        usable = entries.where(alone & (sizes >= _PIVOT_THRESHOLD * largest[entries.rows]))
        self.kept, first = np.unique(usable.rows, return_index=True)
        self.basic, self._pivots = usable.columns[first], usable.values[first]
        self.free = np.setdiff1d(np.arange(width), self.basic)
        others = sparse.csr_array(matrix)[self.kept][:, self.free]
        self.slopes = others * (-1 / self._pivots[:, None])

    def solve(self, given: Array) -> Array:
        """See `NullSpace`."""
        return given / self._pivots

    def multipliers(self, forces: Array) -> Array:
        """See `NullSpace`."""
        return -forces / self._pivots


class _Sparse:
    """By SuperLU, whose partial pivoting picks the basic variables."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.kept = np.flatnonzero(np.ravel(abs(matrix).max(axis=1).toarray()) > _DEPENDENT)
        matrix = matrix[self.kept]
        height, width = matrix.shape
        if not 0 < height <= width:
            raise RuntimeError
        counts = np.bincount(matrix.indices, minlength=width)
        weights = np.where(counts > _CROWDED * counts.mean(), _RELUCTANCE, 1.0)
        # It takes square matrices only. Full columns come last, so they change no earlier pivot.
        padding = sparse.csc_array(np.random.default_rng(0).random((width, width - height)))
        factors = splu(sparse.hstack([(matrix * weights).T, padding], format="csc"))
        pivots = np.abs(factors.U.diagonal()[:height])
        if factors.perm_c[:height].max() >= height or pivots.min() <= 100 * _DEPENDENT:
            raise RuntimeError
        self.basic = np.flatnonzero(factors.perm_r < height)
        self.free = np.flatnonzero(factors.perm_r >= height)
        self._square = splu(matrix[:, self.basic].tocsc())
        self.slopes = self._square.solve(-matrix[:, self.free].toarray(order="F"))

    def solve(self, given: Array) -> Array:
        return self._square.solve(given)

    def multipliers(self, forces: Array) -> Array:
        return self._square.solve(-forces, "T")


class _Dense:
    """By LAPACK's LU factorization, after a QR factorization if rows depend on each other."""

    def __init__(self, matrix: Array) -> None:
        width = matrix.shape[1]
        self.kept = np.flatnonzero(np.abs(matrix).max(axis=1, initial=0.0) > _DEPENDENT)
        if len(self.kept) > width or not self._factor(matrix):
            triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True, check_finite=False)
            self.kept = order[: np.count_nonzero(np.abs(triangle.diagonal()) > _DEPENDENT)]
            self._factor(matrix)
        rank = len(self.kept)
        self.basic, self.free = self._order[:rank], self._order[rank:]
        self._square = np.asfortranarray(self._factors[:rank])
        self.slopes: Array = np.zeros((rank, width - rank))
        if self.slopes.size:
            self.slopes = blas.dtrsm(
                -1.0, self._square, self._factors[rank:].T, lower=1, trans_a=1, diag=1
            )

    def _factor(self, matrix: Array) -> bool:
        """Factor the transpose of the kept rows, and tell whether they are independent."""
        self._order, self._factors = np.arange(matrix.shape[1]), matrix[self.kept].T
        if len(self.kept):
            self._factors, swaps, _ = lapack.dgetrf(self._factors)
            order = lapack.dlaswp(self._order[:, None].astype(float), swaps)
            self._order = order[:, 0].astype(np.intp)
        return bool((np.abs(self._factors.diagonal()) > 100 * _DEPENDENT).all())

    def solve(self, given: Array) -> Array:
        return self._solve(given, transposed=1)

    def multipliers(self, forces: Array) -> Array:
        return self._solve(-forces, transposed=0)

    def _solve(self, given: Array, transposed: int) -> Array:
        if not len(given):
            return given
        unswapped = np.arange(len(given), dtype=np.int32)
        return lapack.dgetrs(self._square, unswapped, given, trans=transposed)[0]
