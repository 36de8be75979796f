"""BLISS-2000's system level: optimize the master's variables and the weights, on the surfaces.

Each computed link must equal its master variable. As the paper's section 6 has it for the other
methods, the terms of a linking constraint are such links, and the constraint stands here on their
support variables. So do the local constraints that a subproblem could not always meet by itself.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.matrices import Entries
from ...data.stacked import Iterate
from ...data.structure import Array, Master
from ...session import Session
from ...solvers.nonconvex import as_matrix
from ...solvers.step import Model
from ..classic.relaxation import master_within_copies
from .surfaces import Surface

_LEAST_WEIGHT = 0.03
"""A weight is sized as if its link made at least this share of a block's objective."""
_STEPS, _SETTLED = 8, 1e-4
"""The most SQP steps, and the share of the intervals by which the last may still move."""
_TIE_BREAK = 1e-2
"""The curvature that draws a weight to its aim, against the force of that weight."""
_DAMPING = 1e-6
_MARGIN = 1.5


class Intervals:
    """The system level's variables, the master's and then the weights, and their room to move.

    A move is in units of the `sizes`. A master variable that has no copy only follows its links.
    """

    def __init__(self, session: Session, design: Array, weights: Array, radius: float) -> None:
        decomposition, computed = session.decomposition, session.decomposition.computed
        self.master: Master = master_within_copies(decomposition)
        self.radius, self.centre = radius, np.concatenate([design, weights])
        least = _LEAST_WEIGHT * session.objective_size / session.link_sizes[computed]
        self.sizes = np.concatenate([session.sizes, np.maximum(np.abs(weights), least)])
        places = decomposition.links.copy()
        places[computed] = len(design) + np.arange(len(weights))
        self.places = [places[span] for span in decomposition.spans]
        """Where each block's settings stand among the variables."""
        self.limited = np.ones(len(self.centre), bool)
        self.limited[decomposition.links] = False
        self.limited[places] = True
        reach, free = np.where(self.limited, radius, np.inf), np.full(len(weights), np.inf)
        lower = (np.append(self.master.lower, -free) - self.centre) / self.sizes
        upper = (np.append(self.master.upper, free) - self.centre) / self.sizes
        self.lower, self.upper = np.clip(lower, -reach, 0.0), np.clip(upper, 0.0, reach)

    def moved(self, move: Array) -> tuple[Array, Array]:
        """Return the master's variables and the weights after a move."""
        design, weights = np.split(self.centre + move * self.sizes, [len(self.master.start)])
        return np.clip(design, self.master.lower, self.master.upper), weights


class SystemLevel:
    """The problem on one round's surfaces."""

    def __init__(self, session: Session, intervals: Intervals, surfaces: Sequence[Surface]) -> None:
        self._session, self._intervals, self._surfaces = session, intervals, surfaces
        problem = session.problem
        self.price = 1.0
        """What a unit of `violation` has to cost for a merit function to be exact."""
        self._kept = ~problem.repeats
        for rows, surface in zip(problem.constraints, surfaces, strict=True):
            self._kept[rows] = surface.broken

    def predict(self, move: Array) -> Iterate:
        """Return the objective and the rows that the surfaces expect."""
        problem, intervals = self._session.problem, self._intervals
        pairs = zip(self._surfaces, intervals.places, strict=True)
        values = [surface.values(move[places]) for surface, places in pairs]
        points = [surface.centre.point for surface in self._surfaces]
        return problem.iterate(points, values, intervals.moved(move)[0])

    def violation(self, at: Iterate, predicted: bool = False) -> float:
        """Return the norm of the scaled violations."""
        excess = self._session.problem.excess(at.rows) / self._session.scales.rows
        return float(np.linalg.norm(excess[self._kept] if predicted else excess))

    def optimize(self, aims: Array) -> Array:
        """Return the best move within the intervals, or else the one that is nearest to feasible.

        Where a subproblem rests on its limits, its weights have no effect. They are then drawn to
        their `aims`, so that the next intervals may reach the weights at which it would move.
        """
        session, intervals, kept = self._session, self._intervals, self._kept
        problem, sizes, count = session.problem, intervals.sizes, len(session.sizes)
        rows, unit, computed = session.scales.rows, session.objective_size, problem.computed[0]
        forces = sizes[count:] * session.link_sizes[session.decomposition.computed] / unit
        pull = np.append(np.zeros(count), _TIE_BREAK * forces)
        goal = np.append(np.zeros(count), aims - intervals.centre[count:]) / sizes
        goal = np.clip(goal, intervals.lower, intervals.upper)
        multipliers, move = np.zeros(len(problem.lower)), np.zeros(len(sizes))
        prices = multipliers[problem.width :]
        prices[computed] = intervals.centre[count:]
        for _ in range(_STEPS if len(move) else 0):
            gradient, jacobian, hessian = self._derivatives(move, multipliers)
            here = self.predict(move).rows
            lower = np.append(
                intervals.lower - move, ((problem.lower[problem.width :] - here) / rows)[kept]
            )
            upper = np.append(
                intervals.upper - move, ((problem.upper[problem.width :] - here) / rows)[kept]
            )
            hessian = Entries.joined([hessian, Entries.along_diagonal(pull + _DAMPING)])
            model = Model(
                as_matrix(hessian, len(move), len(move)),
                as_matrix(jacobian, kept.sum(), len(move)),
                lower,
                upper,
                np.append(0 * move, prices[kept]),
            )
            radii = np.where(intervals.limited, 4 * intervals.radius, np.inf)
            hard = len(intervals.master.row_lower)
            step = model.step(gradient + pull * (move - goal), lower, upper, radii, hard)
            if step is None:
                break
            move = np.clip(move + step.move, intervals.lower, intervals.upper)
            if not step.relaxed:
                prices[kept] = step.multipliers[len(move) :] * unit / rows[kept]
            if np.abs(step.move).max(initial=0.0) < _SETTLED * intervals.radius:
                break
        self.price = max(_MARGIN * float(np.linalg.norm((prices * rows)[kept])) / unit, 1.0)
        return move

    def _derivatives(self, move: Array, multipliers: Array) -> tuple[Array, Entries, Entries]:
        """Return the scaled gradient, Jacobian of the kept rows, and Hessian of the Lagrangian."""
        session, intervals = self._session, self._intervals
        problem, master, sizes = session.problem, intervals.master, session.sizes
        gaps, made = problem.computed[0], problem.computed[1] - problem.y.start
        gradient = np.zeros(len(move))
        gradient[: len(sizes)] = master.cost * sizes
        linking = Entries(*master.entries).at(problem.linking.start, 0)
        slopes = [Entries(gaps, made, -sizes[made]), linking.scaled(np.ones(problem.height), sizes)]
        bends = []
        for j, (surface, places) in enumerate(zip(self._surfaces, intervals.places, strict=True)):
            jacobian = surface.jacobian(move[places])
            gradient[places] += jacobian[0]
            rows, columns, values = Entries.of(jacobian[1:])
            slopes.append(Entries(rows + problem.rows[j].start, places[columns], values))
            first, second, values = surface.hessian(problem.weighting(multipliers, j))
            bends.append(Entries(places[first], places[second], values / session.objective_size))
        whole = Entries.joined(slopes).scaled(1 / session.scales.rows, np.ones(len(move)))
        rows, columns, values = whole.where(self._kept[whole.rows])
        kept = Entries(np.cumsum(self._kept)[rows] - 1, columns, values)
        return gradient / session.objective_size, kept, Entries.joined(bends)
