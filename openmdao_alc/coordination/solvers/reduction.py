"""A quadratic program in the variables that are left when some of its equalities are solved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..data.matrices import Entries, Matrix, as_dense
from ..data.structure import Array, Indices
from .null_space import NullSpace, Substitution, null_space, suits_sparse
from .qp import Minimum

_FEWEST_ROWS = 4
"""Fewer equalities are not worth a factorization of their own."""


class Program(Protocol):
    """A Hessian and a matrix, ready for any gradient and limits."""

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Minimum | None:
        """Return the minimum, or None if the limits cannot be met."""


class Part(NamedTuple):
    """Some equalities, solved for some of the variables in `columns`."""

    space: NullSpace
    columns: Indices
    rows: Indices
    """Those that `space` has kept."""
    gone: Indices
    """These, and the rows that depend on them."""

    @classmethod
    def of(cls, space: NullSpace, columns: Indices, rows: Indices) -> Part:
        """Return the part whose `space` was made of these rows and columns."""
        kept = rows[space.kept]
        return cls(space, columns, kept, kept if isinstance(space, Substitution) else rows)


def all_equalities(
    matrix: Matrix, equal: np.ndarray, eliminate: Callable[[Matrix], NullSpace] = null_space
) -> list[Part]:
    """Return the equalities as one part, if there are any."""
    width = matrix.shape[1]
    columns, rows = np.flatnonzero(~equal[:width]), np.flatnonzero(equal[width:])
    return [Part.of(eliminate(matrix[rows][:, columns]), columns, rows)] if len(rows) else []


def own_equalities(matrix: Matrix, equal: np.ndarray, owners: Indices) -> Iterator[Part]:
    """Yield a part for each block that has equalities in its own variables alone."""
    entries, (height, width) = Entries.of(matrix), matrix.shape
    entries = entries.where(equal[width + entries.rows])
    homes = np.full(height, -1)
    homes[entries.rows] = owners[entries.columns]
    homes[entries.rows[homes[entries.rows] != owners[entries.columns]]] = -1
    entries = entries.where(~equal[entries.columns])
    groups = homes, np.where(equal[:width], -1, owners), homes[entries.rows]
    for rows, columns, at in zip(*(_members(one, owners.max() + 1) for one in groups), strict=True):
        if len(rows) >= _FEWEST_ROWS:
            own, shape = entries.where(at), (len(rows), len(columns))
            own = Entries(
                rows.searchsorted(own.rows), columns.searchsorted(own.columns), own.values
            )
            form = own.compressed if suits_sparse(*shape, len(at)) else own.dense
            yield Part.of(null_space(form(*shape)), columns, rows)


def _members(groups: Indices, count: int) -> list[Indices]:
    """Return the places that belong to each of `count` groups. Those of group -1 are left out."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.searchsorted(groups[order], np.arange(count)))[1:]


class DenseBasis:
    """Z, whose columns are the moves of all variables that follow a step in each free one."""

    def __init__(self, width: int, free: Indices, basic: Indices, parts: Sequence[Part]) -> None:
        self._width, self._free, self._basic = width, free, basic
        self._slopes = np.zeros((len(basic), len(free)))
        for space, columns, *_ in parts:
            rows = basic.searchsorted(columns[space.basic])
            self._slopes[rows[:, None], free.searchsorted(columns[space.free])] = space.slopes

    def reduce(self, matrix: Array) -> Array:
        """Return ``matrix @ Z``."""
        return matrix[..., self._free] + matrix[..., self._basic] @ self._slopes

    def expand(self, move: Array) -> Array:
        """Return ``Z @ move``."""
        whole = np.zeros(self._width)
        whole[self._free], whole[self._basic] = move, self._slopes @ move
        return whole

    def reduce_program(self, hessian: Matrix, rows: Matrix) -> tuple[Matrix, Matrix]:
        """Return the Hessian in the free variables, and the basic variables' rows above `rows`."""
        reduced = self.reduce(self.reduce(as_dense(hessian)).T)
        return reduced, np.vstack([self._slopes, self.reduce(as_dense(rows))])


class SparseBasis:
    """The same, for variables that each follow only a few of the free ones."""

    def __init__(self, width: int, free: Indices, basic: Indices, parts: Sequence[Part]) -> None:
        pieces = [Entries(free, np.arange(len(free)), np.ones(len(free)))]
        for space, columns, *_ in parts:
            own, places = Entries.of(space.slopes), free.searchsorted(columns[space.free])
            pieces.append(Entries(columns[space.basic][own.rows], places[own.columns], own.values))
        self._basic, self._matrix = basic, Entries.joined(pieces).compressed(width, len(free))

    def reduce(self, matrix: Matrix) -> Matrix:
        """See `DenseBasis`."""
        return matrix @ self._matrix

    def expand(self, move: Array) -> Array:
        """See `DenseBasis`."""
        return self._matrix @ move

    def reduce_program(self, hessian: Matrix, rows: Matrix) -> tuple[Matrix, Matrix]:
        """See `DenseBasis`."""
        stacked = sparse.vstack([self._matrix[self._basic], self.reduce(rows)], format="csr")
        return self._matrix.T.tocsr() @ self.reduce(hessian), stacked


class Reduced:
    """A `Program` that solves each part's equalities, and leaves the rest to an `inner` one.

    `inner` gets what is left of the first four arguments, and the variables that are `free`.
    """

    def __init__(
        self,
        hessian: Matrix,
        matrix: Matrix,
        equal: np.ndarray,
        sides: Array,
        parts: Sequence[Part],
        basis: type[DenseBasis | SparseBasis],
        inner: Callable[..., Program],
    ) -> None:
        self._hessian, self._matrix, self._parts = hessian, matrix, parts
        self._width = width = hessian.shape[0]
        self._fixed = np.flatnonzero(equal[:width])
        is_free, rows = ~equal[:width], np.ones(matrix.shape[0], bool)
        for space, columns, _, gone in parts:
            is_free[columns[space.basic]], rows[gone] = False, False
        free, basic = np.flatnonzero(is_free), np.flatnonzero(~is_free & ~equal[:width])
        self._limits = np.concatenate([free, basic, width + np.flatnonzero(rows)])
        self._basis = basis(width, free, basic, parts)
        reduced = self._basis.reduce_program(hessian, matrix[rows])
        self._inner = inner(*reduced, equal[self._limits], sides[self._limits], free=free)

    def solve(self, gradient: Array, lower: Array, upper: Array) -> Minimum | None:
        """See `Program`."""
        width, matrix, limits = self._width, self._matrix, self._limits
        point = np.zeros(width)
        point[self._fixed] = lower[self._fixed]
        given = lower[width:] - matrix @ point
        for space, columns, rows, _ in self._parts:
            point[columns[space.basic]] = space.solve(given[rows])
        here = np.concatenate([point, matrix @ point])[limits]
        slopes = self._basis.reduce(gradient + self._hessian @ point)
        found = self._inner.solve(slopes, lower[limits] - here, upper[limits] - here)
        if found is None:
            return None
        point += self._basis.expand(found.point)
        multipliers = np.zeros(len(lower))
        multipliers[limits] = found.multipliers
        forces = gradient + self._hessian @ point + multipliers[:width]
        on_basic = forces + multipliers[width:] @ matrix
        for space, columns, rows, _ in self._parts:
            multipliers[width + rows] = space.multipliers(on_basic[columns[space.basic]])
        if len(self._fixed):
            multipliers[self._fixed] = -(forces + multipliers[width:] @ matrix)[self._fixed]
        return Minimum(point, multipliers)
