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
from scipy import sparse
from scipy.linalg import lapack

from ..data.matrices import Matrix, as_dense
from ..data.structure import Array

_DAQP_AT_UPPER, _DAQP_AT_LOWER, _DAQP_EQUALITY = 1, 3, 5
_DAQP_INFEASIBLE = -1
_DAQP_INFINITY = 1e30
_MOST_UNTURNED = 60
"""Up to this many variables, DAQP's own loops are as quick as BLAS."""
_ROUGH = 1e-5
"""The accuracy of an estimate."""
_FAR, _NO_LIMIT = 1e4, 1e10
"""A limit that is so far off costs an interior-point method digits, and then makes it fail."""


class Minimum(NamedTuple):
    """The solution, and a multiplier for each variable and then each row."""

    point: Array
    multipliers: Array


def solve_dense(
    hessian: Array,
    gradient: Array,
    matrix: Array,
    lower: Array,
    upper: Array,
    guess: Array | None = None,
) -> Minimum | None:
    """Solve a small, strictly convex program by an active-set method. None if it is infeasible.

    It starts from the limits that are active by a `guess` at the multipliers.
    """
    sense = (lower == upper) * np.intc(_DAQP_EQUALITY)
    if guess is not None:
        sense[(guess > 0) & (lower < upper) & (upper < _DAQP_INFINITY)] = _DAQP_AT_UPPER
        sense[(guess < 0) & (lower < upper) & (lower > -_DAQP_INFINITY)] = _DAQP_AT_LOWER
    point, _, flag, details = daqp.solve(
        *map(np.ascontiguousarray, (hessian, gradient, matrix)),  # DAQP ignores strides
        np.minimum(upper, _DAQP_INFINITY),
        np.maximum(lower, -_DAQP_INFINITY),
        sense,
        primal_tol=1e-11,
    )
    if flag > 0 and np.isfinite(point).all():
        return Minimum(point, details["lam"])
    if flag == _DAQP_INFEASIBLE:
        return None
    # Dependent equalities, or cycling: an interior-point method minds neither.
    return SparseProgram(hessian, matrix, lower, upper).solve(gradient)


class DenseProgram:
    """A Hessian for `solve_dense`, with several gradients and choices of rows.

    DAQP turns a program into one of least distance, in u = R x with ``hessian = R.T @ R``. For a
    large one that is most of its work, so R is then found here, once, and applied by BLAS.
    """

    def __init__(self, hessian: Array) -> None:
        self._hessian, self._inverse_root = hessian, None
        if len(hessian) > _MOST_UNTURNED:
            root, failed = lapack.dpotrf(hessian)
            self._inverse_root = None if failed else np.ascontiguousarray(lapack.dtrtri(root)[0])

    def solve(
        self, gradient: Array, matrix: Matrix, lower: Array, upper: Array, guess: Array
    ) -> Minimum | None:
        """See `solve_dense`."""
        if (turn := self._inverse_root) is None:
            return solve_dense(self._hessian, gradient, as_dense(matrix), lower, upper, guess)
        width, rows = len(turn), np.vstack([turn, matrix @ turn])  # the bounds become rows
        free = np.full(width, np.inf)
        limits = np.append(-free, lower), np.append(free, upper), np.append(np.zeros(width), guess)
        found = solve_dense(np.eye(width), gradient @ turn, rows, *limits)
        return found and Minimum(turn @ found.point, found.multipliers[width:])


def within_reach(lower: Array, upper: Array, reach: float = _FAR) -> tuple[Array, Array]:
    """Return the limits without those that are further off than a move of about one can reach."""
    open_ = lower < upper
    return (
        np.where(open_ & (lower < -reach), -np.inf, lower),
        np.where(open_ & (upper > reach), np.inf, upper),
    )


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
        lower, upper = within_reach(lower, upper, _NO_LIMIT)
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
        settings.iterative_refinement_always_enabled = True
        # Left to itself, it calls some stiff but feasible programs infeasible.
        settings.infeasibility_threshold = 1e9
        if hasattr(settings, "eps_primal_inf"):  # from PIQP 0.7 on
            settings.eps_primal_inf = settings.eps_dual_inf = 1e-300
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

    @property
    def last_point(self) -> Array:
        """Where the last solve ended, whether or not that is the minimum."""
        return np.nan_to_num(self._solver.result.x)

    def estimate(self, gradient: Array) -> Array:
        """Return a point near the minimum, for a fraction of the work."""
        settings = self._solver.settings
        settings.iterative_refinement_always_enabled = False
        settings.eps_abs = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _ROUGH
        self._solver.update(c=gradient)
        self._solver.solve()
        return self.last_point

    def solve(self, gradient: Array) -> Minimum | None:
        """Return the minimum, or None if none was found, which mostly means that there is none."""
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
