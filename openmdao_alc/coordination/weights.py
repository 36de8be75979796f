"""Weights that adapt both ways, for the methods that have no curvature to go by."""

from __future__ import annotations

import numpy as np

from .records import Round, Status
from .session import Halt, Session
from .structure import Array

_FIRST_STIFFNESS = 30.0
_BETA = 1.15
_GAMMA = 0.9
_IMBALANCE = 3.0
_SOFTEST, _STIFFEST = 1e-2, 1e8
_WINDOW = 25


class BalancedWeights:
    """The textbook rule, w <- beta w where |c| > gamma |c before|, and a way back down.

    Weights that only grow freeze the design wherever it happens to be consistent. So a weight
    grows only while its gap is the larger residual, and shrinks while its target's drift is.
    Weights are kept as pure numbers, so that they follow the sizes of links and objective.
    """

    def __init__(self, session: Session) -> None:
        settings, count = session.settings, len(session.decomposition.links)
        self._session = session
        self._beta = _BETA if settings.beta is None else settings.beta
        self._gamma = _GAMMA if settings.gamma is None else settings.gamma
        first = (
            _FIRST_STIFFNESS if settings.initial_weight is None else 2 * settings.initial_weight**2
        )
        self._stiffness = np.full(count, first)
        if session.restart:
            self._stiffness = (session.restart.weights / session.weights(1.0)) ** 2
        self._gaps = np.full(count, np.inf)
        self._history: list[float] = []

    def weights(self) -> Array:
        """Return w for the next round."""
        return self._session.weights(self._stiffness)

    def stiffen(self) -> None:
        """Hold every link closer to its target, as after a copy went where its model fails."""
        self._stiffness = np.minimum(4 * self._stiffness, _STIFFEST)

    def update(self, record: Round, gaps: Array, drifts: Array) -> None:
        """Take each link's gap and the move of its target. Raise `Halt` if the gaps never close."""
        sizes = self._session.link_sizes
        gaps, forces = np.abs(gaps) / sizes, self._stiffness * np.abs(drifts) / sizes
        widest, strongest = gaps.max(initial=0.0), forces.max(initial=0.0)
        grow = (
            (gaps > self._gamma * self._gaps) & (gaps > 0.3 * widest) & (_IMBALANCE * gaps > forces)
        )
        shrink = (forces > 0.3 * strongest) & (forces > _IMBALANCE**2 * widest)
        factor = np.where(grow, self._beta**2, np.where(shrink, self._beta**-2, 1.0))
        self._stiffness = np.clip(self._stiffness * factor, _SOFTEST, _STIFFEST)
        self._gaps = gaps
        self._history = [*self._history[-_WINDOW:], record.inconsistency]
        steady = min(self._history) > max(0.95 * max(self._history), 100 * self._session.tol)
        if len(self._history) > _WINDOW and steady and strongest < 1e3 * widest:
            push = np.abs(record.multipliers) * sizes / self._session.objective_size
            if push.max(initial=0.0) > 1e3:
                raise Halt(Status.INFEASIBLE, evidence=record)
