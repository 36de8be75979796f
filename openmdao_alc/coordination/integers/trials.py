"""A choice of the integers with its continuous optimum, by which alone it is judged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..data.records import Outcome, Round, Status
from .choices import Choice

_FEASIBLE = 10.0
"""How many tolerances of inconsistency a design may have whose solve did not finish."""
_APART = 1e-4
"""A solve that is stuck at a larger inconsistency has found no feasible design."""
_SETTLED, _SAFETY = 1e-2, 10.0
"""Below that residual, this many times its first-order worth bounds what a solve can still gain."""
_NEARER = 0.99
"""The share of its inconsistency below which one infeasible choice improves on another."""
_REST = 8
"""A solve that comes no nearer in this many rounds is likely to have no feasible design."""
LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT)


class Trial(NamedTuple):
    """How the continuous problem of a choice ended."""

    choice: Choice
    outcome: Outcome
    tol: float
    is_hasty: bool = False
    """True if it only seemed infeasible, and was given up without the recoveries."""

    @property
    def inconsistency(self) -> float:
        """That of its best round."""
        return self.outcome.best.inconsistency if self.outcome.best else np.inf

    @property
    def objective(self) -> float:
        """That of its best round, or infinity if that is not feasible."""
        best, status = self.outcome.best, self.outcome.status
        is_met = status is Status.SUCCESS or self.inconsistency <= _FEASIBLE * self.tol
        return best.objective if best and (is_met or status is Status.UNBOUNDED) else np.inf

    @property
    def is_feasible(self) -> bool:
        """Whether it found a design that meets the constraints."""
        return self.objective < np.inf

    def beats(self, other: Trial) -> bool:
        """Tell whether it is better, by more than the tolerance and the noise of either."""
        own, theirs = self.outcome.best, other.outcome.best
        if not (own and theirs and self.is_feasible and other.is_feasible):
            nearer = self.inconsistency < _NEARER * other.inconsistency
            return self.is_feasible or (nearer and not other.is_feasible)
        size = min(theirs.objective_size * len(theirs.solutions), abs(theirs.objective))
        return own.objective < theirs.objective - max(self.tol, own.noise, theirs.noise) * size

    def is_conclusive(self, objective: float) -> bool:
        """Tell whether it shows if its choice can get below this `objective`."""
        best, status = self.outcome.best, self.outcome.status
        if status in (Status.SUCCESS, Status.INFEASIBLE) or (best and is_lost(best, objective)):
            return True
        if best is None:
            return status is Status.EVALUATION_FAILED
        return status not in LIMITS and self.inconsistency > max(_APART, _FEASIBLE * self.tol)


def is_resting(rounds: Sequence[Round]) -> bool:
    """Tell whether the last rounds of a solve have stayed apart, and have come no nearer."""
    gaps = [record.inconsistency for record in rounds]
    before, since = min(gaps[:-_REST], default=np.inf), min(gaps[-_REST:], default=0.0)
    return since > _NEARER * before > _SETTLED


def is_lost(record: Round, objective: float) -> bool:
    """Tell whether a round is too near to its optimum to get below this `objective` any more."""
    residual = max(record.inconsistency, record.dual_residual)
    reach = record.objective_size * sum(len(solution.point) for solution in record.solutions)
    settled = record.accepted and residual < _SETTLED
    return settled and record.objective - _SAFETY * residual * reach > objective
