"""Work that is done where a subproblem lives, and the seam to whatever carries it there."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

from ..data.penalty import Penalty
from ..data.records import Cost
from ..data.structure import Array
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
