"""The master of equation (6), with each block's curvature in the place of its weight.

It is one quadratic program in the moves of all variables, which the solver condenses block by
block. Its solution gives the next targets, and its multipliers the next v.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...data.matrices import Entries
from ...data.stacked import Linearized
from ...data.structure import Array
from ...local.tasks import Curve
from ...scaling.scales import Scales
from ...session import Session
from ...solvers.approach import widened
from ...solvers.nonconvex import as_matrix
from ...solvers.step import Model, damping

_RESTORING = 0.01
"""A plan that removes less than this share of the violation leaves the objective out."""
_ON_THE_WAY = 0.5
"""How far the objective may turn a move aside from its approach to the constraints, in sizes. The
radius then grows with the fall of the violation alone, which says nothing for longer detours."""
_LEAST_SHARE = 0.03
"""Of the radius, for a variable in which some constraint curves sharply."""
_LEAST_KEPT = 1e-9
"""The share of a variable that is left after a move is not resolved below this."""
_FOLLOWING = 1e-6
"""A linked master variable follows its links. It has no radius, and this share of the damping."""


@dataclass(frozen=True)
class Plan:
    """What the master expects of the next round."""

    move: Array
    """Of every variable, in its own units."""
    length: float
    """The longest scaled move that the radius limits."""
    rows: Array
    """Their linear prediction."""
    multipliers: Array
    planes: dict[int, Array]
    """By block, the multipliers of its kinks, if it has any."""
    saving: float
    left: float
    """The norm of the scaled violations that the move cannot remove."""
    relaxed: bool
    """True if the constraints are out of reach, so that the move only approaches them."""
    restoring: bool
    """True if so much is left that the move does nothing but lower it."""


class Master:
    """The model of the whole problem where the session stands, on its scales."""

    def __init__(self, session: Session, multipliers: Array, stride: float, lessons: int) -> None:
        self._session, self._problem = session, session.problem
        problem, at, scales = session.problem, session.at, session.scales
        width, sizes, unit = problem.width, scales.variables, scales.objective
        weightings = (problem.weighting(multipliers, j) for j in range(len(problem.columns)))
        found = session.run_all(list(map(Curve, session.points, weightings)))
        bends, pieces, rooms = [], [at.jacobian.scaled(1 / scales.rows, sizes)], []
        height = problem.height
        for columns, (hessian, normals, room) in zip(problem.columns, found, strict=True):
            bends.append(hessian.at(columns.start, columns.start))
            if len(room):
                pieces.append(Entries.of(normals).at(height, columns.start))
            rooms.append(room)
            height += len(room)
        self._plane_ends = np.cumsum([len(room) for room in rooms])
        self._room = np.concatenate(rooms)
        self._hessian = Entries.joined(bends).scaled(sizes / unit, sizes)
        self._gradient = at.gradient * sizes / unit
        self._leashed = np.bincount(problem.targets, minlength=width) == 0
        own = at.jacobian.where(~problem.repeats[at.jacobian.rows]).magnitudes()
        forces = np.abs(at.gradient) + own.weighted(np.abs(multipliers[width:]), width)
        signed = (problem.lower[:width] > 0) | (problem.upper[:width] < 0)
        extra = damping(forces * sizes / unit, stride, signed, lessons)
        extra *= np.where(self._leashed, 1.0, _FOLLOWING)
        sharp, curved = np.ones(width), at.bends.magnitudes().scaled(1 / scales.rows, sizes**2)
        np.maximum.at(sharp, curved.columns, curved.values)
        self._shares = np.maximum(sharp**-0.5, _LEAST_SHARE)
        self._nearness = np.divide(sizes, at.variables, out=np.zeros(width), where=signed)
        self._limits = self._limits_from(at.rows)
        self._model = Model(
            as_matrix(Entries.joined([self._hessian, Entries.along_diagonal(extra)]), width, width),
            as_matrix(Entries.joined(pieces), height, width),
            *self._limits,
            np.append(multipliers, self._room < 1e-9),
            _owners(session),
        )

    def _limits_from(self, rows: Array) -> tuple[Array, Array]:
        problem, here = self._problem, np.concatenate([self._session.at.variables, rows])
        sizes = self._session.scales.limits
        lower, upper = (problem.lower - here) / sizes, (problem.upper - here) / sizes
        return np.append(lower, self._room - np.inf), np.append(upper, self._room)

    def plan(self, radius: float, miss: Array | None = None) -> Plan | None:
        """Return the best move within `radius`, corrected to second order for a `miss` of rows.

        A variable that cannot reach zero often has a pole there. So the radius r that lets it grow
        by the factor 1 + r only lets it shrink by that factor.
        """
        session, problem = self._session, self._problem
        at, scales, width = session.at, session.scales, problem.width
        limits = self._limits if miss is None else self._limits_from(at.rows + miss)
        radii = radius * self._shares
        radii = radii / (1 + radii * np.maximum([self._nearness, -self._nearness], 0.0))
        radii[:, ~self._leashed] = np.inf
        hard = problem.height - problem.linking.start + len(self._room)
        step = self._model.step(self._gradient, *limits, radii, hard)
        if step is None:
            return None
        violation = np.linalg.norm(problem.excess(at.rows) / scales.rows)
        restoring = step.relaxed and step.left > (1 - _RESTORING) * violation
        scaled = step.move
        if step.approach is not None:
            extra = step.move - step.approach
            longest = np.abs(extra[self._leashed]).max(initial=_ON_THE_WAY)
            scaled = step.approach + extra * (0.0 if restoring else _ON_THE_WAY / longest)
        move = problem.clip(at.variables + scaled * scales.variables) - at.variables
        multipliers, planes = np.split(step.multipliers * scales.objective, [len(problem.lower)])
        by_block = np.split(planes, self._plane_ends[:-1]) if planes.any() else []
        cost = self._gradient @ scaled + scaled @ self._hessian.times(scaled, width) / 2
        rows = at.rows + at.jacobian.times(move, problem.height)
        kept = np.clip(1 + scaled * self._nearness, _LEAST_KEPT, 1.0)
        return Plan(
            move=move,
            length=float(np.abs(scaled / self._shares / kept)[self._leashed].max(initial=0.0)),
            rows=rows,
            multipliers=multipliers / scales.limits * (not restoring),
            planes={j: own for j, own in enumerate(by_block) if own.any()},
            saving=-float(cost) * scales.objective,
            left=float(np.linalg.norm(problem.excess(rows) / scales.rows)),
            relaxed=step.relaxed,
            restoring=restoring,
        )


def _owners(session: Session) -> np.ndarray:
    """Return each variable's block. A master variable has one only if no other links to it."""
    problem, decomposition = session.problem, session.decomposition
    blocks = np.arange(len(problem.columns))
    own = np.repeat(blocks, [part.stop - part.start for part in problem.columns])
    shared = np.full(len(decomposition.counts), -1)
    shared[decomposition.links] = np.repeat(blocks, [s.stop - s.start for s in decomposition.spans])
    return np.concatenate([own, np.where(decomposition.counts == 1, shared, -1)])


def fitted_multipliers(session: Session, at: Linearized, scales: Scales) -> Array:
    """Return the multipliers that balance the gradients best, for a method that has none.

    They are those of the steepest descent, projected onto the linearized problem with its
    violations left as they are.
    """
    problem = session.problem
    width, here = problem.width, np.concatenate([at.variables, at.rows])
    limits = (problem.lower - here) / scales.limits, (problem.upper - here) / scales.limits
    lower, upper = widened(*limits, np.zeros(len(here)))
    linked = np.bincount(problem.targets, minlength=width) > 0
    hessian = as_matrix(Entries.along_diagonal(np.where(linked, 1e-3, 1.0)), width, width)
    matrix = as_matrix(at.jacobian.scaled(1 / scales.rows, scales.variables), problem.height, width)
    model = Model(hessian, matrix, lower, upper, 0 * here, _owners(session))
    gradient = at.gradient * scales.variables / scales.objective
    step = model.step(gradient, lower, upper, np.full(width, 1e3))
    return 0 * here if step is None else step.multipliers * scales.objective / scales.limits


def first_slopes(session: Session) -> Array:
    """Return the links' multipliers that fit the gradients best where the session stands."""
    multipliers = fitted_multipliers(session, session.at, session.scales)
    return -multipliers[session.problem.width + session.problem.gaps]
