"""The remedy for derivatives that prove wrong at a design which they show as optimal.

The block is differenced there by every variable, and from then on by those that it had wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.structure import Array, EvaluationError
from ..local.evaluator import DIFFERENCE_STEP
from ..local.subproblem import Subproblem
from ..session import Session
from .audit import Failures

_ERROR = 1e-3
"""A derivative that misses less than this share of its response's change is left as it is."""
_MOST_COST = 10
"""The search takes an evaluation a variable. It may cost so many times all that went before."""


def correct_derivatives(session: Session, failures: Failures) -> bool:
    """Correct each block that has failed its audit. Tell whether all could be."""
    blocks, tasks = session.decomposition.blocks, {}
    for index, (audit, _) in failures.items():
        cost = session.costs[index]
        if len(blocks[index].start) > _MOST_COST * (cost.evaluations + cost.gradients):
            return False
        tasks[index] = _Correct(audit.point, audit.sizes, audit.noise)
    session.corrected.update(tasks)
    return all(session.run(tasks).values())


def corrections_made(session: Session) -> list[str]:
    """Return a remark on the blocks whose derivatives were corrected, if there are any."""
    blocks = session.decomposition.blocks
    names = ", ".join(f"'{blocks[index].name}'" for index in sorted(session.corrected))
    remark = f"with differences in place of wrong derivatives in {names}. Run check_partials"
    return [remark] if names else []


@dataclass(frozen=True)
class _Correct:
    """A task that finds the variables to difference by, and tells whether any is new."""

    point: Array
    response_sizes: Array
    noise: Array

    def __call__(self, subproblem: Subproblem) -> bool:
        block, point, memory = subproblem.block, self.point, subproblem.memory
        values, jacobian = subproblem.values(point), subproblem.jacobian(point)
        sizes = np.minimum(subproblem.sizes_at(point), block.upper - block.lower)
        allowed = _ERROR * np.maximum(np.abs(jacobian) @ sizes, self.response_sizes)
        allowed += 2 * (1e-14 * np.abs(values) + self.noise) / DIFFERENCE_STEP
        columns = np.setdiff1d(np.flatnonzero(sizes), memory.differenced).tolist()
        try:
            errors = np.abs(subproblem.differences_by(columns, point) - jacobian[:, columns])
        except EvaluationError:
            return False
        wrong = np.compress((errors * sizes[columns] > allowed[:, None]).any(axis=0), columns)
        memory.differenced += tuple(wrong.tolist())
        memory.jacobians.clear()
        return bool(len(wrong))
