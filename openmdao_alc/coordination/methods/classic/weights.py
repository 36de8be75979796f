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
_HOPELESS_FORCE = 1e5
_NEAR = 3e-3
"""With gaps below this, the functions are as good as quadratic."""
_USUAL_STIFFNESS = 3.0
"""For each unit of force: a power law curves about this much."""
_QUIET = 0.03
"""A constraint that moves less than this share of the average says little about its weight."""


class Progress(NamedTuple):
    """What a sweep did, for each relaxed constraint."""

    gaps: Array
    pushes: Array
    """The change of its multiplier, over 2 w^2."""
    drifts: Array
    """How far its terms moved."""


class Weights:
    """A weight for each relaxed constraint. A subclass says how they change."""

    def __init__(
        self, session: Session, sizes: Array, beta: float, gamma: float, patience: int
    ) -> None:
        """`beta` and `gamma` are defaults. Gaps may stay open for `patience` updates."""
        settings = session.settings
        self._session, self._sizes, self._patience = session, sizes, patience
        self._factor = (beta if settings.beta is None else settings.beta) ** 2
        self._gamma = gamma if settings.gamma is None else settings.gamma
        weight = settings.initial_weight
        self._stiffness = np.full(len(sizes), _FIRST_STIFFNESS if weight is None else 2 * weight**2)
        self._gaps: Array | None = None
        self._inconsistencies: list[float] = []

    def weights(self, sizes: Array | None = None) -> Array:
        """Return w for the next round, for the last sizes or for these."""
        self._sizes = self._sizes if sizes is None else sizes
        return np.sqrt(0.5 * self._stiffness * self._session.objective_size) / self._sizes

    @property
    def stiffest(self) -> float:
        """The largest stiffness."""
        return float(self._stiffness.max(initial=0.0))

    def resume(self, weights: Array) -> None:
        """Go on from these weights."""
        self._stiffness = self._stiffness * (weights / self.weights()) ** 2

    def outweigh(self, multipliers: Array, sizes: Array) -> None:
        """Let no multiplier push its terms further than their size, or they would run away."""
        forces = np.abs(multipliers) * sizes / self._session.objective_size
        self._stiffness = np.maximum(self._stiffness, np.minimum(forces, _STIFFEST))

    def stiffen(self) -> None:
        """Hold every constraint closer."""
        self._stiffness = np.minimum(4 * self._stiffness, _STIFFEST)

    def update(self, record: Round, sizes: Array, progress: Progress, multipliers: Array) -> None:
        """Take what a sweep did. Raise `Halt` if no force closes the gaps."""
        session, self._sizes = self._session, sizes
        scaled = Progress(*(np.abs(part) / sizes for part in progress))
        forces = np.abs(multipliers) * sizes / session.objective_size
        slow = scaled.gaps > (np.inf if self._gaps is None else self._gamma * self._gaps)
        self._gaps = scaled.gaps
        if len(sizes):
            self._stiffness = np.clip(self._adapted(scaled, forces, slow), _SOFTEST, _STIFFEST)
        recent = [*self._inconsistencies[-self._patience :], record.inconsistency]
        self._inconsistencies = recent
        steady = min(recent) > max(0.9 * max(recent), session.tol)
        if len(recent) > self._patience and steady and forces.max(initial=0.0) > _HOPELESS_FORCE:
            raise Halt(Status.INFEASIBLE, evidence=record)

    def _adapted(self, scaled: Progress, forces: Array, slow: np.ndarray) -> Array:
        """Return the next stiffnesses. The `slow` gaps are above gamma times what they were."""
        raise NotImplementedError


class BalancedWeights(Weights):
    """For alternating directions, which converge fastest where stiffness matches curvature.

    A multiplier that changes while its terms hardly move shows a curvature above the stiffness, and
    the reverse one below it. A weight follows that ratio by a factor of beta a round at most.
    """

    def __init__(self, session: Session, sizes: Array) -> None:
        super().__init__(session, sizes, beta=1.4, gamma=0.7, patience=15)
        self._squares = np.zeros((2, len(sizes)))
        """Fading sums of each constraint's share in the pushes, and in the drifts."""

    def _adapted(self, scaled: Progress, forces: Array, slow: np.ndarray) -> Array:
        stiffness, most = self._stiffness, self._factor
        near = scaled.gaps.max() <= _NEAR
        # Far away the ratio misleads, so it leans toward the usual stiffness.
        usual = _USUAL_STIFFNESS * np.maximum(forces, 1.0)
        drifts = scaled.drifts * (stiffness / usual) ** (0.2 if near else 0.7)
        squares = stiffness * np.array([scaled.pushes, drifts]) ** 2
        self._squares = 0.5 * self._squares + squares / (squares.sum() + 1e-300)
        pushed, drifted = self._squares + _QUIET * self._squares.sum(axis=0).mean() + 1e-300
        may_grow = slow & (scaled.gaps >= self._session.tol)
        factor = np.clip((pushed / drifted) ** 0.25, 1 / most, np.where(may_grow, most, 1.0))
        # A force bends a subproblem that is not convex, and its penalty has to outweigh that.
        least = np.minimum(forces if near else 2 * forces, most * stiffness)
        return np.maximum(stiffness * factor, least)


class NestedWeights(Weights):
    """The textbook rule, w <- beta w where |c| > gamma |c before|, and a way back down."""

    def __init__(self, session: Session, sizes: Array, beta: float, gamma: float) -> None:
        super().__init__(session, sizes, beta, gamma, patience=3)
        self.crawled = False
        """Whether the inner loop ran out of sweeps, which says that weights are too stiff."""

    def _adapted(self, scaled: Progress, forces: Array, slow: np.ndarray) -> Array:
        stiffness, factor = self._stiffness, self._factor
        if self.crawled:
            drag = stiffness * scaled.drifts
            soften = (drag >= 0.1 * drag.max()) & (stiffness > factor * forces)
            stiffness = np.where(soften, stiffness / factor, stiffness)
        else:
            wide = scaled.gaps > 0.3 * max(scaled.gaps.max(), self._session.tol)
            stiffness = np.where(slow & wide, factor * stiffness, stiffness)
        # Far away, softer weights would let a subproblem that is not convex collapse.
        least = _USUAL_STIFFNESS * np.maximum(forces, 1.0) * (scaled.gaps.max() > _NEAR)
        return np.maximum(stiffness, least)
