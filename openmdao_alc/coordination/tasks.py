"""Work that is done where a subproblem lives, and the seam to whatever carries it there."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from .memory import Memory
from .penalty import Penalty
from .records import Cost
from .structure import Array, EvaluationError
from .subproblem import Move, Report, Subproblem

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
    move: Move | None = None
    reach: float | None = None

    def __call__(self, subproblem: Subproblem) -> Report:
        return subproblem.optimize(
            self.penalty, self.start, self.tolerance, self.objective_size, self.move, self.reach
        )


@dataclass(frozen=True)
class Survey:
    """A block at its start."""

    point: Array
    values: Array
    objective_swing: float
    link_floors: Array


def survey(subproblem: Subproblem) -> Survey | str:
    """Evaluate a block at its start, or just beside it. Return the reason if that fails."""
    return _survey(subproblem, subproblem.block.start)


def survey_the_middle(subproblem: Subproblem) -> Survey | str:
    """Forget what was learned elsewhere, and evaluate a block in the middle of its bounds."""
    subproblem.import_memory(Memory.blank(subproblem.block))
    return _survey(subproblem, subproblem.block.middle)


def _survey(subproblem: Subproblem, start: Array) -> Survey | str:
    block = subproblem.block
    start = np.clip(start, block.lower, block.upper)
    span = np.minimum(block.upper - block.lower, np.where(start == 0, 1.0, np.abs(start)))
    inward = np.where(block.upper - start >= start - block.lower, span, -span)
    reasons = []
    for share in (0.0, 1e-6, 1e-2, -1e-2, 0.3, -0.3):
        point = np.clip(start + share * inward, block.lower, block.upper)
        try:
            values, jacobian = subproblem.values(point), subproblem.jacobian(point)
        except EvaluationError as error:
            reasons.append(str(error))
            continue
        sizes = subproblem.rescale(point, jacobian, 1.0)
        return Survey(
            point,
            values,
            subproblem.objective_swing(point, jacobian, sizes),
            subproblem.link_floors(jacobian, sizes),
        )
    return reasons[0]


@dataclass(frozen=True)
class Remeasure:
    """A task that sizes a block by what holds at `point` alone.

    It returns the least ratio of a variable's new size to its old one, and the links' new floors.
    """

    point: Array
    objective_size: float

    def __call__(self, subproblem: Subproblem) -> tuple[float, Array]:
        before, jacobian = subproblem.memory.sizes.at(self.point), subproblem.jacobian(self.point)
        subproblem.memory.sizes.distrust_past()
        sizes = subproblem.rescale(self.point, jacobian, self.objective_size)
        return float((sizes / before).min()), subproblem.link_floors(jacobian, sizes)
