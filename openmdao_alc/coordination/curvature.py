"""Second derivatives of a block's responses, learned from Jacobians that are already paid for."""

from __future__ import annotations

import numpy as np

from .structure import Array, Indices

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
        self._anchor: tuple[Array, Array] | None = None
        self._bend: tuple[Array, Array, Array] | None = None

    def learn(self, point: Array, jacobian: Array, sizes: Array, multipliers: Array) -> None:
        """Take the Jacobian at a new point. `multipliers` weigh the responses in the Lagrangian."""
        slopes = jacobian[self._rows]
        if self._anchor is None:
            self._anchor = point, slopes
            return
        step = point - self._anchor[0]
        length = np.abs(step / sizes).max(initial=0.0)
        if length < _SHORTEST_STEP:
            return
        change = slopes - self._anchor[1]
        self._anchor = point, slopes
        if length < 0.03:
            self._bend = point, step, change[0]
        if self._merged:
            change = (multipliers[self._rows] @ change)[None]
        self._involved |= change != 0
        self._meet_secants(step, change, sizes)

    def _meet_secants(self, step: Array, change: Array, sizes: Array) -> None:
        """Update each Hessian by the symmetric rank-one formula, or near it.

        That formula divides by zero when the miss is normal to the step. Blending its direction
        with the step (Powell's symmetric update) meets the same secant equation and never does.
        """
        miss = (change - self._hessians @ step) * sizes
        move = self._involved * (step / sizes)
        along = np.einsum("ri,ri->r", miss, move)[:, None]
        square = np.einsum("ri,ri->r", miss, miss)[:, None]
        direction = move + _RANK_ONE_BIAS * along / (square + 1e-300) * miss
        direction /= np.einsum("ri,ri->r", direction, move)[:, None] + _SHORTEST_STEP**2 * 1e-4
        half = ((miss - 0.5 * along * direction) / sizes)[:, :, None] * (direction / sizes)[:, None]
        self._hessians += half
        self._hessians += half.transpose(0, 2, 1)

    def hessian(self, multipliers: Array) -> Array:
        """Return the Hessian of ``multipliers @ responses``."""
        if self._merged:
            return self._hessians[0]
        kept, count, _ = self._hessians.shape
        flat = multipliers[self._rows] @ self._hessians.reshape(kept, count * count)
        return flat.reshape(count, count)

    def objective_bend(self, point: Array, sizes: Array) -> float:
        """Return how fast the objective's scaled gradient was measured to change near `point`.

        The stopping test uses this, so it is a measurement over a short step and never an estimate.
        """
        if self._bend is None:
            return 0.0
        where, step, change = self._bend
        if np.abs((point - where) / sizes).max() > 0.1:
            return 0.0
        return float(np.abs(change * sizes).max() / np.abs(step / sizes).max())
