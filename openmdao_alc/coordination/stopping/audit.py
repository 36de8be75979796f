"""A last check that a block's derivatives are those of its values.

The stopping test rests on derivatives. A component that declares too few of them would make any
point look optimal, so each block is differenced along one direction before success is claimed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..data.records import Round
from ..data.structure import Array, EvaluationError
from ..local.subproblem import Subproblem
from ..session import Session

_STEP = 1e-4
_ALLOWED = 0.02
"""The share of a response's change by which its derivatives may be off."""
_NEARBY = 5e-3
_SLIGHT = 1e-3
"""A slope below this share of its response's size is not checked."""


Failures = dict[int, tuple["Audit", list[int]]]
"""For each block with wrong derivatives, its audit and the rows of those responses."""


def wrong_derivatives(session: Session, failures: Failures) -> str:
    """Return a sentence on the responses whose derivatives contradict their values, or ''."""
    decomposition = session.decomposition
    for index, (_, rows) in failures.items():
        block = decomposition.blocks[index]
        links = [decomposition.master.variable_names[link] for link in block.links]
        names = ["the objective", *(f"'{name}'" for name in [*block.constraint_names, *links])]
        listed = ", ".join(names[row] for row in rows[:5])
        return f"in '{block.name}', the derivatives of {listed} disagree with differences"
    return ""


def failed_audits(session: Session, record: Round, passed: bool = False) -> Failures:
    """Audit every block at a record's design.

    At a design that has `passed` the KKT test, an error counts only as far as its multiplier makes
    it matter. One of e in the Lagrangian's slope costs the objective about e^2.
    """
    harmless, tasks = np.sqrt(session.settings.tol) * session.scales.unit, {}
    noise = np.broadcast_to(session.floor.rows, session.problem.height)
    for index, block in enumerate(session.decomposition.blocks):
        solution = record.solutions[index]
        sizes = record.objective_size, solution.constraint_sizes, record.sizes[block.links]
        own = np.append(session.floor.objective, noise[session.problem.rows[index]])
        least = _SLIGHT * np.hstack(sizes)
        if passed:
            prices = np.abs(session.problem.weighting(session.latest.multipliers, index))
            least = np.maximum(least, harmless / (prices + 1e-100))
        tasks[index] = Audit(solution.point, np.hstack(sizes), least, own)
    return {index: (tasks[index], rows) for index, rows in session.run(tasks).items() if rows}


def mend_derivatives(session: Session) -> bool:
    """Assume no sparsity that was only sampled. Tell whether any block did so far."""
    return any(session.run_all([Subproblem.drop_colorings] * len(session.points)))


@dataclass(frozen=True)
class Audit:
    """A task that returns the rows of the responses whose derivatives are wrong at `point`."""

    point: Array
    sizes: Array
    """Those of the responses."""
    least_changes: Array
    """For each response, a scaled slope that is too small to count."""
    noise: Array

    def __call__(self, subproblem: Subproblem) -> list[int]:
        block, point = subproblem.block, self.point
        if subproblem.differences:
            return []
        sizes = subproblem.sizes_at(point)
        draws = np.random.default_rng(0).uniform(-1.0, 1.0, len(point))
        direction = sizes * (draws + 0.5 * np.sign(draws)) / 1.5
        ahead = point + 10 * _STEP * direction
        direction[(ahead < block.lower) | (ahead > block.upper)] *= -1
        try:
            near = self._probe(subproblem, direction, _STEP)
            if not near.suspect.any():
                return []
            far = self._probe(subproblem, direction, 10 * _STEP)
            if not (near.suspect & far.suspect).any():
                return []
            near_miss, far_miss = near.miss(subproblem), far.miss(subproblem)
            beyond = far.slopes_at_end(subproblem)
        except EvaluationError:
            return []
        # An inner solver's noise fades over a longer step, and a wrong derivative does not.
        wrong = (near_miss * far_miss > 0) & (abs(far_miss) > 0.4 * abs(near_miss))
        # Derivatives that are mostly round-off scatter so widely as to allow any slope. But where
        # the values lie on a line, only a kink excuses them, and they are right beyond it.
        gap = abs(near.measured - near.told)
        straight = near.suspect & (abs(far.measured - near.measured) < 0.1 * gap)
        wrong |= straight & (abs(beyond - far.measured) > 0.15 * gap)
        return [int(row) for row in np.flatnonzero(wrong)]

    def _probe(self, subproblem: Subproblem, direction: Array, length: float) -> _Probe:
        block, values = subproblem.block, subproblem.values(self.point)
        jacobian = subproblem.derivatives(self.point)
        end = np.clip(self.point + length * direction, block.lower, block.upper)
        move = (end - self.point) / length
        margin = _ALLOWED * jacobian.magnitudes().times(np.abs(move), block.height)
        margin += self.least_changes + (1e-14 * np.abs(values) + self.noise) / length
        measured = (subproblem.values(end) - values) / length
        return _Probe(end, move, length, measured, jacobian.times(move, block.height), margin)


@dataclass(frozen=True)
class _Probe:
    """The responses' slopes over one step: as measured, and as the derivatives told them."""

    end: Array
    move: Array
    length: float
    measured: Array
    told: Array
    margin: Array

    @property
    def suspect(self) -> NDArray[np.bool_]:
        return abs(self.measured - self.told) > self.margin

    def slopes_at_end(self, subproblem: Subproblem) -> Array:
        return subproblem.derivatives(self.end).times(self.move, len(self.told))

    def miss(self, subproblem: Subproblem) -> Array:
        """Return by how much each measured slope lies outside what the derivatives allow."""
        # Curvature and kinks put the measured slope between the slopes at the two ends.
        here, there = self.told, self.slopes_at_end(subproblem)
        # A differenced derivative is the true one of a point nearby.
        margin = self.margin + _NEARBY * np.abs(there - here) / self.length
        low, high = np.minimum(here, there) - margin, np.maximum(here, there) + margin
        return self.measured - np.clip(self.measured, low, high)
