"""Second derivatives of a block's responses, learned from Jacobians that are already paid for."""

from __future__ import annotations

import numpy as np

from ..data.structure import Array, Indices

_MOST_ENTRIES = 5_000_000
"""Above this many, one Hessian of the Lagrangian stands in for one a response."""
_SHORTEST_STEP = 1e-6
"""Over a shorter scaled step, the noise in differenced gradients would pass for curvature."""
_RANK_ONE_BIAS = 30.0


class Curvature:
    """A quasi-Newton Hessian for each response.

    Multipliers change from round to round, and with them the Lagrangian, but the responses do not:
    what is learned about them stays true. Each also involves only some variables, so it is learned
    in fewer steps than their sum would be.
    """

    def __init__(self, rows: Indices, count: int) -> None:
        """`rows` are the responses that may curve, and `count` is the number of variables."""
        self._rows = rows
        self._merged = len(rows) * count**2 > _MOST_ENTRIES
        kept = 1 if self._merged else len(rows)
        self._hessians = np.zeros((kept, count, count))
        self._involved = np.zeros((kept, count), bool)
        self._diagonals = np.zeros((kept, count))
        self._doubts = np.zeros(kept)
        self.lessons = 0
        """How many steps it has learned from."""
        self._anchor: tuple[Array, Array] | None = None
        self._bends: list[tuple[Array, Array, Array]] = []

    def export(self) -> Array:
        """Return the Hessians, by response."""
        return self._hessians

    def restore(self, hessians: Array) -> None:
        """Take the Hessians that an earlier run exported."""
        self._hessians, self.lessons = hessians.copy(), hessians.shape[1] * int(hessians.any())
        self._involved[:] = hessians.any(axis=2)
        self._diagonals = hessians.diagonal(axis1=1, axis2=2).copy()

    def learn(self, point: Array, jacobian: Array, sizes: Array, multipliers: Array) -> None:
        """Take the Jacobian at a new point. `multipliers` weigh the responses in the Lagrangian."""
        slopes = jacobian[self._rows]
        if self._anchor is None:
            self._anchor = point, slopes
            return
        step = point - self._anchor[0]
        move = step / sizes
        length = abs(move).max()
        if length < _SHORTEST_STEP:
            return
        change = slopes - self._anchor[1]
        self._anchor = point, slopes
        self.lessons += 1
        if length < 0.03:
            self._bends = [*self._bends[-1:], (point, step, change[0])]
        if self._merged:
            change = (multipliers[self._rows] @ change)[None]
        self._involved |= change != 0
        self._start_afresh(step, move, change, sizes)
        self._meet_secants(self._involved * move, (change - self._hessians @ step) * sizes, sizes)

    def skip(self) -> None:
        """Learn nothing from the step to the next point."""
        self._anchor = None

    @property
    def last_point(self) -> Array | None:
        """Where the next step is taken to begin."""
        return None if self._anchor is None else self._anchor[0]

    def _start_afresh(self, step: Array, move: Array, change: Array, sizes: Array) -> None:
        """Replace the Hessians that a simpler guess has outdone on this step.

        An update mends one direction at a time. That is too slow after a visit to a steep region,
        which leaves huge curvature in every direction, and it wastes the structure of a sum of
        one-variable terms, whose whole Hessian one step reveals.
        """
        told, apart = self._hessians @ step, change - self._diagonals * step
        candidates = np.array([told, change, change - told, apart])
        foretold, seen, missed, missed_apart = candidates**2 @ sizes**2
        # A variable that hardly moved keeps its entry.
        self._diagonals += apart * (move / (sizes * (move**2 + 1e-3 / len(move) * (move @ move))))
        self._doubts = 0.7 * self._doubts + (foretold > 9 * seen)
        for row in (self._doubts > 1.3).nonzero()[0]:
            self._hessians[row] *= 0.1
            self._doubts[row] = 0.5
        for row in (missed_apart < np.minimum(0.1 * missed, 0.5 * seen)).nonzero()[0]:
            self._hessians[row] = np.diag(self._diagonals[row])

    def _meet_secants(self, move: Array, miss: Array, sizes: Array) -> None:
        """Update each Hessian by the symmetric rank-one formula, or near it.

        That formula divides by zero when the miss is normal to the step. Blending its direction
        with the step (Powell's symmetric update) meets the same secant equation and never does.
        """
        along = (miss * move).sum(axis=1)
        blend = _RANK_ONE_BIAS * along / ((miss * miss).sum(axis=1) + 1e-300)
        reach = (move * move).sum(axis=1) + blend * along + 1e-4 * _SHORTEST_STEP**2
        direction = (move + blend[:, None] * miss) / reach[:, None]
        partner = (miss - 0.5 * along[:, None] * direction) / sizes
        half = partner[:, :, None] * (direction / sizes)[:, None]
        self._hessians += half
        self._hessians += half.transpose(0, 2, 1)

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessian of ``multipliers @ responses``."""
        if self._merged:
            return self._hessians[0]
        kept, count, _ = self._hessians.shape
        flat = multipliers[self._rows] @ self._hessians.reshape(kept, count * count)
        return flat.reshape(count, count)

    def objective_diagonal(self) -> Array:
        """Return the objective's curvature in each variable, or else the Lagrangian's."""
        return self._hessians[0].diagonal()

    def objective_bend(self, point: Array, sizes: Array) -> float:
        """Return how fast the objective's scaled gradient was measured to change near `point`.

        The stopping test uses this, so it is never an estimate. It is the lesser of two
        measurements over short steps, since one may have begun at a singularity.
        """
        if len(self._bends) < 2:
            return 0.0
        where, steps, changes = np.array(self._bends).transpose(1, 0, 2)
        scaled = np.array([(point - where) / sizes, changes * sizes, steps / sizes])
        distances, rises, runs = abs(scaled).max(axis=2).tolist()
        if max(distances) > 0.1 or min(runs) < 0.1 * _SHORTEST_STEP:
            return 0.0
        return min(rises[0] / runs[0], rises[1] / runs[1])
