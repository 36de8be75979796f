"""The quadratic program of an SQP step, whose Hessian may be indefinite.

It has the form of `qp`. The equalities are eliminated first: each block's own, which condenses the
block onto its degrees of freedom, and then the others if few variables are left. That leaves a
small Hessian to make convex, and a library solves the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..data.matrices import Entries, Matrix, as_dense
from ..data.structure import Array, Indices
from .convex import dense_convex, sparse_convex
from .null_space import NullSpace, Substitution, null_space
from .qp import Minimum, SparseProgram, solve_dense, within_reach

MOST_DENSE, _LEAST_FILLED = 250, 0.05
"""Dense algebra is the quicker up to this many variables, or from that share of entries on."""
_MOST_EAGER = 20_000
"""A larger matrix of inequalities goes to the solver only as its rows are found to be broken."""
_ZOOMS = 2
"""An interior-point method is accurate in absolute terms, so a short move is solved for again."""
_SLACK = 1e-10
"""A row that is broken by less is met."""


class Program(Protocol):
    """A Hessian and a matrix, ready for any gradient and limits."""

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Minimum | None:
        """Return the minimum, or None if the limits cannot be met."""


def as_matrix(entries: Entries, height: int, width: int) -> Matrix:
    """Return a matrix in the form that suits its size."""
    return (entries.dense if width <= MOST_DENSE else entries.compressed)(height, width)


def prepare(
    hessian: Matrix, matrix: Matrix, equal: np.ndarray, sides: Array, owners: Indices | None = None
) -> Program:
    """Return the program in which the limits that are `equal` are equalities.

    `sides` is 1 or -1 for the other limits that are likely to be active. `owners` has the block of
    each variable, or -1 if several blocks' rows have it.
    """
    width = hessian.shape[0]
    if width <= MOST_DENSE:
        hessian, matrix = as_dense(hessian), as_dense(matrix)
    elif owners is not None and owners.max() > 0:
        parts = [_Part.of(matrix, equal, *own) for own in _local_rows(matrix, equal, owners)]
        return _Reduced(hessian, matrix, equal, sides, parts, partial(_condensed, owners))
    parts = _Part.of_all(matrix, equal)
    return _Reduced(
        hessian, matrix, equal, sides, parts, lambda *given, free: _Convex(*given), True
    )


def _condensed(
    owners: Indices, hessian: Matrix, matrix: Matrix, equal: Array, sides: Array, free: Indices
) -> Program:
    """Return the program of the blocks' degrees of freedom, and of the master's variables."""
    width, filled = len(free), hessian.size + matrix.size
    freedom = width - np.count_nonzero(equal)
    if width <= MOST_DENSE:
        return prepare(hessian, matrix, equal, sides)
    if freedom > MOST_DENSE and filled < _LEAST_FILLED * freedom**2:
        return _Convex(hessian, matrix, equal, sides, owners[free])
    parts = _Part.of_all(matrix, equal, Substitution)
    return _Reduced(hessian, matrix, equal, sides, parts, lambda *given, free: prepare(*given))


class _Part(NamedTuple):
    """Some equalities, solved for some of the variables in `columns`."""

    space: NullSpace
    columns: Indices
    rows: Indices
    """Those that `space` has kept."""
    gone: Indices
    """These, and the rows that depend on them."""

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        equal: np.ndarray,
        columns: Indices,
        rows: Indices,
        eliminate: Callable[[Matrix], NullSpace] = null_space,
    ) -> _Part:
        columns = columns[~equal[columns]]
        space = eliminate(matrix[rows][:, columns])
        kept = rows[space.kept]
        return cls(space, columns, kept, kept if isinstance(space, Substitution) else rows)

    @classmethod
    def of_all(
        cls,
        matrix: Matrix,
        equal: np.ndarray,
        eliminate: Callable[[Matrix], NullSpace] = null_space,
    ) -> list[_Part]:
        width = matrix.shape[1]
        rows = np.flatnonzero(equal[width:])
        return [cls.of(matrix, equal, np.arange(width), rows, eliminate)] if len(rows) else []


def _local_rows(
    matrix: Matrix, equal: np.ndarray, owners: Indices
) -> list[tuple[Indices, Indices]]:
    """Return the variables and the equalities of each block that has some of its own."""
    entries, height = Entries.of(matrix), matrix.shape[0]
    first, last = np.full(height, len(owners)), np.full(height, -1)
    np.minimum.at(first, entries.rows, owners[entries.columns])
    np.maximum.at(last, entries.rows, owners[entries.columns])
    homes = np.where(equal[len(owners) :] & (first == last), first, -1)
    blocks, counts = np.unique(homes[homes >= 0], return_counts=True)
    # A few rows are not worth a factorization of their own.
    return [(np.flatnonzero(owners == j), np.flatnonzero(homes == j)) for j in blocks[counts > 3]]


class _Reduced:
    """A program in the variables that are left when each part's equalities are solved."""

    def __init__(
        self,
        hessian: Matrix,
        matrix: Matrix,
        equal: np.ndarray,
        sides: Array,
        parts: Sequence[_Part],
        inner: Callable[..., Program],
        dense: bool = False,
    ) -> None:
        self._hessian, self._matrix = hessian, matrix
        self._width = width = hessian.shape[0]
        self._fixed = np.flatnonzero(equal[:width])
        free, rows = ~equal[:width], np.ones(matrix.shape[0], bool)
        self._parts = parts
        for space, columns, _, gone in parts:
            free[columns[space.basic]], rows[gone] = False, False
        self._free = np.flatnonzero(free)
        basic = np.flatnonzero(~free & ~equal[:width])
        self._limits = np.concatenate([self._free, basic, width + np.flatnonzero(rows)])
        self._basis = basis = self._null_basis(dense)
        if dense and sparse.issparse(hessian) and hessian.size > _LEAST_FILLED * width**2:
            hessian = hessian.toarray()
        if not dense:
            hessian, matrix = sparse.csr_array(hessian), sparse.csr_array(matrix)
        stack = np.vstack if dense else partial(sparse.vstack, format="csr")
        reduced = basis.T @ (hessian @ basis), stack([basis[basic], matrix[rows] @ basis])
        self._inner = inner(*reduced, equal[self._limits], sides[self._limits], free=self._free)

    def _null_basis(self, dense: bool) -> Matrix:
        count = len(self._free)
        if dense:
            basis = np.zeros((self._width, count))
            basis[self._free, np.arange(count)] = 1.0
            for space, columns, *_ in self._parts:
                places = np.searchsorted(self._free, columns[space.free])
                basis[columns[space.basic, None], places] = space.slopes
            return basis
        pieces = [Entries(self._free, np.arange(count), np.ones(count))]
        for space, columns, *_ in self._parts:
            own, places = Entries.of(space.slopes), np.searchsorted(self._free, columns[space.free])
            pieces.append(Entries(columns[space.basic][own.rows], places[own.columns], own.values))
        return Entries.joined(pieces).compressed(self._width, count)

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Minimum | None:
        width, matrix, limits = self._width, self._matrix, self._limits
        point = np.zeros(width)
        point[self._fixed] = lower[self._fixed]
        given = lower[width:] - matrix @ point
        for space, columns, rows, _ in self._parts:
            point[columns[space.basic]] = space.solve(given[rows])
        here = np.concatenate([point, matrix @ point])[limits]
        slopes = (gradient + self._hessian @ point) @ self._basis
        found = self._inner.solve(slopes, lower[limits] - here, upper[limits] - here)
        if found is None:
            return None
        point += self._basis @ found.point
        multipliers = np.zeros(len(lower))
        multipliers[limits] = found.multipliers
        forces = gradient + self._hessian @ point + multipliers[:width]
        on_basic = forces + multipliers[width:] @ matrix
        for space, columns, rows, _ in self._parts:
            multipliers[width + rows] = space.multipliers(on_basic[columns[space.basic]])
        if len(self._fixed):
            multipliers[self._fixed] = -(forces + multipliers[width:] @ matrix)[self._fixed]
        return Minimum(point, multipliers)


class _Convex:
    """A program with a convex stand-in for its Hessian. A dense one has no equalities left."""

    def __init__(
        self,
        hessian: Matrix,
        matrix: Matrix,
        equal: np.ndarray,
        sides: Array,
        owners: Indices | None = None,
    ) -> None:
        self._width = width = hessian.shape[0]
        self._equal, self._sides = equal, sides
        self._held = held = np.flatnonzero(equal | (sides != 0))
        if owners is None:
            hessian, matrix = as_dense(hessian), as_dense(matrix)
            normals = np.zeros((len(held), width))
            normals[held < width, held[held < width]] = 1.0
            normals[held >= width] = matrix[held[held >= width] - width]
            self._convex = dense_convex(hessian, normals)
        else:
            hessian, matrix = sparse.csr_array(hessian), sparse.csr_array(matrix)
            normals = sparse.vstack([sparse.eye_array(width), matrix], format="csr")[held]
            self._convex = sparse_convex(hessian, normals, equal[held], owners)
        self._matrix, self._is_dense = matrix, owners is None
        self._lengths = abs(matrix) @ np.ones(width)
        self._working = (equal | (sides != 0))[width:] | (matrix.size <= _MOST_EAGER)

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Minimum | None:
        width, matrix = self._width, self._matrix
        aims = np.where(self._sides > 0, upper, lower)[self._held]
        gradient = gradient + self._convex.pull(np.nan_to_num(aims, posinf=0.0, neginf=0.0))
        low, high = lower[width:], upper[width:]
        movable = self._lengths > _SLACK
        if (np.maximum(low, -high)[~movable] > 100 * _SLACK).any():
            return None
        if not width:
            return Minimum(gradient, np.zeros(len(lower)))
        while True:
            rows = np.flatnonzero(self._working & movable & (np.isfinite(low) | np.isfinite(high)))
            limits = np.concatenate([np.arange(width), width + rows])
            found = self._solve(gradient, rows, lower[limits], upper[limits])
            if found is None:
                return None
            reached = matrix @ found.point
            broken = (np.maximum(low - reached, reached - high) > _SLACK) & movable & ~self._working
            if not broken.any():
                multipliers = np.zeros(len(lower))
                multipliers[limits] = found.multipliers
                return Minimum(found.point, multipliers)
            self._working |= broken

    def _solve(self, gradient: Array, rows: Indices, lower: Array, upper: Array) -> Minimum | None:
        hessian, matrix = self._convex.hessian, self._matrix[rows]
        if self._is_dense:
            units = np.append(np.ones(self._width), self._lengths[rows])
            matrix = matrix / self._lengths[rows, None]
            found = solve_dense(hessian, gradient, matrix, lower / units, upper / units)
            return found and Minimum(found.point, found.multipliers / units)
        bounds = np.abs([lower[: self._width], upper[: self._width]])
        zoom = float(min(bounds[np.isfinite(bounds)].max(initial=0.0), 1.0)) or 1.0
        best = None
        for _ in range(_ZOOMS):
            program = SparseProgram(hessian, matrix, *within_reach(lower / zoom, upper / zoom))
            if (found := program.solve(gradient / zoom)) is None:
                break
            best = Minimum(zoom * found.point, zoom * found.multipliers)
            if np.abs(found.point).max() > 1e-3:
                break
            zoom = max(10 * np.abs(best.point).max(), 1e-7)
        if best is None:
            return None
        point, multipliers = best
        reached = np.concatenate([point, matrix @ point])
        slack = np.where(multipliers > 0, upper - reached, reached - lower)
        return Minimum(point, multipliers * ((np.abs(multipliers) > slack) | (lower == upper)))
