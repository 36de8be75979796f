"""The chain rule's array of slots by directions, for blocks in which nearly all of it is zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..coordination.data.structure import Indices


class TooDense(Exception):
    """The derivatives fill in, so that dense algebra is the cheaper."""


class SparseRows:
    """Rows that are each written once, and that hold at most `capacity` numbers together."""

    def __init__(self, slots: int, directions: int, capacity: int) -> None:
        self._directions, self.capacity = directions, capacity
        self._first, self._count = np.zeros((2, slots), np.intp)
        self._indices, self._data = np.empty(capacity, np.intp), np.empty(capacity)
        self._used = 0

    def put(self, slots: Indices, rows: sparse.csr_array) -> None:
        """Keep a row for each of `slots`."""
        start, stop = self._used, self._used + rows.nnz
        if stop > self.capacity:
            raise TooDense
        self._first[slots], self._count[slots] = start + rows.indptr[:-1], np.diff(rows.indptr)
        self._indices[start:stop], self._data[start:stop] = rows.indices, rows.data
        self._used = stop

    def product(self, matrix: Any, slots: Indices) -> sparse.csr_array:
        """Return `matrix` times the rows of `slots`."""
        matrix, counts = sparse.csr_array(matrix), self._count[slots]
        if counts[matrix.indices].sum() > self.capacity:
            raise TooDense
        starts = np.concatenate([[0], np.cumsum(counts)])
        at = np.repeat(self._first[slots] - starts[:-1], counts) + np.arange(starts[-1])
        shape = len(slots), self._directions
        return matrix @ sparse.csr_array((self._data[at], self._indices[at], starts), shape)
