"""The near end of a call: it deals tasks to hosts, moves blocks, and survives a host's death."""

from __future__ import annotations

import pickle
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import openmdao.api as om

from ..coordination.data.records import Cost
from ..coordination.local.tasks import Answer, Task
from .balance import rebalance
from .host import Done, Host, Order, Reply, Trail, export_states, import_states, save

_LIVES = 3
_FADING = 0.9
"""The weight of the earlier rounds in a block's expected cost. One round's is mostly chance."""


@dataclass(frozen=True)
class Death:
    """In place of a reply: the host has died, and a fresh one has its number."""

    cause: str


class Crew(Protocol):
    """Numbered hosts, each of which has at most one order at a time."""

    size: int
    mortal: bool
    """Whether a host can be replaced."""

    def send(self, number: int, order: Order) -> None:
        """Give a host an order."""

    def receive(self) -> tuple[int, Reply | Death]:
        """Wait for any host that has an order."""


class Dispatcher:
    """An `Executor` whose subproblems live with a crew. `home` has this process's copies."""

    def __init__(self, home: Host, crew: Crew, owners: Sequence[int] | None = None) -> None:
        """With `owners`, each block stays with the host that they give it."""
        self._home, self._crew = home, crew
        subproblems = home.subproblems
        self._owners = [index % crew.size for index in range(len(subproblems))]
        # A user's driver has a state of its own, which cannot follow its block.
        self._fixed = {index for index, sub in enumerate(subproblems) if sub.optimizer is not None}
        if owners is not None:
            self._owners, self._fixed = list(owners), set(range(len(owners)))
        self._trails = [Trail() for _ in subproblems]
        self._in_transit: set[int] = set()
        self._seconds = [0.0] * len(subproblems)
        self._round: int | None = None
        self._balanced: set[int] = set()
        self._warned: dict[Any, Any] = {}

    def run(
        self, tasks: Mapping[int, Task[Answer]], round_number: int
    ) -> dict[int, tuple[Answer, Cost]]:
        """Return each task's answer and cost, by the index of its block."""
        self._balance(tasks, round_number)
        orders: dict[int, Order] = {}
        position = self._home.relay.position()
        for index, task in tasks.items():
            if (owner := self._owners[index]) not in orders:
                orders[owner] = Order(round_number, position=position)
            orders[owner].tasks[index] = pickle.dumps(task)
        done = self._exchange(orders)
        for index in tasks:  # in the order of a serial run
            self._home.relay.record(done[index].cases)
            for warning, path, line in done[index].warned:
                self._warn(warning.exception(), path, line)
            self._seconds[index] += (1 - _FADING) * done[index].cost.seconds
        return {index: (done[index].answer, done[index].cost) for index in tasks}

    def fetch_states(self) -> list[Any]:
        """Give this process's blocks the solver states of the live ones, and return these."""
        subproblems = self._home.subproblems
        found = self.run(dict.fromkeys(range(len(subproblems)), export_states), self._round or 0)
        for index, (states, _) in found.items():
            trail = self._trails[index]
            if self._crew.mortal and trail.saved is None:
                trail.saved = save(subproblems[index])  # a later fork must not start from `states`
            import_states(subproblems[index], states)
        return [states for states, _ in found.values()]

    def _balance(self, tasks: Mapping[int, Any], round_number: int) -> None:
        """Even out the blocks that are to run together, once a round."""
        if round_number != self._round:
            self._round, self._balanced = round_number, set()
        if self._balanced.issuperset(tasks):
            return
        owners = {index: self._owners[index] for index in tasks}
        seconds = {index: self._seconds[index] for index in tasks}
        moves = rebalance(owners, seconds, self._crew.size, self._fixed | self._balanced)
        for index in tasks.keys() - self._balanced:
            self._seconds[index] *= _FADING
        self._balanced.update(tasks)
        orders: dict[int, Order] = defaultdict(lambda: Order(round_number))
        for index in moves:
            orders[self._owners[index]].leaving.append(index)
        self._exchange(orders)
        for index, owner in moves.items():
            self._owners[index] = owner
            self._in_transit.add(index)

    def _exchange(self, orders: Mapping[int, Order]) -> dict[int, Done]:
        for number, order in orders.items():
            self._send(number, order)
        done: dict[int, Done] = {}
        deaths: Counter[int] = Counter()
        waiting = len(orders)
        while waiting:
            number, reply = self._crew.receive()
            order = orders[number]
            if isinstance(reply, Death):
                deaths[number] += 1
                self._mourn(order, reply, deaths[number])
                self._in_transit.update(j for j, at in enumerate(self._owners) if at == number)
                self._send(number, order)
                continue
            if reply.failure is not None:
                raise reply.failure.exception()
            if self._crew.mortal:
                for index, task in order.tasks.items():
                    self._trails[index].tasks.append((order.round, task))
            for index, saved in reply.saved.items():
                self._trails[index] = Trail(saved)
            done |= reply.done
            waiting -= 1
        return done

    def _send(self, number: int, order: Order) -> None:
        arriving = self._in_transit.intersection([*order.tasks, *order.leaving])
        order.arriving = {index: self._trails[index] for index in sorted(arriving)}
        self._in_transit -= arriving
        self._crew.send(number, order)

    def _mourn(self, order: Order, death: Death, count: int) -> None:
        indices = [*order.tasks, *order.leaving]
        names = [f"'{self._home.subproblems[index].block.name}'" for index in indices[:5]]
        listed = ", ".join(names) + (f" and {len(indices) - 5} more" if len(indices) > 5 else "")
        what = f"In round {order.round}, the worker process of {listed} {death.cause}"
        if count == _LIVES:
            raise RuntimeError(
                f"{what}, {count} times running. A subsystem there may crash the interpreter or "
                "run out of memory. To find it, set workers=1 and run `python -X faulthandler`."
            )
        om.issue_warning(f"{what}. A new one does its work again.", category=om.DriverWarning)

    def _warn(self, warning: BaseException, path: str, line: int) -> None:
        if not isinstance(warning, Warning):
            warning = UserWarning(str(warning))
        warning.__cause__ = None
        warnings.warn_explicit(warning, type(warning), path, line, registry=self._warned)
