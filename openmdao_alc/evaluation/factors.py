"""A sparse LU factorization that is kept while its matrix stays, and that knows its zeros."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from ..coordination.data.structure import Array, EvaluationError, Indices
from .sparse_rows import TooDense


class Factors:
    """Solves with a square matrix, or with its transpose. `name` says whose equations these are."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._matrix: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_name": self._name, "_matrix": None}

    def update(self, matrix: Any) -> None:
        """Factor `matrix`, unless it is the one that was factored last."""
        new, old = sparse.csc_array(matrix), self._matrix
        new.sum_duplicates()
        new.eliminate_zeros()
        same_pattern = (
            old is not None
            and np.array_equal(old.indptr, new.indptr)
            and np.array_equal(old.indices, new.indices)
        )
        if same_pattern and np.array_equal(old.data, new.data):
            return
        try:
            self._lu = splu(new)
        except RuntimeError as error:
            raise EvaluationError(f"the equations of {self._name} are singular") from error
        self._matrix = new
        if not same_pattern:
            self._structure = _Structure(new)

    def solve(self, known: Array, transposed: bool = False) -> Array:
        """Return the solutions, which are exactly zero wherever `known` cannot reach."""
        found = self._lu.solve(known, "T" if transposed else "N")
        if known.ndim == 2 and len(known) > 1:
            self._structure.clear_unreached(found, known, transposed)
        return found

    def solve_sparse(self, known: sparse.csr_array, capacity: int) -> sparse.csr_array:
        """Solve for sparse columns. Those of independent sets of equations share one solve."""
        given, sets = known.tocoo(), self._structure.independent_sets
        pairs, at = np.unique(sets[given.row] * known.shape[1] + given.col, return_inverse=True)
        set_of_pair, column_of_pair = np.divmod(pairs, known.shape[1])
        colors = np.arange(len(pairs)) - np.searchsorted(set_of_pair, set_of_pair)
        shape = known.shape[0], colors.max(initial=0) + 1
        if shape[0] * shape[1] > capacity:
            raise TooDense
        packed = np.zeros(shape)
        packed[given.row, colors[at]] = given.data
        found = self.solve(packed)
        rows, colors = np.nonzero(found)
        columns = column_of_pair[np.searchsorted(set_of_pair, sets[rows]) + colors]
        return sparse.csr_array((found[rows, colors], (rows, columns)), known.shape)


class _Structure:
    """Which unknowns depend on which equations, from the block triangular form of the matrix.

    Pivoting mixes rows that do not depend on each other, and leaves round-off where zeros belong.
    """

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._matrix = matrix

    @cached_property
    def _pattern(self) -> Any:
        matrix = self._matrix  # the graph routines take 32-bit indices only
        indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        return sparse.csc_array((np.ones(matrix.nnz), *indices), matrix.shape).tocsr()

    @cached_property
    def independent_sets(self) -> Indices:
        """A label for each equation and its unknown. No entry joins two labels."""
        return connected_components(self._pattern, directed=False)[1].astype(np.intp)

    @cached_property
    def _blocks(self) -> tuple[Indices, Indices, Any]:
        """The diagonal block of each equation and of each unknown, and what counts their paths."""
        pattern = self._pattern
        equation_of = maximum_bipartite_matching(pattern, perm_type="row")
        count, of_unknown = connected_components(pattern[equation_of], connection="strong")
        of_equation = np.empty_like(of_unknown)
        of_equation[equation_of] = of_unknown
        rows, columns = pattern.nonzero()
        rows, columns = of_equation[rows], of_unknown[columns]
        between = rows != columns
        if not between.any():
            return of_equation, of_unknown, None
        places = rows[between], columns[between]
        edges = sparse.csc_array((np.ones(between.sum()), places), (count, count))
        # Without pivoting, every term has one sign, so nothing cancels.
        paths = splu(sparse.eye_array(count, format="csc") - edges, diag_pivot_thresh=0.0)
        return of_equation, of_unknown, paths

    def clear_unreached(self, found: Array, known: Array, transposed: bool) -> None:
        """Set to zero the entries of `found` to which no path leads from an entry of `known`."""
        of_known, of_found, paths = self._blocks
        if transposed:
            of_known, of_found = of_found, of_known
        reached = np.zeros((of_known.max() + 1, known.shape[1]))
        rows, columns = np.nonzero(known)
        reached[of_known[rows], columns] = 1.0
        if paths is not None:
            reached = paths.solve(reached, "T" if transposed else "N")
        found[(reached == 0)[of_found]] = 0.0
