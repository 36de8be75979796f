"""The far end of a call: the process in which subproblems live, and what it is told."""

from __future__ import annotations

import pickle
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..adapter.relay import Case, Relay
from ..coordination.data.records import Cost
from ..coordination.local.subproblem import Subproblem
from ..coordination.local.tasks import perform
from .failure import Failure
from .watchdog import Watchdog

_UNSAVED_SECONDS = 0.1
_WORK_PER_SAVE = 200.0
"""A block is saved after that many seconds of work, and this many times what saving it takes."""


@dataclass
class Trail:
    """How to bring a block to where it is: its last saved state, and the tasks since."""

    saved: bytes | None = None
    tasks: list[tuple[int, bytes]] = field(default_factory=list)


@dataclass
class Order:
    """One message to a host. Its keys are the indices of blocks."""

    round: int = 0
    tasks: dict[int, bytes] = field(default_factory=dict)
    arriving: dict[int, Trail] = field(default_factory=dict)
    leaving: list[int] = field(default_factory=list)
    position: Any = None
    """Where the driver's recording stands."""


class Done(NamedTuple):
    """A task's answer, and what else came of it."""

    answer: Any
    cost: Cost
    cases: list[Case]
    warned: list[tuple[Failure, str, int]]


@dataclass
class Reply:
    """One message from a host, which stops at its first failure."""

    done: dict[int, Done] = field(default_factory=dict)
    saved: dict[int, bytes] = field(default_factory=dict)
    failure: Failure | None = None


def export_states(subproblem: Subproblem) -> Any:
    """The task that returns the values from which a block's solvers would start."""
    export = getattr(subproblem.block.functions, "export_states", None)
    return export() if export else None


def import_states(subproblem: Subproblem, states: Any) -> None:
    """Give a block the states that it exported elsewhere."""
    if states is not None:
        subproblem.block.functions.import_states(states)  # type: ignore[attr-defined]


def save(subproblem: Subproblem) -> bytes:
    """Return all that another process needs in order to go on with the same bits."""
    return pickle.dumps((subproblem.export_memory(), export_states(subproblem), subproblem.watch))


class Host:
    """Carries out orders. Every host has every subproblem, and keeps some of them up to date."""

    def __init__(
        self, subproblems: Sequence[Subproblem], relay: Relay, watchdog: Watchdog, durable: bool
    ) -> None:
        """A `durable` host saves its blocks now and then, so that it can be replaced."""
        self._watchdog = watchdog
        self.subproblems, self.relay, self._durable = subproblems, relay, durable
        self._credit: dict[int, float] = defaultdict(lambda: -_UNSAVED_SECONDS)

    def serve(self, order: Order, place: str) -> Reply:
        """Do what `order` says. `place` names this process in a traceback."""
        reply = Reply()
        try:
            with (
                self.relay.catching(order.position) as cases,
                warnings.catch_warnings(record=True) as caught,
                self._watchdog.watching(order.round, place),
            ):
                for index, trail in order.arriving.items():
                    self._catch_up(self.subproblems[index], trail)
                for index in order.leaving:
                    reply.saved[index] = save(self.subproblems[index])
                for index, task in order.tasks.items():
                    cases.clear()
                    caught.clear()
                    subproblem = self.subproblems[index]
                    with self._watchdog.task(subproblem.block.name):
                        answer, cost = perform(subproblem, pickle.loads(task), order.round)
                    warned = [
                        (Failure.of(w.message, place), w.filename, w.lineno)  # type: ignore[arg-type]
                        for w in caught
                    ]
                    reply.done[index] = Done(answer, cost, list(cases), warned)
                    if self._durable:
                        self._save_if_due(index, cost.seconds, reply)
        except BaseException as error:
            reply.failure = Failure.of(error, place)
        flush()
        return reply

    def _catch_up(self, subproblem: Subproblem, trail: Trail) -> None:
        if trail.saved is not None:
            memory, states, subproblem.watch = pickle.loads(trail.saved)
            subproblem.import_memory(memory)
            import_states(subproblem, states)
        for round_number, task in trail.tasks:
            perform(subproblem, pickle.loads(task), round_number)

    def _save_if_due(self, index: int, seconds: float, reply: Reply) -> None:
        self._credit[index] += seconds
        if self._credit[index] > 0:
            began = time.perf_counter()
            reply.saved[index] = save(self.subproblems[index])
            spent = time.perf_counter() - began
            self._credit[index] = -max(_UNSAVED_SECONDS, _WORK_PER_SAVE * spent)


def flush() -> None:
    """Write out what subsystems have printed, which a killed process would lose."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
