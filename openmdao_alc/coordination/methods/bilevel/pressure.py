"""How hard a bilevel master presses its subproblems to meet their targets."""

from __future__ import annotations

import numpy as np

from ...data.records import Round
from ...data.structure import Array
from ...session import Session
from .cutting_planes import Proposal
from .request import ALLOWANCE

_LEAST_ALLOWANCE = 1e-3
_FIRST_PRICE, _HIGHEST_PRICE = 4.0, 1e6
_FIRST_STIFFNESS, _STIFFEST, _STIFFER = 100.0, 1e8, 10.0
_STEEPER = 3.0


class Penalties:
    """The master minimizes the sum of the values, which include a penalty on the gaps.

    The penalty is exact if it has a finite `slope`.
    """

    def __init__(self, session: Session, slope: float = np.inf) -> None:
        self._session, self.allowance = session, ALLOWANCE
        self.stiffness, self.slope = _FIRST_STIFFNESS, slope
        self.budgets, self.floor, self.prices = 0, -np.inf, np.ones(len(session.points))

    @property
    def sharpest(self) -> float:
        """The most that a value can curve."""
        return self.stiffness

    def miss(self, centre: Round, values: Array) -> float:
        """Return the widest scaled gap."""
        gaps = np.abs(centre.targets - centre.responses) / self._session.link_sizes
        return float(gaps.max(initial=0.0))

    def follow(self, centre: Round, values: Array, proposal: Proposal) -> None:
        """Take note of a new centre."""

    def increase(self, centre: Round, values: Array) -> None:
        """Steepen the penalty if a gap is beyond its rounded part, and else narrow that."""
        if self.miss(centre, values) * self.stiffness <= self.slope:
            self.stiffness *= _STIFFER
        else:
            self.hold()

    def hold(self) -> None:
        """Keep the copies nearer to their targets, since a subproblem has run away or failed."""
        self.slope, self.stiffness = _STEEPER * self.slope, _STEEPER * self.stiffness

    def is_spent(self) -> bool:
        """Tell whether more would be of no use."""
        return self.stiffness > _STIFFEST or _HIGHEST_PRICE < self.slope < np.inf


class Budgets:
    """The master minimizes budgets for the objectives, and pays for each value above zero."""

    sharpest = 1e3
    """A value that curves more than this has a kink."""

    def __init__(self, session: Session) -> None:
        self._session, self.allowance = session, ALLOWANCE
        self.stiffness = self.slope = 0.0
        self.budgets = len(session.points)
        self.prices = np.full(self.budgets, _FIRST_PRICE)

    @property
    def floor(self) -> float:
        """The value below which a subproblem's answer makes no difference to the master."""
        return self.allowance * self._session.tol

    def miss(self, centre: Round, values: Array) -> float:
        """Return the worst value."""
        return float(values.max())

    def follow(self, centre: Round, values: Array, proposal: Proposal) -> None:
        """Take note of a new centre."""
        # A price far above its multiplier only shortens the steps along a curved boundary.
        self.prices = np.maximum(self.prices * np.maximum(2 * proposal.usage, 0.7), 2.0)
        # The KKT test weighs each miss at its price, and may want only that these be less.
        tol, within = self._session.tol, values.max() < 2 * self.floor
        if within and centre.inconsistency > tol and centre.dual_residual < 30 * tol:
            self.allowance = max(self.allowance / 2, _LEAST_ALLOWANCE)

    def increase(self, centre: Round, values: Array) -> None:
        """Raise the prices of the subproblems that miss their targets."""
        self.prices = np.where(values >= min(self.floor, values.max()), 4, 1) * self.prices

    def hold(self) -> None:
        """Do nothing, for these subproblems gain nothing by leaving their targets."""

    def is_spent(self) -> bool:
        """Tell whether more would be of no use."""
        return bool(self.prices.max() > _HIGHEST_PRICE)


Pressure = Penalties | Budgets
