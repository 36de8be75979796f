"""The honest stop, for methods whose subproblems do not price their links.

The stopping test needs multipliers of the undecomposed problem. One quadratic program finds those
that fit the blocks' gradients best. No method takes a step from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..data.matrices import block_diagonal
from ..data.penalty import Penalty
from ..data.records import Round, Solution, SolveStatus, Status
from ..data.structure import Array, EvaluationError
from ..local.local_model import LocalModel
from ..local.subproblem import Report, Subproblem
from ..session import Halt, Session
from ..solvers.qp import SparseProgram, solve_dense

_MOST_DENSE = 200
_MASTER_CURVATURE = 1e-3


@dataclass(frozen=True)
class Tangent:
    """A block to first order, in the scaled variables and limits of `LocalModel`."""

    point: Array
    values: Array
    gradient: Array
    links: Array
    matrix: Array
    lower: Array
    upper: Array
    constraint_sizes: Array
    violation: float
    objective_swing: float
    link_floors: Array
    status: SolveStatus = SolveStatus.SOLVED
    """With `message`, how the optimization ended that led here."""
    message: str = ""


@dataclass(frozen=True)
class Linearize:
    """A task that returns a block's tangent, or why it has none."""

    point: Array
    objective_size: float

    def __call__(self, subproblem: Subproblem) -> Tangent | str:
        block, point = subproblem.block, self.point
        try:
            values, jacobian = subproblem.values(point), subproblem.jacobian(point)
        except EvaluationError as error:
            return str(error)
        sizes = subproblem.rescale(point, jacobian, self.objective_size)
        subproblem.memory.curvature.learn(point, jacobian, sizes, np.eye(1, len(values))[0])
        free = Penalty(*np.zeros((3, len(block.links))))
        model = LocalModel(block, free, point, values, jacobian, sizes, self.objective_size)
        return Tangent(
            point,
            values,
            model.scaled[0],
            model.links,
            model.matrix,
            model.lower,
            model.upper,
            model.constraint_sizes,
            float(model.violations(values).max(initial=0.0)),
            subproblem.objective_swing(point, jacobian, sizes),
            subproblem.link_floors(jacobian, sizes),
        )


def linearize(session: Session, points: Sequence[Array]) -> list[Tangent | str]:
    """Return every block's tangent."""
    tasks = {index: Linearize(point, session.objective_size) for index, point in enumerate(points)}
    return list(session.run(tasks).values())


def first_tangents(session: Session) -> list[Tangent]:
    """Return the tangents at the start, where `Session.begin` has already paid for them."""
    tangents = []
    for found in linearize(session, session.points):
        if isinstance(found, str):
            raise Halt(Status.EVALUATION_FAILED, found)
        tangents.append(found)
    return tangents


def first_slopes(session: Session) -> Array:
    """Return the links' multipliers that fit the gradients at the start best."""
    return _best_multipliers(session, first_tangents(session), session.design)[0]


def certify(session: Session, found: Sequence[Tangent | str], targets: Array) -> Round:
    """Return the record of a round in which the blocks aimed at these master variables."""
    decomposition = session.decomposition
    tangents = [one for one in found if isinstance(one, Tangent)]
    slopes = np.zeros(len(decomposition.links))
    if len(tangents) < len(found):
        reports = [_unjudged(session, index, one) for index, one in enumerate(found)]
    else:
        responses = session.responses([tangent.values for tangent in tangents])
        design = session.nearest(responses, session.sizes, targets)
        slopes, multipliers = _best_multipliers(session, tangents, design)
        reports = [
            _report(tangent, slopes[span], limits, session.objective_size)
            for tangent, span, limits in zip(
                tangents, decomposition.spans, multipliers, strict=True
            )
        ]
    penalty = Penalty(targets[decomposition.links], slopes, np.zeros(len(slopes)))
    return session.assess(reports, penalty, targets)


def _best_multipliers(
    session: Session, tangents: Sequence[Tangent], design: Array
) -> tuple[Array, list[Array]]:
    """Project the steepest descent onto the linearized problem, with its gaps left as they are.

    Return the links' slopes, and the scaled multipliers of each block's limits.
    """
    decomposition, sizes, size = session.decomposition, session.sizes, session.objective_size
    master, links = decomposition.master, decomposition.links
    count = len(links)
    row_sizes = np.sqrt(master.squares @ sizes**2)
    row_sizes[row_sizes == 0] = 1.0
    rows = sparse.diags_array(1 / row_sizes) @ master.matrix @ sparse.diags_array(sizes)
    picks = sparse.csr_array((np.ones(count), (np.arange(count), links)), (count, len(design)))
    moves = sparse.diags_array(1 / sizes[links]) @ block_diagonal([t.links for t in tangents])
    matrix = sparse.block_array(
        [[block_diagonal([t.matrix for t in tangents]), None], [-moves, picks], [None, rows]],
        format="csr",
    )
    widths = [len(tangent.point) for tangent in tangents]

    def stacked(own: Sequence[Array], bound: Array, limit: Array) -> Array:
        return np.concatenate(
            [
                *(limits[:width] for limits, width in zip(own, widths, strict=True)),
                (bound - design) / sizes,
                *(limits[width:] for limits, width in zip(own, widths, strict=True)),
                np.zeros(count),
                (limit - master.matrix @ design) / row_sizes,
            ]
        )

    lower = stacked([tangent.lower for tangent in tangents], master.lower, master.row_lower)
    upper = stacked([tangent.upper for tangent in tangents], master.upper, master.row_upper)
    equal = lower == upper
    lower = np.where(lower < -1e3, -np.inf, np.minimum(np.where(equal, 0.0, lower), 0.0))
    upper = np.where(upper > 1e3, np.inf, np.maximum(np.where(equal, 0.0, upper), 0.0))
    gradient = np.concatenate([*(tangent.gradient for tangent in tangents), master.cost * sizes])
    curvature = np.concatenate(
        [np.ones(sum(widths)), np.where(decomposition.counts > 0, _MASTER_CURVATURE, 1.0)]
    )
    found = None
    if len(lower) <= _MOST_DENSE:
        found = solve_dense(np.diag(curvature), gradient / size, matrix.toarray(), lower, upper)
    if found is None:
        program = SparseProgram(sparse.diags_array(curvature), matrix, lower, upper)
        found = program.solve(gradient / size)
    multipliers = np.zeros(len(lower)) if found is None else found.multipliers
    heights = [len(tangent.matrix) for tangent in tangents]
    parts = np.split(multipliers, np.cumsum([*widths, len(design), *heights, count]))
    bounds, constraints = parts[: len(widths)], parts[len(widths) + 1 : -2]
    limits = [np.concatenate(pair) for pair in zip(bounds, constraints, strict=True)]
    return parts[-2] * size / sizes[links], limits


def _report(tangent: Tangent, slopes: Array, multipliers: Array, size: float) -> Report:
    """Measure stationarity with these multipliers, as `LocalModel.stationarity` does."""
    bounds, constraints = np.split(multipliers, [len(tangent.point)])
    residual = (tangent.gradient - slopes @ tangent.links) / size
    residual += bounds + constraints @ tangent.matrix
    slack = np.where(multipliers > 0, tangent.upper, -tangent.lower)
    claimed = np.minimum(np.abs(multipliers), 1.0) * np.clip(slack, 0.0, 1.0)
    solution = Solution(
        tangent.status,
        tangent.point,
        tangent.values,
        -constraints * size / tangent.constraint_sizes,
        tangent.constraint_sizes,
        tangent.message,
    )
    stationarity = size * float(max(np.abs(residual).max(), claimed.max()))
    return Report(
        solution,
        slopes,
        stationarity,
        tangent.violation,
        tangent.objective_swing,
        tangent.link_floors,
    )


def _unjudged(session: Session, index: int, found: Tangent | str) -> Report:
    """Return a block's report in a round where some block could not be evaluated."""
    block = session.decomposition.blocks[index]
    slopes, constraints = np.zeros(len(block.links)), len(block.constraint_lower)
    if isinstance(found, Tangent):
        return _report(found, slopes, np.zeros(len(found.lower)), session.objective_size)
    solution = Solution(
        SolveStatus.EVALUATION_FAILED,
        session.points[index],
        np.full(1 + constraints + len(slopes), np.nan),
        np.zeros(constraints),
        np.ones(constraints),
        found,
    )
    return Report(solution, slopes, np.inf, np.inf, 0.0, slopes)
