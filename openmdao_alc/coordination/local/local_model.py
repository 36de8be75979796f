"""The quadratic model of one subproblem at one point, in scaled variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..data.penalty import Penalty
from ..data.structure import Array, Block
from ..solvers.qp import MANY_EQUALITIES, SparseProgram, solve_dense
from .memory import Kink

_LEAST_CURVATURE = 1e-8


class Step(NamedTuple):
    """A minimum of the model."""

    move: Array
    multipliers: Array
    """For each variable's bounds, each constraint and each kink: positive at an upper limit."""
    relaxed: bool
    """True if the constraints are out of reach, so that the step only approaches them."""


class LocalModel:
    """Equation (7) to second order, with its constraints to first.

    A move is in units of the variables' sizes, the objective is in units of `objective_size`, and
    each constraint is in units of how far such moves take it. The limits on variables and on
    constraints stand in one array, variables first. The planes of known kinks come last in it.
    """

    def __init__(
        self,
        block: Block,
        penalty: Penalty,
        point: Array,
        values: Array,
        jacobian: Array,
        sizes: Array,
        objective_size: float,
        kinks: Sequence[Kink] = (),
    ) -> None:
        self.block, self.penalty, self.point, self.values = block, penalty, point, values
        self.sizes, self.objective_size = sizes, objective_size
        self.scaled = scaled = jacobian * sizes
        rows = scaled[block.constraint_rows]
        reach = np.abs(rows).sum(axis=1)
        if len(reach):
            # A constraint that nothing moves is judged against its own value.
            held = np.abs(values[block.constraint_rows])
            reach = np.maximum(reach, 1e-6 * held)
            reach = np.where(reach > 1e-200, reach, 1.0)
        self.constraint_sizes = reach
        self.matrix = rows / reach[:, None]
        self.limit_sizes = np.concatenate([sizes, reach])
        self._kink_room = np.zeros(len(kinks))
        for index, kink in enumerate(kinks):
            normal = kink.normal / (abs(kink.normal) @ sizes)
            ahead = float(normal @ (kink.point - point))
            self.matrix = np.vstack([self.matrix, np.copysign(1.0, ahead) * normal * sizes])
            self._kink_room[index] = max(abs(ahead) - kink.margin, 0.0)
        self.links = scaled[block.link_rows]
        self.stiffness = 2 / objective_size * penalty.weights**2
        self.gradient, self.lower, self.upper = self._first_order(values)
        self.hessian = self.convex = np.zeros((0, 0))
        self._shift: Array | float = 0.0

    def _first_order(self, values: Array) -> tuple[Array, Array, Array]:
        block = self.block
        slopes = self.penalty.slopes(values[block.link_rows])
        gradient = (self.scaled[0] - slopes @ self.links) / self.objective_size
        here = np.concatenate([self.point, values[block.constraint_rows]])
        lower, upper = block.limits
        lower, upper = (lower - here) / self.limit_sizes, (upper - here) / self.limit_sizes
        if len(self._kink_room):
            lower = np.append(lower, np.full(len(self._kink_room), -np.inf))
            upper = np.append(upper, self._kink_room)
        return gradient, lower, upper

    def curve(self, hessian: Array, damping: Array, multipliers: Array) -> None:
        """Take the Lagrangian's Hessian, and make the model convex.

        The `multipliers` of the step before tell which limits are likely to be active.
        """
        sizes, count = self.sizes, len(self.sizes)
        self.hessian = hessian * (sizes[:, None] * (sizes / self.objective_size))
        whole = self.hessian + (self.links.T * self.stiffness) @ self.links
        diagonal = whole.reshape(-1)[:: count + 1]
        least = _LEAST_CURVATURE + 1e-12 * np.abs(diagonal).max()
        diagonal += damping + least
        self.convex = whole
        if lapack.dpotrf(whole)[1]:
            self._convexify(multipliers, max(float(damping.max()), least))

    def _convexify(self, multipliers: Array, least: float) -> None:
        """Lift negative curvature in a way that leaves Newton's step alone where there is one.

        Curvature across the active limits is free: it is centred on the move that meets them.
        """
        whole = self.convex
        multipliers = np.append(multipliers, self._kink_room < 1e-8)
        active = np.flatnonzero(multipliers)
        gaps = np.where(multipliers > 0, self.upper, self.lower)[active]
        active, gaps = active[np.abs(gaps) < 1], gaps[np.abs(gaps) < 1]
        left, spread, axes = np.linalg.svd(self.normals(active))
        rank = int((spread > 1e-7).sum())
        across, along = axes[:rank].T, axes[rank:].T
        bends, turn = np.linalg.eigh(along.T @ whole @ along)
        along = along @ turn
        lifted = np.maximum(np.abs(bends), least)
        cross = along.T @ whole @ across
        whole += (along * (lifted - bends)) @ along.T
        if rank:
            bends, turn = np.linalg.eigh(across.T @ whole @ across - (cross.T / lifted) @ cross)
            axes = across @ turn
            extra = (axes * (np.maximum(np.abs(bends), least) - bends)) @ axes.T
            whole += extra
            self._shift = -extra @ (across @ (gaps @ left[:, :rank] / spread[:rank]))

    def normals(self, limits: np.ndarray) -> Array:
        """Return the gradients of these limits, a row each."""
        count = len(self.sizes)
        normals = np.zeros((len(limits), count))
        bound = limits < count
        normals[bound, limits[bound]] = 1.0
        normals[~bound] = self.matrix[limits[~bound] - count]
        return normals

    def violations(self, values: Array) -> Array:
        """Return by how much these responses break each constraint, scaled."""
        return self.block.excess(values) / self.constraint_sizes

    def minimize(self, radius: float, values: Array | None = None) -> Step:
        """Return the best step within `radius`, from the model's own responses or from `values`."""
        gradient, lower, upper = (
            (self.gradient, self.lower, self.upper) if values is None else self._first_order(values)
        )
        count = len(gradient)
        gradient = gradient + self._shift
        low, high = lower.copy(), upper.copy()
        np.maximum(lower[:count], -radius, out=low[:count])
        np.minimum(upper[:count], radius, out=high[:count])
        found = solve_dense(self.convex, gradient, self.matrix, low, high)
        relaxed = False
        if found is None:
            move = self._approach(low, high)
            reached = self.matrix @ move
            left = np.clip(reached, low[count:], high[count:]) - reached
            relaxed = bool(np.abs(left).max(initial=0.0) > 1e-8)
            # Giving up a tenth of the approach leaves room for the objective to have a say.
            allowed = (
                0.9 * left + 0.1 * np.clip(0.0, low[count:], high[count:]) if relaxed else left
            )
            equal = low == high
            low[count:] -= np.maximum(allowed, 0.0) + 1e-10
            high[count:] -= np.minimum(allowed, 0.0) - 1e-10
            if equal[count:].sum() > MANY_EQUALITIES:
                # As narrow bands they would all have to be searched through, so they stay exact.
                low[equal] = high[equal] = np.append(move, (1 - 0.1 * relaxed) * reached)[equal]
            found = solve_dense(self.convex, gradient, self.matrix, low, high)
            if found is None:
                return Step(move, np.zeros(len(low)), relaxed)
        move, multipliers = found
        bounds = multipliers[:count]
        bounds[np.where(bounds > 0, upper[:count], -lower[:count]) > radius] = 0.0
        return Step(move, multipliers, relaxed)

    def _approach(self, low: Array, high: Array) -> Array:
        """Return a short move that brings the constraints nearest, in least squares."""
        rows, count = self.matrix.shape
        free = np.full(rows, np.inf)
        diagonal = np.concatenate([np.full(count, 1e-9), np.ones(rows)])
        matrix, level = np.hstack([self.matrix, np.eye(rows)]), np.zeros(count + rows)
        low = np.concatenate([low[:count], -free, low[count:]])
        high = np.concatenate([high[:count], free, high[count:]])
        if rows > MANY_EQUALITIES:
            program = SparseProgram(
                sparse.diags_array(diagonal), sparse.csr_array(matrix), low, high
            )
            found = program.solve(level)
        else:
            found = solve_dense(np.diag(diagonal), level, matrix, low, high)
        return np.zeros(count) if found is None else found.point[:count]

    def slopes(self, move: Array) -> Array:
        """Return the links' multipliers after `move`."""
        return self.penalty.slopes(self.values[self.block.link_rows] + self.links @ move)

    def stationarity(self, step: Step, slopes: Array) -> float:
        """Return how far the point is from a first-order optimum, with these multipliers.

        This is the Lagrangian's gradient, or the objective that an unmet limit's multiplier claims,
        in the objective's units. No Hessian and no weight enters it.
        """
        count, multipliers = len(self.sizes), step.multipliers
        residual = (self.scaled[0] - slopes @ self.links) / self.objective_size
        residual += multipliers[:count] + multipliers[count:] @ self.matrix
        slack = np.where(multipliers > 0, self.upper, -self.lower)
        claimed = np.minimum(np.abs(multipliers), 1.0) * np.minimum(np.maximum(slack, 0.0), 1.0)
        return self.objective_size * float(max(np.abs(residual).max(), claimed.max()))
