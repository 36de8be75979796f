"""Which rounds to keep, and how far to trust the master: a trust-region funnel, as in Uno.

A round is judged by evaluated values alone: its objective, and h, the norm of its scaled gaps and
violations. The funnel is a bound on h that only comes down.
"""

from __future__ import annotations

import numpy as np

from ...data.stacked import Iterate
from ...session import Session
from .master import Plan

FIRST_RADIUS, LARGEST_RADIUS = 0.5, 1e3
_WIDTH, _HEADROOM = 0.3, 1.5
"""The funnel is at most that wide, or this many times the h that the run has reached."""
_SUFFICIENT_SAVING, _SUFFICIENT_APPROACH = 1e-4, 0.1
"""The shares of its predicted saving, or else of its predicted fall of h, that a round needs."""
_SWITCH = 0.999
"""A round is to lower the objective if its scaled, predicted saving is above this times h^2."""
_GOOD_MISS, _POOR_MISS, _HOPELESS_MISS, _WILD_MISS = 0.1, 0.3, 3.0, 100.0
"""The error of a prediction, against the step's length, at which the radius doubles, it halves,
the subproblems are not even asked, and it falls tenfold."""
_GOOD_APPROACH, _POOR_APPROACH = 0.6, 0.25
"""While the constraints are out of reach, these shares of h's predicted fall decide instead."""
_GOOD_SAVING = 0.75
"""A step that achieves this share of its predicted saving had more damping than it needed."""
_AT_RADIUS = 0.7
"""A step of this share of the radius was limited by it."""
_FASTEST_GROWTH = 8.0
_UNSEEN = 0.1
"""Of the tolerance. Values cannot overrule the derivatives on a saving as small as that."""
_SEEN = 0.01
"""Of the tolerance. A larger saving that turns into as large a loss shortens the radius."""
LEAST_CAUTION = 1e-4


class Funnel:
    """The bound on h, the trust radius, and the share of the usual damping that is needed."""

    def __init__(self, session: Session, radius: float) -> None:
        self._session, self.radius, self.caution = session, radius, 1.0
        self._width = max(_WIDTH, _HEADROOM * self.violation(session.at))

    def violation(self, at: Iterate) -> float:
        """Return h."""
        session = self._session
        return float(np.linalg.norm(session.problem.excess(at.rows) / session.scales.rows))

    def miss(self, plan: Plan, predicted: Iterate) -> float:
        """Return the worst scaled error of the plan's rows, where it matters to a limit."""
        problem = self._session.problem
        matters = (problem.excess(predicted.rows) > 0) | (plan.multipliers[problem.width :] != 0)
        errors = np.abs(predicted.rows - plan.rows) / self._session.scales.rows
        return float(errors[matters].max(initial=0.0))

    def accepts(self, plan: Plan, new: Iterate) -> bool:
        """Tell whether the point that a round reached is good enough for its plan."""
        session = self._session
        before, after = self.violation(session.at), self.violation(new)
        if plan.relaxed:
            return before - after >= _SUFFICIENT_APPROACH * (before - plan.left) > 0
        if not self._is_for_the_objective(plan):
            return after < self._width
        unseen = _UNSEEN * session.tol * session.scales.worth + session.floor.objective
        rounding = 1e-11 * session.scales.worth + 1e-14 * abs(new.objective)
        saved = session.at.objective - new.objective + rounding + unseen * (plan.saving < unseen)
        return after <= self._width and saved >= _SUFFICIENT_SAVING * plan.saving

    def error(self, plan: Plan, predicted: Iterate) -> float:
        """Return the miss or, if that is more, a like measure of the saving that is lacking."""
        session = self._session
        lost = predicted.objective - session.at.objective + plan.saving
        lost *= _GOOD_MISS / (session.objective_size * len(session.points))
        return max(self.miss(plan, predicted), lost)

    def is_hopeless(self, plan: Plan, predicted: Iterate) -> bool:
        """Tell whether a predicted point is too far off for the subproblems to mend."""
        near = self.error(plan, predicted) <= _HOPELESS_MISS * plan.length + 1e-3
        return not (near or self.accepts(plan, predicted))

    def advance(self, plan: Plan, new: Iterate, miss: float) -> None:
        """Take note of a round that is kept, before the session adopts it."""
        length = plan.length
        before, after = self.violation(self._session.at), self.violation(new)
        if not (plan.relaxed or self._is_for_the_objective(plan)):
            self._width = (self._width + after) / 2
        self._width = min(self._width, max(_WIDTH, _HEADROOM * after))
        good = miss <= _GOOD_MISS * length and not plan.relaxed
        hoped, saved = self._lagrangian_savings(plan, new)
        gained = self._session.at.objective - new.objective > _GOOD_SAVING * plan.saving > 0
        has_lost = saved < -hoped < -_SEEN * self._session.tol * self._session.scales.worth
        if good and (gained or abs(saved - hoped) < (1 - _GOOD_SAVING) * hoped):
            self.caution = max(self.caution / 3, LEAST_CAUTION)
        else:
            self.caution = min(3 * self.caution, 1.0)
        if plan.relaxed:
            share = (before - after) / (before - plan.left)
            if share > _GOOD_APPROACH:
                growth = np.clip(_GOOD_MISS * length / (2 * miss + 1e-300), 2, _FASTEST_GROWTH)
                self.radius = max(self.radius, float(growth) * length)
            elif share < _POOR_APPROACH:
                self.radius /= 2
        elif miss > _POOR_MISS * length and length > 0.1 * self.radius:
            self.radius = length / 2
        elif has_lost and (after > before or new.objective > self._session.at.objective):
            self.radius = length / 2  # the funnel alone would let steps zigzag across a kink
        elif good and length > _AT_RADIUS * self.radius:
            self.radius *= 2
        floor = self._session.floor.stationarity
        if floor and self._session.residuals.stationarity < floor:
            # Noise now steers the steps, which would only keep breaking the constraints.
            self.radius = min(self.radius, max(length / 3, 10 * after))
        self.radius = min(self.radius, LARGEST_RADIUS)

    def reject(self, length: float, error: float = 0.0) -> None:
        """Take note of a step of this length that failed."""
        self.radius = min(length, self.radius) / (10 if error > _WILD_MISS * length else 2)
        self.caution = min(10 * self.caution, 1.0)

    def rescale(self, before: float) -> None:
        """Keep the point whose h was `before` inside the funnel, now that the scales are new."""
        room = min(self._width / (before + 1e-300), _HEADROOM)
        self._width = max(self._width, room * self.violation(self._session.at))

    def _lagrangian_savings(self, plan: Plan, new: Iterate) -> tuple[float, float]:
        """Return the predicted and the true one. Mending a violation can hide the objective's."""
        at, prices = self._session.at, plan.multipliers[self._session.problem.width :]
        hoped = plan.saving + prices @ (at.rows - plan.rows)
        return float(hoped), float(at.objective - new.objective + prices @ (at.rows - new.rows))

    def _is_for_the_objective(self, plan: Plan) -> bool:
        saving = plan.saving / self._session.objective_size
        return saving > _SWITCH * self.violation(self._session.at) ** 2
