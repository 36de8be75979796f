"""Weights that adapt both ways, for the methods that have no curvature to go by.

Weights that only grow freeze the design wherever it happens to be consistent. They are kept here
as stiffnesses, the pure numbers 2 w^2 for constraints and an objective of size one, so that they
follow those sizes. A force is a multiplier in the same units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...data.records import Halt, Round, Status
from ...data.structure import Array
from ...session import Session

_FIRST_STIFFNESS = 10.0
_SOFTEST, _STIFFEST = 1e-2, 1e8
_HOPELESS_FORCE, _PATIENCE = 1e5, 15
"""Gaps that stay as they are for so many updates, under such a force, cannot be closed."""
_NEAR = 3e-3
"""With gaps below this, the functions are as good as quadratic."""
_CLOSED = 0.1
"""A gap needs no stiffer weight below this share of `tol`. The stop adds up what all are worth."""
_USUAL_STIFFNESS = 3.0
"""For each unit of force: a power law curves about this much."""
_QUIET = 0.03
"""A constraint that moves less than this share of the average says little about its weight."""
_AGILE_UPDATES = 15
"""After so many updates, the weights' changes fade as 1/k, and their memory grows as k."""
_FIRMER, _FORGETTING = 4.0, 0.9
"""The factors on a stiffness that did not hold, and each round on the floor that this sets."""


class Pace(NamedTuple):
    """A method's defaults for the options of these names."""

    beta: float
    gamma: float


class Progress(NamedTuple):
    """What a sweep did, for each relaxed constraint."""

    gaps: Array
    pushes: Array
    """The change of its multiplier, over 2 w^2."""
    drifts: Array
    """How far its terms moved."""


class Weights:
    """A weight for each relaxed constraint, which balances its primal and its dual residual.

    A multiplier that changes while its terms hardly move shows a curvature above the stiffness, and
    the reverse one below it. Around a loop of couplings, though, the two swing in turn, and weights
    that follow each swing feed it. So they settle, on the ratio of the averages over whole swings.
    """

    def __init__(self, session: Session, sizes: Array) -> None:
        self._session, self._sizes = session, sizes
        weight = session.settings.initial_weight
        self.stiffness = np.full(len(sizes), _FIRST_STIFFNESS if weight is None else 2 * weight**2)
        self._floor, self._round = np.zeros(len(sizes)), session.number
        self._updates = session.number if session.restart else 0
        self._gaps = np.zeros(len(sizes))
        self._squares = np.zeros((2, len(sizes)))
        """Fading sums of each constraint's share in the pushes, and in the drifts."""
        self._inconsistencies: list[float] = []

    def weights(self, sizes: Array | None = None) -> Array:
        """Return w for the next round, for the last sizes or for these."""
        self._sizes = self._sizes if sizes is None else sizes
        return np.sqrt(0.5 * self.stiffness * self._session.objective_size) / self._sizes

    def resume(self, weights: Array) -> None:
        """Go on from these weights."""
        self.stiffness = self.stiffness * (weights / self.weights()) ** 2

    def outweigh(self, multipliers: Array, sizes: Array) -> None:
        """Let no multiplier push its terms further than their size, or they would run away."""
        forces = np.abs(multipliers) * sizes / self._session.objective_size
        self.stiffness = np.maximum(self.stiffness, np.minimum(forces, _STIFFEST))

    def stiffen(self, chosen: np.ndarray | bool = True) -> None:
        """Hold some constraints closer, and let them not soon be as soft again."""
        self.stiffness = np.minimum(np.where(chosen, _FIRMER, 1.0) * self.stiffness, _STIFFEST)
        self._floor = np.where(chosen, self.stiffness / 2, self._floor)

    def update(
        self, record: Round, sizes: Array, progress: Progress, multipliers: Array, pace: Pace
    ) -> None:
        """Take what a sweep did. Raise `Halt` if no force closes the gaps."""
        session, self._sizes = self._session, sizes
        scaled = Progress(*(np.abs(part) / sizes for part in progress))
        forces = np.abs(multipliers) * sizes / session.objective_size
        self._floor *= _FORGETTING ** (session.number - self._round)
        self._round, self._updates = session.number, self._updates + 1
        if len(sizes):
            least = np.maximum(self._floor, _SOFTEST)
            self.stiffness = np.clip(self._adapted(scaled, forces, pace), least, _STIFFEST)
        self._gaps = scaled.gaps
        recent = self._inconsistencies = [*self._inconsistencies[-_PATIENCE:], record.inconsistency]
        steady = min(recent) > max(0.9 * max(recent), session.tol)
        if len(recent) > _PATIENCE and steady and forces.max(initial=0.0) > _HOPELESS_FORCE:
            raise Halt(Status.INFEASIBLE, evidence=record)

    def _adapted(self, scaled: Progress, forces: Array, pace: Pace) -> Array:
        """Return the next stiffnesses. A weight changes by a factor of beta at most."""
        stiffness, settings = self.stiffness, self._session.settings
        most = (pace.beta if settings.beta is None else settings.beta) ** 2
        gamma = pace.gamma if settings.gamma is None else settings.gamma
        near, gain = scaled.gaps.max() <= _NEAR, min(_AGILE_UPDATES / self._updates, 1.0)
        # Far away the ratio misleads, so it leans toward the usual stiffness.
        usual = _USUAL_STIFFNESS * np.maximum(forces, 1.0)
        drifts = scaled.drifts * (stiffness / usual) ** (0.2 if near else 0.7)
        squares = stiffness * np.array([scaled.pushes, drifts]) ** 2
        self._squares = (1 - gain / 2) * self._squares + squares / (squares.sum() + 1e-300)
        pushed, drifted = self._squares + _QUIET * self._squares.sum(axis=0).mean() + 1e-300
        slow = self._updates > 1 and scaled.gaps > gamma * self._gaps
        may_grow = slow & (scaled.gaps >= _CLOSED * self._session.tol)
        factor = np.clip((pushed / drifted) ** 0.25, 1 / most, np.where(may_grow, most, 1.0))
        # A force bends a subproblem that is not convex, and its penalty has to outweigh that.
        least = np.minimum(forces if near else 2 * forces, most * stiffness)
        return np.maximum(stiffness * factor**gain, least)
