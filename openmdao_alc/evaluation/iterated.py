"""The stage of the chain rule for a loop that is too large to factor, or that has no matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..coordination.data.structure import Array, EvaluationError
from .chain import WORK_SIZE, Stage
from .coupled import Coupled
from .factors import Factors
from .products import TOLERANCE, Products

USUAL_SWEEPS = 25
"""About what GMRES takes for one direction."""
ACCEPTABLE = 1e-7
"""The relative residual that will do once it stops falling, as a user's inner iteration may."""
RESTART = 200
"""GMRES keeps this many vectors."""


class _NotConverged(Exception):
    """GMRES has come to rest short of a solution, or has used up its sweeps."""


class Iterated:
    """A loop of stages, solved for the slots that feed back, by sweeps through the stages.

    Few such slots among matrices get a Schur complement. Otherwise the method is block
    Gauss-Seidel, accelerated by GMRES.

    Each of `members` lists stages, of which the first that is not singular serves. The loop's
    `matrix` is the last resort: when GMRES fails, or when it has taken `most_sweeps` at one point.
    """

    def __init__(
        self, members: Sequence[Sequence[Stage]], matrix: Coupled, slots: int, most_sweeps: float
    ) -> None:
        self._members, self._matrix, self._most_sweeps = members, matrix, most_sweeps
        self._slots, self._complement = slots, Factors(matrix.name)
        self.rows = self.columns = matrix.rows

    def update(self) -> None:
        self._stages = [_first_that_serves(stages) for stages in self._members]
        self._sweeps, self._by_matrix, self._by_complement = 0, False, False
        read, feedback = np.zeros(self._slots, bool), []
        for stage in self._stages:
            read[stage.columns] = True
            feedback.append(stage.rows[read[stage.rows]])
        read[self.rows] = False
        self._feedback, self.columns = np.concatenate(feedback), np.flatnonzero(read)

    def solve(self, known: Array) -> Array:
        """Return the change in the unknowns that changes the residuals by `known`."""
        if not self._by_matrix:
            try:
                return self._solve(known)
            except _NotConverged:
                self._fall_back()
        return self._matrix.solve(known)

    def _solve(self, known: Array) -> Array:
        alone = np.zeros((self._slots, 1))  # what each stage would give if the others stood still
        alone[self.rows, 0] = -known
        for stage in self._stages:
            if isinstance(stage, Coupled | Products):
                alone[stage.rows, 0] = stage.solve(-alone[stage.rows, 0])

        def sweep_from(feedback: Array | float) -> Array:
            work = alone.copy()
            work[self._feedback] = feedback
            for stage in self._stages:
                stage.forward(work)
                work[stage.rows] += alone[stage.rows]
            return work

        work = sweep_from(0.0)
        if work[self._feedback].any():
            work = sweep_from(self._fixed_point(work[self._feedback], transposed=False))
        return work[self.rows, 0]

    def _fall_back(self) -> None:
        self._matrix.update()
        self._by_matrix = True

    def forward(self, work: Array) -> None:
        self._each_direction(work, self._forward, self._matrix.forward)

    def reverse(self, work: Array) -> None:
        self._each_direction(work, self._reverse, self._matrix.reverse)

    def _each_direction(
        self, work: Array, iterate: Callable[[Array], None], by_matrix: Callable[[Array], None]
    ) -> None:
        has_matrices = not any(isinstance(stage, Products) for stage in self._stages)
        if has_matrices and 0 < len(self._feedback) <= USUAL_SWEEPS * work.shape[1]:
            self._factor_complement()
        if self._by_complement:
            iterate(work)
            return
        done = 0
        try:
            while done < work.shape[1] and not self._by_matrix:
                iterate(work[:, done : done + 1])
                done += 1
        except _NotConverged:
            self._fall_back()
        if done < work.shape[1]:
            by_matrix(work[:, done:])

    def _factor_complement(self) -> None:
        if self._by_complement:
            return
        feedback, most = self._feedback, max(1, WORK_SIZE // self._slots)
        complement = np.eye(len(feedback))
        for first in range(0, len(feedback), most):
            some = complement[:, first : first + most]
            work = np.zeros((self._slots, some.shape[1]))
            work[feedback] = some
            self._sweep(work)
            some -= work[feedback]
        self._complement.update(complement)
        self._by_complement = True

    def _forward(self, work: Array) -> None:
        self._sweep(work)
        if (known := work[self._feedback]).any():
            work[self._feedback] = self._fixed_point(known, transposed=False)
            self._sweep(work)

    def _reverse(self, work: Array) -> None:
        swept = work.copy()
        self._sweep_back(swept)
        if (known := swept[self._feedback]).any():
            work[self._feedback] += self._fixed_point(known, transposed=True)
            self._sweep_back(work)
        else:
            work[:] = swept

    def _sweep(self, work: Array) -> None:
        for stage in self._stages:
            stage.forward(work)

    def _sweep_back(self, work: Array) -> None:
        for stage in reversed(self._stages):
            seeds = work[stage.rows]
            stage.reverse(work)
            work[stage.rows] -= seeds  # a sweep overwrites these slots

    def _fixed_point(self, known: Array, transposed: bool) -> Array:
        """Return the feedback that a sweep gives back, if from none it gives `known`."""
        if self._by_complement:
            return self._complement.solve(known, transposed)
        return self._gmres(self._sweep_back if transposed else self._sweep, known[:, 0])[:, None]

    def _gmres(self, sweep: Callable[[Array], None], known: Array) -> Array:
        feedback = self._feedback

        def less_its_sweep(guess: Array) -> Array:
            if not guess.any():
                return guess.copy()
            self._sweeps += 1
            if self._sweeps > self._most_sweeps:
                raise _NotConverged
            work = np.zeros((self._slots, 1))
            work[feedback, 0] = guess
            sweep(work)
            return guess - work[feedback, 0]

        operator = LinearOperator((len(known),) * 2, less_its_sweep, dtype=float)
        found, residuals, size = np.zeros_like(known), known, np.linalg.norm(known)
        while True:
            before = np.linalg.norm(residuals)
            step, unfinished = gmres(
                operator, residuals, rtol=0.0, atol=TOLERANCE * size, restart=RESTART, maxiter=1
            )
            found += step
            if not unfinished:
                return found
            residuals = known - less_its_sweep(found)
            if not (left := np.linalg.norm(residuals)) < before / 2:
                if left <= ACCEPTABLE * size:
                    return found
                raise _NotConverged


def _first_that_serves(stages: Sequence[Stage]) -> Stage:
    for stage in stages[:-1]:
        try:
            stage.update()
        except EvaluationError:
            continue
        return stage
    stages[-1].update()
    return stages[-1]
