"""Convex quadratic programs, in one form for two libraries.

Minimize ``gradient @ x + x @ hessian @ x / 2`` with ``lower <= [x, matrix @ x] <= upper``.
A multiplier is positive at an upper limit and negative at a lower one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np
import piqp
from scipy import linalg, sparse

from ..data.structure import Array

_DAQP_EQUALITY = 5
_DAQP_INFEASIBLE = -1
_DAQP_INFINITY = 1e30
MANY_EQUALITIES = 20


class Minimum(NamedTuple):
    """The solution, and a multiplier for each variable and then each row."""

    point: Array
    multipliers: Array


def solve_dense(
    hessian: Array, gradient: Array, matrix: Array, lower: Array, upper: Array
) -> Minimum | None:
    """Solve a small, strictly convex program by an active-set method. None if it is infeasible."""
    equal = lower == upper
    if len(equal) > 2 * MANY_EQUALITIES and equal[len(gradient) :].sum() > MANY_EQUALITIES:
        return _solve_reduced(hessian, gradient, matrix, lower, upper)
    point, _, flag, details = daqp.solve(
        hessian,
        gradient,
        matrix,
        np.minimum(upper, _DAQP_INFINITY),
        np.maximum(lower, -_DAQP_INFINITY),
        equal * np.intc(_DAQP_EQUALITY),
        primal_tol=1e-11,
    )
    if flag > 0:
        return Minimum(point, details["lam"])
    if flag == _DAQP_INFEASIBLE:
        return None
    # Dependent equalities, or cycling: an interior-point method minds neither.
    return SparseProgram(sparse.csc_array(hessian), sparse.csr_array(matrix), lower, upper).solve(
        gradient
    )


def _solve_reduced(
    hessian: Array, gradient: Array, matrix: Array, lower: Array, upper: Array
) -> Minimum | None:
    """Solve in the null space of the equalities, of which a trajectory has one for most variables.

    One factorization is far quicker than making them active one by one.
    """
    rows, equal = np.vstack([np.eye(len(gradient)), matrix]), np.flatnonzero(lower == upper)
    axes, triangle, order = linalg.qr(rows[equal].T, pivoting=True, check_finite=False)
    pivots = np.abs(triangle.diagonal())
    rank = int((pivots > 1e-11 * pivots[0]).sum())
    held, triangle = equal[order[:rank]], triangle[:rank, :rank]
    across, along = axes[:, :rank], axes[:, rank:]
    point = across @ linalg.solve_triangular(triangle, lower[held], trans="T")
    here, slopes = rows @ point, rows @ along
    lengths = np.linalg.norm(slopes, axis=1)
    movable = (lengths > 1e-9) & (lower != upper)
    if (np.maximum(lower - here, here - upper)[~movable] > 1e-9).any():
        return None
    multipliers, width = np.zeros(len(rows)), along.shape[1]
    if width:
        free, lengths = np.full(width, np.inf), lengths[movable]
        found = solve_dense(
            along.T @ hessian @ along,
            (gradient + hessian @ point) @ along,
            slopes[movable] / lengths[:, None],
            np.concatenate([-free, (lower - here)[movable] / lengths]),
            np.concatenate([free, (upper - here)[movable] / lengths]),
        )
        if found is None:
            return None
        point = point + along @ found.point
        multipliers[movable] = found.multipliers[width:] / lengths
    force = hessian @ point + gradient + multipliers @ rows
    multipliers[held] = -linalg.solve_triangular(triangle, force @ across)
    return Minimum(point, multipliers)


class SparseProgram:
    """A program that can be solved for several gradients, by an interior-point method.

    A small one may come as arrays.
    """

    def __init__(
        self,
        hessian: sparse.sparray | Array,
        matrix: sparse.sparray | Array,
        lower: Array,
        upper: Array,
    ) -> None:
        count = hessian.shape[0]
        self._row_count = matrix.shape[0]
        low, high = lower[count:], upper[count:]
        self._equalities = np.flatnonzero(low == high)
        self._inequalities = np.flatnonzero((low != high) & (np.isfinite(low) | np.isfinite(high)))
        dense = isinstance(hessian, np.ndarray)
        rows = matrix if dense else sparse.csr_array(matrix)
        stored: Callable[[Any], Any] = np.asfortranarray if dense else sparse.csc_matrix
        self._solver: Any = piqp.DenseSolver() if dense else piqp.SparseSolver()
        settings = self._solver.settings
        settings.eps_duality_gap_abs = 1e-10
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-12
        settings.max_iter = 60
        settings.infeasibility_threshold = 1e9  # it gives up early on stiff programs
        self._solver.setup(
            stored(hessian),
            np.zeros(count),
            stored(rows[self._equalities]),
            high[self._equalities],
            stored(rows[self._inequalities]),
            low[self._inequalities],
            high[self._inequalities],
            lower[:count],
            upper[:count],
        )

    def solve(self, gradient: Array) -> Minimum | None:
        """Return the minimum, or None if the program is infeasible."""
        self._solver.settings.eps_abs = 1e-10 * np.clip(abs(gradient).max(initial=0.0), 1.0, 1e3)
        self._solver.update(c=gradient)
        status = self._solver.solve()
        result = self._solver.result
        # Rounding can keep a good solution from the last digits that are asked for.
        if status != piqp.PIQP_SOLVED and not (
            result.info.primal_res < 1e-6 and result.info.dual_res_rel < 1e-5
        ):
            return None
        rows = np.zeros(self._row_count)
        rows[self._equalities] = result.y
        rows[self._inequalities] = result.z_u - result.z_l
        return Minimum(result.x.copy(), np.concatenate([result.z_bu - result.z_bl, rows]))
