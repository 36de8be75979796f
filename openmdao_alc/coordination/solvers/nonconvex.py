"""The quadratic program of an SQP step, whose Hessian may be indefinite.

It has the form of `qp`. The equalities are eliminated first: each block's own, which condenses the
block onto its degrees of freedom, and then the others if few variables are left. That leaves a
small Hessian to make convex, and a library solves the rest.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..data.matrices import Entries, Matrix, as_dense
from ..data.structure import Array, Indices
from .convex import dense_convex, sparse_convex
from .null_space import Substitution
from .qp import DenseProgram, Minimum, SparseProgram, within_reach
from .reduction import DenseBasis, Program, Reduced, SparseBasis, all_equalities, own_equalities

MOST_DENSE, _LEAST_FILLED = 250, 0.05
"""Dense algebra is the quicker up to this many variables, or from that share of entries on."""
_MOST_COPIED = 100_000
"""A larger matrix of condensed rows stays sparse, even in few variables."""
_MOST_EAGER = 20_000
"""A larger matrix of inequalities goes to the solver only as its rows are found to be broken."""
_MOST_JOINING = 150
"""The active-set method scans its rows at each step, so only the most broken join at once."""
_ZOOMS = 2
"""An interior-point method is accurate in absolute terms, so a short move is solved for again."""
_SLACK = 1e-10
"""A row that is broken by less is met."""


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
        parts = list(own_equalities(matrix, equal, owners))
        inner = partial(_condensed, owners)
        return Reduced(hessian, matrix, equal, sides, parts, SparseBasis, inner)
    parts = all_equalities(matrix, equal)
    return Reduced(hessian, matrix, equal, sides, parts, DenseBasis, _without_equalities)


def _without_equalities(
    hessian: Matrix, matrix: Matrix, equal: Array, sides: Array, free: Indices
) -> Program:
    """Return the program that is left when all the equalities are gone."""
    return _Convex(hessian, matrix, equal, sides)


def _condensed(
    owners: Indices, hessian: Matrix, matrix: Matrix, equal: Array, sides: Array, free: Indices
) -> Program:
    """Return the program of the blocks' degrees of freedom, and of the master's variables."""
    width, filled = len(free), hessian.size + matrix.size
    freedom = width - np.count_nonzero(equal)
    if width <= MOST_DENSE and width * matrix.shape[0] <= _MOST_COPIED:
        return prepare(hessian, matrix, equal, sides)
    if width <= MOST_DENSE:
        parts = all_equalities(matrix, equal)
        return Reduced(hessian, matrix, equal, sides, parts, SparseBasis, _without_equalities)
    if freedom > MOST_DENSE and filled < _LEAST_FILLED * freedom**2:
        return _Convex(hessian, matrix, equal, sides, owners[free])
    parts = all_equalities(matrix, equal, Substitution)
    return Reduced(
        hessian, matrix, equal, sides, parts, SparseBasis, lambda *given, free: prepare(*given)
    )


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
        self._sides, self._active = sides, np.zeros(len(sides))
        self._held = held = np.flatnonzero(equal | (sides != 0))
        self._lengths, self._dense = abs(matrix) @ np.ones(width), None
        if owners is None:
            normals = np.zeros((len(held), width))
            normals[held < width, held[held < width]] = 1.0
            normals[held >= width] = as_dense(matrix[held[held >= width] - width])
            self._convex = dense_convex(as_dense(hessian), normals)
            self._dense = DenseProgram(as_dense(self._convex.hessian))
        else:
            hessian, matrix = sparse.csr_array(hessian), sparse.csr_array(matrix)
            normals = sparse.vstack([sparse.eye_array(width), matrix], format="csr")[held]
            self._convex = sparse_convex(hessian, normals, equal[held], owners)
        self._matrix, size = matrix, matrix.shape[0] * width if self._dense else matrix.size
        self._working = (equal | (sides != 0))[width:] | (size <= _MOST_EAGER)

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
            found = self._solve(gradient, rows, lower[limits], upper[limits], self._active[limits])
            if found is None:
                return None
            self._active = np.zeros(len(lower))
            self._active[limits] = found.multipliers
            reached = matrix @ found.point
            excess = np.maximum(low - reached, reached - high)
            broken = np.flatnonzero((excess > _SLACK) & movable & ~self._working)
            if not len(broken):
                return Minimum(found.point, self._active)
            if self._dense:
                broken = broken[np.argsort(-excess[broken] / self._lengths[broken])[:_MOST_JOINING]]
            self._working[broken] = True

    def _solve(
        self, gradient: Array, rows: Indices, lower: Array, upper: Array, active: Array
    ) -> Minimum | None:
        hessian, matrix = self._convex.hessian, self._matrix[rows]
        if self._dense:
            units = np.append(np.ones(self._width), self._lengths[rows])
            matrix = matrix / self._lengths[rows, None]
            found = self._dense.solve(gradient, matrix, lower / units, upper / units, active)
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
