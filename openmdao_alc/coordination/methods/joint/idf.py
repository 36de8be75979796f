"""Individual discipline feasible: one optimizer, with copies of the couplings among its variables.

No subproblem is optimized. The blocks are only evaluated, all at once, and a round is one step of
the same SQP method that the other architectures use for their subproblems.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...data.matrices import block_diagonal
from ...data.penalty import Penalty
from ...data.records import Round, SolveStatus, Status
from ...data.structure import Array, Block, EvaluationError
from ...local.sqp import Finish, Search
from ...local.subproblem import Subproblem
from ...local.survey import Inspect
from ...session import Halt, Session
from ...stopping.certificate import certify, linearize
from ..classic.relaxation import copy_bounds

_PATIENCE = 10


def idf(session: Session) -> Iterator[Round]:
    """Optimize the whole problem, a step a round."""
    session.begin()
    yield from joint_steps(session)


def joint_steps(session: Session) -> Iterator[Round]:
    """Yield the rounds of IDF from where the session has begun."""
    whole = _Whole(session)
    evaluator = Subproblem(whole.block)
    if isinstance(first := Inspect(whole.block.start)(evaluator), str):
        raise Halt(Status.EVALUATION_FAILED, first)
    point, stride, idle, best = first.point, 1.0, 0, np.inf
    tolerance = 0.0
    while True:
        # The optimizer sizes the whole objective, and the stopping test a block's share of it.
        goal = 0.1 * session.tol / len(session.points) * 10 ** round(np.log10(session.strictness))
        if tolerance != goal:
            tolerance = goal
            search = Search(evaluator, Penalty(*np.zeros((3, 0))), goal, session.objective_size)
        session.number += 1
        try:
            # A second step lets the optimizer measure curvature, when one has led nowhere.
            finish = search.run(point, stride, limit=2 if idle > 1 else 1)
        except EvaluationError as error:
            raise Halt(Status.EVALUATION_FAILED, str(error)) from None
        stride = float(np.abs((finish.model.point - point) / finish.model.sizes).max())
        point = finish.model.point
        record = certify(session, linearize(session, whole.points(point)), whole.design(point))
        yield record
        if record.accepted:
            session.adopt(record)
        error_left = finish.violation if finish.step.relaxed else record.dual_residual
        error_left = max(error_left, finish.violation)
        crawling = stride < 1e-4 or (finish.step.relaxed and error_left > 0.99 * best)
        idle = idle + 1 if crawling and error_left > 0.7 * best else 0
        best = min(best, error_left) if crawling else error_left
        if idle > _PATIENCE:
            raise _halt(finish, record)


def _halt(finish: Finish, record: Round) -> Halt:
    if finish.status is SolveStatus.EVALUATION_FAILED:
        return Halt(Status.EVALUATION_FAILED, finish.message, record)
    infeasible = finish.status is SolveStatus.INFEASIBLE
    return Halt(Status.INFEASIBLE if infeasible else Status.STALLED, evidence=record)


@dataclass(frozen=True)
class _Evaluate:
    point: Array
    derivatives: bool

    def __call__(self, subproblem: Subproblem) -> Array | str:
        try:
            return (subproblem.jacobian if self.derivatives else subproblem.values)(self.point)
        except EvaluationError as error:
            return f"in '{subproblem.block.name}', {error}"


class _Whole:
    """Problem (1) as one block.

    Its variables z are the master variables that are copied or have no link, and then each block's
    own. Any other master variable, a support variable say, is the response that defines it.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        decomposition = session.decomposition
        blocks, master, links = decomposition.blocks, decomposition.master, decomposition.links
        computed = decomposition.computed
        free = (decomposition.gather((~computed).astype(float)) > 0) | (decomposition.counts == 0)
        places = np.cumsum(free) - 1
        count = int(free.sum())
        self._columns = []
        for block in blocks:
            columns, copied = np.full(len(block.start), -1), block.copies >= 0
            columns[block.copies[copied]] = places[block.links[copied]]
            own = columns < 0
            columns[own] = count + np.arange(own.sum())
            count += int(own.sum())
            self._columns.append(columns)
        columns = np.concatenate(self._columns)
        self._spread = _picks(columns, count)
        start, lower, upper = np.zeros((3, count))
        start[columns] = np.concatenate(session.points)
        lower[columns] = np.concatenate([block.lower for block in blocks])
        upper[columns] = np.concatenate([block.upper for block in blocks])
        floor, ceiling = copy_bounds(decomposition)
        start[places[free]] = session.design[free]
        lower[places[free]] = np.maximum(floor, master.lower)[free]
        upper[places[free]] = np.minimum(ceiling, master.upper)[free]

        # Everything else is linear in [every block's responses, z].
        heights = [block.link_rows.start + len(block.links) for block in blocks]
        *rows, own_rows = np.split(np.arange(sum(heights) + count), np.cumsum(heights))
        pairs = list(zip(blocks, rows, strict=True))
        link_rows = np.concatenate([part[block.link_rows] for block, part in pairs])
        held_rows = np.concatenate([part[block.constraint_rows] for block, part in pairs])
        self._sources = sources = np.zeros(len(free), np.intp)
        sources[links] = link_rows
        sources[free] = own_rows[places[free]]
        tied = computed & (link_rows != sources[links])
        bounded = ~free & (np.isfinite(master.lower) | np.isfinite(master.upper))
        width = sum(heights) + count
        design = _picks(sources, width)
        objective = master.cost @ design
        objective[[part[0] for part in rows]] += 1.0
        self._mix = sparse.vstack(
            [
                sparse.csr_array(objective[None]),
                _picks(held_rows, width),
                _picks(link_rows[tied], width) - _picks(sources[links[tied]], width),
                master.matrix @ design,
                _picks(sources[bounded], width),
            ],
            format="csr",
        )
        ties, none = np.zeros(tied.sum()), np.zeros(0, np.intp)
        floors = [block.constraint_lower for block in blocks]
        ceilings = [block.constraint_upper for block in blocks]
        self.block = Block(
            "whole",
            self,
            np.clip(start, lower, upper),
            lower,
            upper,
            np.concatenate([*floors, ties, master.row_lower, master.lower[bounded]]),
            np.concatenate([*ceilings, ties, master.row_upper, master.upper[bounded]]),
            links=none,
            copies=none,
            variable_names=(),
            constraint_names=(),
        )

    def points(self, point: Array) -> list[Array]:
        """Return each block's variables."""
        return [point[columns] for columns in self._columns]

    def design(self, point: Array) -> Array:
        """Return the master's variables."""
        return np.concatenate([*self._evaluate(point, False), point])[self._sources]

    def values(self, point: Array) -> Array:
        """Return the objective and the constraints."""
        return self._mix @ np.concatenate([*self._evaluate(point, False), point])

    def jacobian(self, point: Array) -> Array:
        """Return their derivatives."""
        blocks = block_diagonal(self._evaluate(point, True)) @ self._spread
        return (self._mix @ sparse.vstack([blocks, sparse.eye_array(len(point))])).toarray()

    def _evaluate(self, point: Array, derivatives: bool) -> list[Array]:
        tasks = {index: _Evaluate(own, derivatives) for index, own in enumerate(self.points(point))}
        arrays = []
        for found in self._session.run(tasks).values():
            if isinstance(found, str):
                raise EvaluationError(found)
            arrays.append(found)
        return arrays


def _picks(columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return the matrix that picks these entries of a vector."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), (np.arange(count), columns)), (count, width))
