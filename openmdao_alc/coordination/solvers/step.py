"""One trust-region SQP step on a scaled model, for the master and for a subproblem alike."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.matrices import Matrix
from ..data.structure import Array, Indices
from .approach import normal_step, radius_of, violation_after, widened, within
from .nonconvex import prepare
from .qp import Minimum

_NORMAL_SHARE = 0.8
"""Of the radius, for the approach to the constraints. The rest is left to the objective."""
_SLACK = 0.9
"""Of an approach that falls short. To use all its room would leave the multipliers unbounded."""
_MET = 1e-3
"""Linearized constraints that keep less than this share of their violation count as met."""
_CRAMPED = 10.0
"""Where the radius holds against this many times the objective's force, the constraints only just
fit within it, and their multipliers would price the radius."""
_ROUNDING, _SOLVER_ERROR = 1e-11, 1e-7
_FADE, _FIRST_FADE = 0.3, 1.7
"""Curvature for each unit of force: always, and at first for a variable that cannot reach zero."""


class Step(NamedTuple):
    """A minimum of the model."""

    move: Array
    multipliers: Array
    """For each variable and then each row: positive at an upper limit. The radius has none."""
    left: float
    """The norm of the linearized violations after the move."""
    approach: Array | None = None
    """If the constraints are out of reach, the move that only approaches them."""

    @property
    def relaxed(self) -> bool:
        """Whether the constraints are out of reach."""
        return self.approach is not None


class Model:
    """Minimize ``gradient @ d + d @ hessian @ d / 2`` with ``lower <= [d, matrix @ d] <= upper``.

    The `last` multipliers tell which limits are likely to be active. For `owners` see `prepare`.
    """

    def __init__(
        self,
        hessian: Matrix,
        matrix: Matrix,
        lower: Array,
        upper: Array,
        last: Array,
        owners: Indices | None = None,
    ) -> None:
        self._matrix, equal = matrix, lower == upper
        near = np.abs(np.where(last > 0, upper, lower)) < 1
        sides = np.sign(last) * near * ~equal
        self._program = prepare(hessian, matrix, equal, sides, owners)

    def step(
        self, gradient: Array, lower: Array, upper: Array, radii: Array, hard: int = 0
    ) -> Step | None:
        """Return the best move within `radii`, or None if the solver fails.

        `radii` has one entry a variable, or a row for the way down and one for the way up.
        Where no move meets the constraints, first find how near one can come, and then the cheapest
        way to nearly that (Byrd and Omojokun). So the multipliers never price the violation. The
        last `hard` rows hold already, and are not traded against the others.
        """
        matrix, reach = self._matrix, np.full((2, len(lower)), np.inf)
        reach[:, : len(gradient)] = radii
        violation = partial(violation_after, matrix=matrix, lower=lower, upper=upper)

        def solve(low: Array, high: Array) -> tuple[Minimum | None, float]:
            """Return the minimum, and the force with which the radius holds it."""
            found = self._program.solve(gradient, *within(low, high, reach))
            if found is None:
                return None, 0.0
            held = np.where(found.multipliers > 0, upper > reach[1], -lower > reach[0])
            force = float(np.abs(found.multipliers[held]).sum())
            return Minimum(found.point, found.multipliers * ~held), force

        before = violation(0 * gradient)
        enough, (found, force) = _MET * before + _ROUNDING * len(lower), solve(lower, upper)
        cramped = before > _MET * radius_of(reach) and force > _CRAMPED * np.abs(gradient).sum()
        if found and not cramped:
            left = violation(found.point)
            if left <= enough + _SOLVER_ERROR * np.abs(found.point).max():
                return Step(*found, left)

        approach = normal_step(matrix, lower, upper, _NORMAL_SHARE * reach, hard, enough)
        approach *= _SLACK if violation(approach) > enough else 1.0
        reached = np.concatenate([approach, matrix @ approach])
        found, _ = solve(*widened(lower, upper, reached, _ROUNDING))
        if found is None:
            alone = Step(approach, np.zeros(len(lower)), violation(approach), approach)
            return alone if approach.any() else None
        left = violation(found.point)
        return Step(*found, left, approach if left > enough + 100 * _ROUNDING else None)


def damping(forces: Array, stride: float, signed: np.ndarray, lessons: int) -> Array:
    """Return the curvature that stands in for what has not been learned yet.

    Each of a variable's scaled `forces` is taken to fade over about its size. A variable that
    cannot reach zero often enters as a power, which curves more: a guess for the first steps. The
    damping goes with the last step's length, `stride`, so the last steps are Newton's.
    """
    guess = (_FADE + _FIRST_FADE * 0.7**lessons * signed) * min(stride, 1.0)
    # A variable on which nothing acts still needs some, or the program would have no one minimum.
    least = 1e-3 * min(forces.max(initial=0.0), 1e3) + 1e-6
    return guess * (forces + least) + 1e-9 * (1 + forces)
