"""Weights that adapt both ways, for the methods that have no curvature to go by.

Weights that only grow freeze the design wherever it happens to be consistent. They are kept here
as stiffnesses, the pure numbers 2 w^2 for constraints and an objective of size one, so that they
follow those sizes.
"""

from __future__ import annotations

import numpy as np

from .records import Round, Status
from .session import Halt, Session
from .structure import Array

P = dict(
    first=10.0,
    beta=1.2,
    mem=0.5,
    bias=1.0,
    floor=2.0,
    low=1e-2,
    high=1e3,
    pw=0.5,
    mix=0.03,
    alpha=0.5,
    gamma=0.0,
    ref=3.0,
    nfirst=10.0,
    nfloor=1.0,
)
_SOFTEST, _STIFFEST = 1e-2, 1e8
_HOPELESS_FORCE = 1e5


class Weights:
    """A weight for each relaxed constraint. A subclass says how they change."""

    def __init__(self, session: Session, sizes: Array, first: float, patience: int) -> None:
        weight = session.settings.initial_weight
        self._session, self._sizes, self._patience = session, sizes, patience
        self._stiffness = np.full(len(sizes), first if weight is None else 2 * weight**2)
        self._gaps = np.full(len(sizes), np.inf)
        self._inconsistencies: list[float] = []

    def weights(self) -> Array:
        """Return w for the next round."""
        return np.sqrt(0.5 * self._stiffness * self._session.objective_size) / self._sizes

    def resume(self, weights: Array) -> None:
        """Go on from these weights."""
        self._stiffness = self._stiffness * (weights / self.weights()) ** 2

    def stiffen(self) -> None:
        """Hold every constraint closer."""
        self._stiffness = np.minimum(4 * self._stiffness, _STIFFEST)

    def update(
        self, record: Round, sizes: Array, gaps: Array, drifts: Array, multipliers: Array
    ) -> None:
        """Take what a sweep left. Raise `Halt` if no force closes the gaps."""
        self._sizes = sizes
        gaps, forces = np.abs(gaps) / sizes, np.abs(multipliers) * sizes
        forces /= self._session.objective_size
        if len(gaps):
            stiffness = self._adapted(gaps, np.abs(drifts) / sizes, forces)
            self._stiffness = np.clip(stiffness, _SOFTEST, _STIFFEST)
        self._gaps = gaps
        recent = self._inconsistencies = [
            *self._inconsistencies[-self._patience :],
            record.inconsistency,
        ]
        steady = min(recent) > max(0.9 * max(recent), self._session.tol)
        if len(recent) > self._patience and steady and forces.max(initial=0.0) > _HOPELESS_FORCE:
            raise Halt(Status.INFEASIBLE, evidence=record)

    def _adapted(self, gaps: Array, drifts: Array, forces: Array) -> Array:
        """Return the next stiffnesses, from scaled magnitudes."""
        raise NotImplementedError


class BalancedWeights(Weights):
    """For alternating directions."""

    def __init__(self, session: Session, sizes: Array) -> None:
        super().__init__(session, sizes, P["first"], patience=15)
        settings = session.settings
        self._beta = P["beta"] if settings.beta is None else settings.beta
        self._gamma = P["gamma"] if settings.gamma is None else settings.gamma
        self._mean_gaps = self._mean_drifts = np.zeros(len(sizes))

    def _adapted(self, gaps: Array, drifts: Array, forces: Array) -> Array:
        root = np.sqrt(self._stiffness)
        primal = P["bias"] * root * gaps
        dual = root * drifts * (self._stiffness / P["ref"] / np.maximum(forces, 1)) ** P["alpha"]
        whole = np.linalg.norm([primal, dual]) + 1e-300
        self._mean_gaps = P["mem"] * self._mean_gaps + (primal / whole) ** 2
        self._mean_drifts = P["mem"] * self._mean_drifts + (dual / whole) ** 2
        quiet = P["mix"] * (self._mean_gaps + self._mean_drifts).mean() + 1e-300
        ratio = np.sqrt((self._mean_gaps + quiet) / (self._mean_drifts + quiet))
        most = self._beta**2
        factor = np.clip(
            ratio ** P["pw"],
            1 / most,
            np.where(
                gaps >= np.maximum(self._gamma * np.minimum(self._gaps, 1e300), self._session.tol),
                most,
                1.0,
            ),
        )
        least = np.minimum(P["floor"] * forces, most * self._stiffness)
        return np.clip(
            self._stiffness * factor,
            np.maximum(least, P["low"]),
            np.maximum(P["high"] * np.maximum(forces, 1.0), self._stiffness),
        )


class NestedWeights(Weights):
    """The textbook rule, w <- beta w where |c| > gamma |c before|, and a way back down."""

    def __init__(self, session: Session, sizes: Array, beta: float, gamma: float) -> None:
        super().__init__(session, sizes, P["nfirst"], patience=3)
        settings = session.settings
        self._beta = beta if settings.beta is None else settings.beta
        self._gamma = gamma if settings.gamma is None else settings.gamma
        self.crawled = False
        """Whether the inner loop ran out of sweeps, which says that weights are too stiff."""

    def _adapted(self, gaps: Array, drifts: Array, forces: Array) -> Array:
        stiffness, factor = self._stiffness, self._beta**2
        if self.crawled:
            drag = stiffness * drifts
            soften = (drag >= 0.1 * drag.max()) & (stiffness > factor * P["nfloor"] * forces)
            return np.where(soften, stiffness / factor, stiffness)
        grow = (gaps > self._gamma * self._gaps) & (gaps > 0.3 * max(gaps.max(), self._session.tol))
        return np.where(grow, factor * stiffness, stiffness)
