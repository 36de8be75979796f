"""Counting evaluations where they happen, in the components, whichever driver asks for them."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest.mock import patch

import openmdao.api as om

from ..coordination.data.records import Cost
from ..coordination.local.subproblem import Subproblem
from ..coordination.local.tasks import Executor, Task
from ..drivers.base import DecompositionDriver

VALUES, GRADIENTS = 0, 1
_EXPLICIT = {"compute": VALUES, "compute_partials": GRADIENTS, "compute_jacvec_product": GRADIENTS}
_IMPLICIT = {
    "apply_nonlinear": VALUES,
    "solve_nonlinear": VALUES,
    "linearize": GRADIENTS,
    "apply_linear": GRADIENTS,
}

Disciplines = Sequence[Sequence[str]]
"""The paths of the components in each discipline."""
Key = tuple[int, str, int]
"""A discipline's number, a component's path, and the kind of evaluation."""


class TimeIsUp(BaseException):
    """Ends a run. Drivers and models that catch ``Exception`` must let it through."""


class _Tally(Counter[Key]):
    """Calls, by what was called."""

    deadline = float("inf")

    def by_kind(self) -> tuple[int, int]:
        """Return values and gradients. A discipline has run as often as its busiest component."""
        busiest: list[dict[int, int]] = [defaultdict(int), defaultdict(int)]
        for (discipline, _, kind), calls in self.items():
            busiest[kind][discipline] = max(busiest[kind][discipline], calls)
        return sum(busiest[VALUES].values()), sum(busiest[GRADIENTS].values())

    def check_time(self) -> None:
        if time.perf_counter() > self.deadline:
            raise TimeIsUp


_TALLY: ContextVar[_Tally | None] = ContextVar("tally", default=None)
"""Found by name and not by reference, so that a worker's copy of the model finds its own."""


@dataclass(frozen=True)
class _Counted:
    """Stands in for a component's method."""

    method: Callable[..., Any]
    key: Key

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if (tally := _TALLY.get()) is not None:
            tally.check_time()
            tally[self.key] += 1
        return self.method(*args, **kwargs)


@dataclass(frozen=True)
class _CountedTask:
    """Brings a task's calls back with its answer, from whichever process ran it."""

    task: Task[Any]

    def __call__(self, subproblem: Subproblem) -> tuple[Any, dict[Key, int]]:
        tally = _Tally()
        token = _TALLY.set(tally)
        try:
            return self.task(subproblem), dict(tally)
        except BaseException:
            if (outer := token.old_value) not in (None, token.MISSING):
                outer.update(tally)
            raise
        finally:
            _TALLY.reset(token)


class Meter:
    """The evaluations of one run."""

    def __init__(self, disciplines: Disciplines) -> None:
        self._disciplines = disciplines
        self._serial, self._in_tasks = _Tally(), _Tally()
        self._longest_tasks = 0

    def counts(self) -> tuple[int, int]:
        """Return the evaluations of values and of gradients so far."""
        return _Tally(self._serial + self._in_tasks).by_kind()

    def critical_path(self) -> int:
        """Return the evaluations that follow each other, given a processor a subproblem."""
        return min(sum(self._serial.by_kind()) + self._longest_tasks, sum(self.counts()))

    @contextmanager
    def attached(self, problem: om.Problem, time_limit: float | None) -> Iterator[None]:
        """Count within the context, and leave the model and its driver as they were."""
        if time_limit is not None:
            self._serial.deadline = time.perf_counter() + time_limit
        components = {system.pathname: system for system in problem.model.system_iter()}
        with ExitStack() as stack:
            stack.callback(_TALLY.reset, _TALLY.set(self._serial))
            for number, paths in enumerate(self._disciplines):
                for path in paths:
                    component = components[path]
                    is_implicit = isinstance(component, om.ImplicitComponent)
                    for name, kind in (_IMPLICIT if is_implicit else _EXPLICIT).items():
                        counted = _Counted(getattr(component, name), (number, path, kind))
                        stack.enter_context(patch.object(component, name, counted))
            if isinstance(driver := problem.driver, DecompositionDriver):
                metered = partial(_MeteredExecutor, self)
                stack.enter_context(patch.object(driver, "_watched", metered))
            yield

    def add_batch(self, tallies: Sequence[_Tally]) -> None:
        """Take in the calls of tasks that did not depend on each other."""
        for tally in tallies:
            self._in_tasks.update(tally)
        self._longest_tasks += max((sum(tally.by_kind()) for tally in tallies), default=0)
        self._serial.check_time()


@dataclass(frozen=True)
class _MeteredExecutor:
    """Tells the meter which calls could have been made at the same time."""

    meter: Meter
    executor: Executor

    def run(self, tasks: Mapping[int, Task[Any]], round_number: int) -> dict[int, tuple[Any, Cost]]:
        counted = {index: _CountedTask(task) for index, task in tasks.items()}
        found = self.executor.run(counted, round_number)
        self.meter.add_batch([_Tally(calls) for (_, calls), _ in found.values()])
        return {index: (answer, cost) for index, ((answer, _), cost) in found.items()}
