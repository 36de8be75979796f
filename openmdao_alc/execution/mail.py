"""Messages between MPI ranks, in a way that no error can leave hanging.

No send blocks, a rank that waits still serves the others, and every rank ends with `Mail.part`,
whatever has happened to it. So a rank that waits will get what it expects, or word of the end.
"""

from __future__ import annotations

import os
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from .failure import Failure
from .world import abort_at_exit, import_mpi, mark_as_on_every_rank

_KINDS = (
    *("value", "order", "reply", "verify", "outcome", "turn"),
    *("call", "result"),
    *("stop", "bye", "verdict"),
)
_SPIN_SECONDS = 2e-3
_LONGEST_NAP = 0.02
_SAME_MODEL = "Every rank must run the same model with the same options."


class Stopped(BaseException):
    """Another rank has ended its run. No probe may take that for a fault of the model's."""


def wait(ready: Callable[[], Any], patience: float = float("inf")) -> bool:
    """Poll, since MPI's own waiting takes a whole core and is deaf to Ctrl-C.

    Return False if `patience` seconds have passed in vain.
    """
    began = time.perf_counter()
    while not ready():
        if (waited := time.perf_counter() - began) > patience:
            return False
        if waited > _SPIN_SECONDS:
            time.sleep(min(waited / 100, _LONGEST_NAP))
        elif hasattr(os, "sched_yield"):  # there may be more ranks than cores
            os.sched_yield()
    return True


class Mail:
    """One run's messages, on a communicator of their own."""

    def __init__(self, comm: Any) -> None:
        self._mpi = import_mpi()
        self._comm, request = comm.Idup()
        self._sending: list[tuple[Any, bytes]] = []
        self._inbox: list[tuple[int, str, bytes]] = []
        self._calls: deque[bytes] = deque()
        self._farewells: dict[int, Failure | None] = {}
        self._is_stopped = self.is_broken = False
        self.on_call: Callable[[bytes], None] = lambda _: None
        """What to do with a message of the kind 'call', whatever this rank is waiting for."""
        self._wait(request.Test, collecting=False)
        self.rank, self.size = comm.rank, comm.size
        self.name = f"MPI rank {self.rank}"
        self.others = range(1, self.size)

    def send(self, ranks: Iterable[int], kind: str, value: Any = None) -> None:
        """Send `value` to `ranks`."""
        self.send_bytes(ranks, kind, pickle.dumps(value))

    def send_bytes(self, ranks: Iterable[int], kind: str, message: bytes) -> list[Any]:
        """Send a pickle to `ranks`, and return the requests."""
        requests = [self._comm.Isend(message, rank, _KINDS.index(kind)) for rank in ranks]
        self._sending += [(request, message) for request in requests]
        return requests

    def deliver(self, requests: list[Any] | None = None) -> None:
        """Wait until some messages, or all, are on their way. Few libraries do that unattended."""
        if requests is None:
            requests = [request for request, _ in self._sending]
        self._wait(lambda: self._mpi.Request.Testall(requests))

    def receive(self, *kinds: str) -> tuple[int, str, Any]:
        """Return the sender, kind and value of the next message, which must be one of `kinds`."""
        self._serve_until(lambda: self._inbox or self._is_stopped or self._farewells)
        if not self._inbox:
            raise Stopped
        rank, kind, message = self._inbox.pop(0)
        if kind not in kinds:
            raise RuntimeError(
                f"{self.name} got '{kind}' from rank {rank}, and expected {kinds}. {_SAME_MODEL}"
            )
        return rank, kind, pickle.loads(message)

    def await_only(self, kind: str) -> Any:
        """Return the value of a message that is sure to come. Others keep their places."""
        self._serve_until(lambda: any(item[1] == kind for item in self._inbox))
        at = next(at for at, item in enumerate(self._inbox) if item[1] == kind)
        return pickle.loads(self._inbox.pop(at)[2])

    def attend(self) -> None:
        """Serve the calls that have come, and raise `Stopped` if another rank has failed."""
        self._serve_until(lambda: True)
        if self._is_stopped or any(self._farewells.values()):
            raise Stopped

    def part(self, error: BaseException | None) -> None:
        """End the run on every rank. If any rank has an `error`, each of the others raises it."""
        if self.is_broken:
            return
        own = error is not None and not isinstance(error, Stopped)
        failure = Failure.of(error, self.name) if error is not None and own else None
        if self.rank == 0:
            self.send(self.others, "stop")
            self._serve_until(lambda: len(self._farewells) == len(self.others))
            failures = [failure, *(self._farewells[rank] for rank in self.others)]
            verdict = next((found for found in failures if found is not None), None)
            self.send(self.others, "verdict", verdict)
        else:
            self.send([0], "bye", failure)
            verdict = self.await_only("verdict")
        self.deliver()
        self._comm.Free()
        if own:
            mark_as_on_every_rank(error)
        elif verdict is not None:
            raise mark_as_on_every_rank(verdict.exception())
        elif error is not None:
            raise RuntimeError(
                f"Another rank finished its run while {self.name} was still at work. {_SAME_MODEL}"
            ) from None

    def _serve_until(self, ready: Callable[[], Any]) -> None:
        while True:
            self._wait(lambda: self._calls or ready())
            if self._calls:
                self.on_call(self._calls.popleft())
            elif ready():
                return

    def _collect(self) -> None:
        """Take in all that has come."""
        status = self._mpi.Status()
        # MPICH looks before it makes progress, so its first probe misses what has just come.
        while self._comm.Iprobe(status=status) or self._comm.Iprobe(status=status):
            message = bytearray(status.Get_count(self._mpi.BYTE))
            wait(self._comm.Irecv(message, status.source, status.tag).Test)
            if (kind := _KINDS[status.tag]) == "call":
                self._calls.append(bytes(message))
            elif kind == "stop":
                self._is_stopped = True
            elif kind == "bye":
                self._farewells[status.source] = pickle.loads(message)
            else:
                self._inbox.append((status.source, kind, bytes(message)))
        self._sending = [pair for pair in self._sending if not pair[0].Test()]

    def _wait(self, ready: Callable[[], Any], collecting: bool = True) -> None:
        def has_come() -> Any:
            self._collect()
            return ready()

        try:
            wait(has_come if collecting else ready)
        except BaseException:
            self.is_broken = True  # a message may be half received
            abort_at_exit()
            raise
