"""The part of the proof that looks for a better design nearby, and believes only values.

Any slope looks level over a short enough move: a heater at 0 W hardly gains by its first watt. And
a rounded output or a table of steps has no slope at all. So the search goes outward in growing
steps, however small the sizes are. It never changes a size.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import lsqr

from ..data.matrices import sums
from ..data.stacked import Iterate, Linearized
from ..data.structure import Array
from ..session import BlockFailure, Session
from .kkt import Candidate, gradient_of

_FIRST_STEP, _GROWTH, _MOST_STEPS = 1e-3, 30.0, 14
"""In a variable's sizes. The last step is 10^16 of them."""
_FLAT_STEPS = (1e-3, 3e-2, 0.3)
_STILL, _SHIFT = 1e-5, 1e-2
"""In a variable's sizes: a move that is none to speak of, and one that shows a curvature."""
_MOST_PASSES = 10
"""Each carries a move one subproblem further downstream."""
_FADED = 0.1
"""A slope that keeps less than this share of itself has been brought to rest."""
_ROUNDING = float(np.finfo(float).eps)


class Better(NamedTuple):
    """A design that gains more than the tolerance."""

    variables: Array
    name: str
    """The variable that moved furthest."""


def better_design(session: Session, candidate: Candidate) -> Better | None:
    """Return a better design near one that has passed the KKT test, if there is one."""
    search = _Search(session, candidate)
    for look in (search.downhill, search.on_the_flat, search.off_the_saddle):
        with suppress(BlockFailure):
            if (move := look()) is not None:
                furthest = int(np.argmax(np.abs(move) / candidate.scales.variables))
                return Better(search.moved(move), session.problem.name(furthest))
    return None


class _Search:
    """Moves of the design variables, each with all its copies, judged by an augmented Lagrangian.

    Its penalty is what the other variables would pay to make up for the move's effect on the
    constraints. So a state that the objective never feels gains nothing by leaving its equation.
    """

    def __init__(self, session: Session, candidate: Candidate) -> None:
        self._session, self._candidate = session, candidate
        self._problem = problem = session.problem
        self._at, self._sizes = candidate.at, candidate.scales.variables
        width, same = problem.width, problem.originals
        self._prices = candidate.multipliers[width:]
        self._held = (self._prices != 0) | (problem.lower == problem.upper)[width:]
        self._stiffness = candidate.scales.worth / candidate.scales.rows**2
        self._stiffness += np.abs(self._prices) / candidate.scales.rows
        self._enough = max(session.settings.tol * candidate.scales.worth, session.floor.objective)
        self._enough += 100 * _ROUNDING * abs(self._at.objective)
        self._lower, self._upper = problem.lower[:width].copy(), problem.upper[:width].copy()
        np.maximum.at(self._lower, same, problem.lower[:width])
        np.minimum.at(self._upper, same, problem.upper[:width])
        self._free = (same == np.arange(width)) & (self._lower < self._upper)
        self._gaps, self._made = problem.computed
        self._free[self._made] = False

    def moved(self, move: Array) -> Array:
        """Return the variables after a move, which the couplings follow to first order."""
        problem, jacobian, move = self._problem, self._at.jacobian, move.copy()
        for _ in range(_MOST_PASSES):
            gaps = jacobian.times(move[problem.originals], problem.height)[self._gaps]
            if not gaps.any():
                break
            move[self._made] += gaps
        return problem.clip(self._at.variables + move[problem.originals])

    def _evaluate(self, move: Array) -> Iterate:
        problem, variables = self._problem, self.moved(move)
        return self._session.evaluate(problem.points(variables), variables[problem.y])

    def _gain(self, there: Iterate) -> float:
        change = there.rows - self._at.rows
        broken = np.where(self._held, change, self._problem.excess(there.rows))
        # A coupling that has moved by far more than its size is that much larger.
        growth = np.abs(there.variables - self._at.variables)[self._made]
        broken[self._gaps] /= 1 + growth / self._candidate.scales.rows[self._gaps]
        cost = self._prices @ change + self._stiffness @ broken**2 / 2
        return float(self._at.objective - there.objective - cost)

    def _forces(self, at: Linearized) -> Array:
        problem, known = self._problem, self._candidate
        gradient = gradient_of(problem, Candidate(at, known.scales, known.multipliers, known.kinks))
        return -sums(problem.originals, gradient, problem.width)

    def _reach(self, signs: Array) -> Array:
        here = self._at.variables
        return np.where(signs > 0, self._upper - here, here - self._lower)

    def downhill(self) -> Array | None:
        """Follow the projected gradient, in those variables whose slope lasts."""
        problem, forces = self._problem, self._forces(self._at)
        held = self._held.copy()
        held[problem.gaps] = False
        slopes = self._at.jacobian.where(held[self._at.jacobian.rows])
        squares = slopes.values**2 * self._stiffness[slopes.rows]
        bends = sums(problem.originals[slopes.columns], squares, problem.width)
        with np.errstate(over="ignore", invalid="ignore"):
            longest = np.minimum(self._reach(forces), np.abs(forces) / (bends + 1e-100))
            hopeful = self._free & (np.abs(forces) * longest > 2 * self._enough)
        best, most = None, self._enough
        for count in range(_MOST_STEPS):
            if not hopeful.any():
                break
            steps = np.minimum(_FIRST_STEP * _GROWTH**count * self._sizes, longest)
            move = hopeful * np.sign(forces) * steps
            try:
                there = self._evaluate(move)
                if (gain := self._gain(there)) > most:
                    best, most = move, gain
                elif best is not None or (gain < -self._enough and hopeful.sum() == 1):
                    break
                lasting = self._forces(self._session.linearize(there)) * forces > _FADED * forces**2
            except BlockFailure:
                break
            if (hopeful <= lasting & (steps == longest)).all():
                break
            hopeful &= lasting
        return best

    def on_the_flat(self) -> Array | None:
        """Try both ways each variable whose derivatives are all zero."""
        flat = self._free & ~self._sloped(self._at)
        for sign in (1.0, -1.0):
            with suppress(BlockFailure):
                if flat.any() and (found := self._flat_move(flat, sign)) is not None:
                    return found
        return None

    def off_the_saddle(self) -> Array | None:
        """Shift what a symmetry has kept at its start, and follow the forces that this wakes."""
        problem, sizes = self._problem, self._sizes
        loose = np.minimum(self._reach(sizes), self._reach(-sizes)) > _SHIFT * sizes
        still = np.abs(self._at.variables - problem.start) < _STILL * sizes
        unmoved = loose & still & self._sloped(self._at)[problem.originals]
        if not unmoved.any() or still.all():
            return None
        shift = self._tangent(np.cos(np.arange(problem.width)), unmoved)
        if np.abs(shift).max() < _SHIFT:  # it is the constraints that keep them there
            return None
        wide = np.maximum(sizes, np.minimum(problem.refs.variables, self._upper - self._lower))
        shift *= _SHIFT * sizes / np.abs(shift * sizes / wide).max()  # zero tells no size
        there = self._session.linearize(self._evaluate(shift))
        woken = self._tangent((self._forces(there) - self._forces(self._at)) * sizes, loose)
        woken *= _SHIFT * sizes / (np.abs(woken).max() or 1.0)
        moves = (shift + share * woken for share in (1.0, 0.1))
        return next((one for one in moves if self._gain(self._evaluate(one)) > self._enough), None)

    def _tangent(self, scaled: Array, movable: np.ndarray) -> Array:
        """Return the part of a scaled move that changes no held constraint, to first order."""
        weights = self._held / self._candidate.scales.rows
        slopes = self._at.jacobian.scaled(weights, self._sizes * movable)
        matrix, move = slopes.compressed(self._problem.height, len(scaled)), scaled * movable
        return move - lsqr(matrix, matrix @ move, atol=_STILL**2, btol=_STILL**2)[0]

    def _flat_move(self, flat: np.ndarray, sign: float) -> Array | None:
        """Move the `flat` variables together for as long as nothing changes, and then by halves."""
        for step in _FLAT_STEPS:
            move = sign * flat * np.minimum(step * self._sizes, self._reach(sign * flat))
            there = self._evaluate(move)
            if (gain := self._gain(there)) > self._enough:
                return move
            if gain == 0 or flat.sum() == 1:
                if gain < -self._enough:
                    return None
                continue
            # One that is pushed back there merely stands at its minimum, and would hide the others.
            rest = flat & (self._forces(self._session.linearize(there)) * sign >= 0)
            halves = np.array_split(np.flatnonzero(rest), 2 if (rest == flat).all() else 1)
            for half in filter(len, halves):
                chosen = np.isin(np.arange(len(flat)), half)
                if (found := self._flat_move(chosen, sign)) is not None:
                    return found
            return None
        return None

    def _sloped(self, at: Linearized) -> np.ndarray:
        problem = self._problem
        columns = at.jacobian.columns[~problem.repeats[at.jacobian.rows]]
        columns = problem.originals[np.append(columns, np.flatnonzero(at.gradient))]
        return np.bincount(columns, minlength=problem.width) > 0
