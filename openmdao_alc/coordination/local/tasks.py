"""Work that is done where a subproblem lives, and the seam to whatever carries it there."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ..data.matrices import Entries
from ..data.penalty import Penalty
from ..data.records import Cost
from ..data.stacked import Derivatives
from ..data.structure import Array, EvaluationError
from . import kinks
from .sqp import Leash
from .subproblem import Report, Subproblem

Answer = TypeVar("Answer")
Task = Callable[[Subproblem], Answer]
"""A task and its answer can be pickled."""


class Executor(Protocol):
    """Runs tasks, which do not depend on each other, on their blocks' subproblems."""

    def run(
        self, tasks: Mapping[int, Task[Answer]], round_number: int
    ) -> dict[int, tuple[Answer, Cost]]:
        """Return each task's answer and cost, by the index of its block."""


def perform(subproblem: Subproblem, task: Task[Answer], round_number: int) -> tuple[Answer, Cost]:
    """Run one task, and measure it. An exception gets a note that says where it came from."""
    subproblem.round = round_number
    before, began = subproblem.cost, time.perf_counter()
    try:
        answer = task(subproblem)
    except Exception as error:
        error.add_note(f"Raised in subproblem '{subproblem.block.name}', in round {round_number}.")
        raise
    seconds = time.perf_counter() - began
    subproblem.charge(seconds=seconds)
    after = subproblem.cost
    return answer, Cost(
        after.evaluations - before.evaluations,
        after.gradients - before.gradients,
        after.optimizations - before.optimizations,
        seconds,
    )


class SerialExecutor:
    """Runs the tasks one after another, in this process."""

    def __init__(self, subproblems: Sequence[Subproblem]) -> None:
        self.subproblems = subproblems

    def run(
        self, tasks: Mapping[int, Task[Answer]], round_number: int
    ) -> dict[int, tuple[Answer, Cost]]:
        """Return each task's answer and cost, by the index of its block."""
        return {
            index: perform(self.subproblems[index], task, round_number)
            for index, task in tasks.items()
        }


@dataclass(frozen=True)
class Optimize:
    """The task of a round: the arguments of `Subproblem.optimize`."""

    penalty: Penalty
    start: Array
    tolerance: float
    objective_size: float
    leash: Leash | None = None

    def __call__(self, subproblem: Subproblem) -> Report:
        return subproblem.optimize(
            self.penalty, self.start, self.tolerance, self.objective_size, self.leash
        )


@dataclass(frozen=True)
class Evaluate:
    """Returns the first of some points that can be evaluated and its responses, or why none can."""

    points: Sequence[Array]

    def __call__(self, subproblem: Subproblem) -> tuple[Array, Array] | str:
        for point in self.points:
            try:
                return point, subproblem.values(point)
            except EvaluationError as error:
                reason = str(error)
        return reason


@dataclass(frozen=True)
class Differentiate:
    """Returns a block's derivatives, or why it has none. With a `weighting` it learns from them."""

    point: Array
    weighting: Array | None = None

    def __call__(self, subproblem: Subproblem) -> Derivatives | str:
        try:
            jacobian = subproblem.derivatives(self.point)
        except EvaluationError as error:
            return str(error)
        if self.weighting is not None:
            subproblem.learn(self.point, self.weighting)
        return Derivatives(jacobian, subproblem.memory.curvature.diagonals())


@dataclass(frozen=True)
class Adopt:
    """Tells a block where the run goes on from, and the sizes of its variables."""

    point: Array
    sizes: Array

    def __call__(self, subproblem: Subproblem) -> None:
        subproblem.memory.sizes = self.sizes
        subproblem.accept(self.point)


@dataclass(frozen=True)
class Curve:
    """Returns the Hessian of a block's Lagrangian, and the planes of its kinks."""

    point: Array
    weighting: Array

    def __call__(self, subproblem: Subproblem) -> tuple[Entries, Array, Array]:
        hessian = subproblem.memory.curvature.hessian(self.weighting)
        return hessian, *kinks.planes(subproblem, self.point)
