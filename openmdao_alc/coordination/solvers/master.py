"""The paper's master problem, equation (6): a convex QP with a diagonal Hessian."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..data.records import Round
from ..data.structure import Array, Decomposition, Master
from .qp import SparseProgram, solve_dense

_MOST_DENSE = 120
"""Up to this many variables and rows, an active-set method is quicker, and it is exact."""


class InfeasibleMaster(Exception):
    """The linking constraints and the bounds of the master's variables contradict each other."""


def solve_master(
    decomposition: Decomposition,
    responses: Array,
    multipliers: Array,
    weights: Array,
    previous: Array | None = None,
    tether: Array | None = None,
) -> tuple[Array, Array]:
    """Return the targets y that minimize the penalties, and d(minimum)/d(bound) for each row.

    A variable with no link has no penalty. It is held to its `previous` value with the curvature
    `tether`, which no longer pulls once the rounds have converged.
    """
    master = decomposition.master
    stiffness = 2 * weights**2
    curvature = decomposition.gather(stiffness)
    pull = decomposition.gather(stiffness * responses - multipliers) - master.cost
    loose = curvature == 0
    if loose.any():
        if tether is None:
            tether = np.full(len(curvature), 1e-8 * curvature.max(initial=0.0) or 1.0)
        curvature = np.where(loose, tether, curvature)
        pull = pull + loose * curvature * (master.start if previous is None else previous)
    return project(master, pull / curvature, curvature)


def project(master: Master, wish: Array, curvature: Array) -> tuple[Array, Array]:
    """Minimize ``curvature @ (y - wish)**2 / 2`` within the master's constraints."""
    matrix = master.matrix
    nearest = np.clip(wish, master.lower, master.upper)
    prices = np.zeros(matrix.shape[0])
    if not len(prices):
        return nearest, prices
    # The closed form: rows that share no variable each spread their excess by compliance.
    sums = matrix @ nearest
    excess = sums - np.clip(sums, master.row_lower, master.row_upper)
    if not excess.any():
        return nearest, prices
    compliance = master.squares @ (1 / curvature)
    prices = -np.divide(excess, compliance, out=prices, where=compliance > 0)
    design = np.clip(wish + (prices @ matrix) / curvature, master.lower, master.upper)
    sums = matrix @ design
    goal = np.where(prices < 0, master.row_upper, master.row_lower)
    goal = np.where(prices == 0, np.clip(sums, master.row_lower, master.row_upper), goal)
    if (np.abs(sums - goal) <= 1e-13 * (abs(matrix) @ np.abs(design))).all():
        return design, prices
    return _project_by_solver(master, wish, curvature, nearest, excess)


def least_gaps(decomposition: Decomposition, record: Round) -> tuple[Array, Array]:
    """Return the design within the master's limits that is nearest to a round's responses.

    The prices that come with it show which linking constraints hold the gaps open.
    """
    counts = np.maximum(decomposition.counts, 1)
    mean = decomposition.gather(record.responses) / counts
    wish = np.where(decomposition.counts > 0, mean, record.design)
    return project(decomposition.master, wish, counts / record.sizes**2)


def _project_by_solver(
    master: Master, wish: Array, curvature: Array, nearest: Array, excess: Array
) -> tuple[Array, Array]:
    """Solve for the move from `nearest`, in units in which it and the Hessian are about one."""
    norms = np.sqrt(master.squares @ (1 / curvature))
    sums = master.matrix @ nearest
    if (np.abs(excess[norms == 0]) > 0).any():
        raise InfeasibleMaster
    norms[norms == 0] = 1.0
    # Rounding in the sums must not look like a contradiction between dependent rows.
    terms = abs(master.matrix) @ np.abs(nearest)
    zoom = max(np.abs(excess / norms).max(), 1e-4 * (terms / norms).max())
    units = zoom / np.sqrt(curvature)
    rows = sparse.diags_array(1 / (zoom * norms)) @ master.matrix @ sparse.diags_array(units)
    here, scale = np.concatenate([nearest, sums]), np.concatenate([units, zoom * norms])
    lower = (np.concatenate([master.lower, master.row_lower]) - here) / scale
    upper = (np.concatenate([master.upper, master.row_upper]) - here) / scale
    gradient = (nearest - wish) / units
    found = None
    if len(here) <= _MOST_DENSE:
        found = solve_dense(np.eye(len(wish)), gradient, rows.toarray(), lower, upper)
    if found is None:
        found = SparseProgram(sparse.eye_array(len(wish)), rows, lower, upper).solve(gradient)
    if found is None:
        raise InfeasibleMaster
    design = np.clip(nearest + units * found.point, master.lower, master.upper)
    return design, -found.multipliers[len(wish) :] * zoom / norms


def contradictory_rows(master: Master, sizes: Array) -> list[int]:
    """Return the rows that are still broken when the master's rows are met in least squares."""
    count, rows = len(sizes), len(master.row_lower)
    norms = np.sqrt(master.squares @ sizes**2)
    norms[norms == 0] = 1.0
    matrix = sparse.diags_array(1 / norms) @ master.matrix @ sparse.diags_array(sizes)
    free = np.full(rows, np.inf)
    found = SparseProgram(
        sparse.diags_array(np.concatenate([np.full(count, 1e-9), np.ones(rows)])),
        sparse.hstack([matrix, sparse.eye_array(rows)]),
        np.concatenate([master.lower / sizes, -free, master.row_lower / norms]),
        np.concatenate([master.upper / sizes, free, master.row_upper / norms]),
    ).solve(np.zeros(count + rows))
    broken = np.ones(rows) if found is None else np.abs(found.point[count:])
    return [int(row) for row in np.flatnonzero(broken >= 1e-3 * broken.max())]
