"""The moves that keep some linear equalities: variable reduction, by a dense LU factorization."""

from __future__ import annotations

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from ..data.structure import Array

_DEPENDENT = 1e-9
"""A row of unit size that the others leave no more of than this is taken to depend on them."""


class NullSpace:
    """Solves ``matrix @ move = given`` for some *basic* variables in terms of the others.

    Rows that depend on others are left out, and get no multiplier.
    """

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
        """How the basic variables follow the free ones."""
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
        """Return the basic variables that give the kept rows these values, the others at zero."""
        return self._solve(given, transposed=1)

    def multipliers(self, forces: Array) -> Array:
        """Return the kept rows' multipliers that balance these forces on the basic variables."""
        return self._solve(-forces, transposed=0)

    def _solve(self, given: Array, transposed: int) -> Array:
        if not len(given):
            return given
        unswapped = np.arange(len(given), dtype=np.int32)
        return lapack.dgetrs(self._square, unswapped, given, trans=transposed)[0]
