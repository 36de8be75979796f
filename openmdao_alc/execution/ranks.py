"""Messages between rank 0 and the other MPI ranks, in a way that no error can leave hanging.

A rank talks only to rank 0, no send blocks, and every rank ends with `Mail.part`, whatever has
happened to it. So a rank that waits will get either what it expects or word of the end.
"""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import openmdao.api as om

from .failure import Failure
from .host import Host, Order, Reply, flush
from .worker import packed

_KINDS = ("value", "order", "reply", "verify", "outcome", "turn", "stop", "bye", "verdict")
_SPIN_SECONDS = 2e-3
_LONGEST_NAP = 0.02
_FORMER_RANKS: WeakKeyDictionary[om.Problem, Any] = WeakKeyDictionary()


class _Stopped(Exception):
    """Another rank has ended its run."""


def _import_mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"run_parallel=True needs mpi4py and an MPI library ({error}). Install them with "
            "`pip install mpi4py mpich`, or use the workers option, which needs neither."
        ) from error
    return MPI


def do_without_petsc(problem: om.Problem) -> None:
    """Put a Problem that ``setup()`` would refuse for want of PETSc on its own rank."""
    if om.PETScVector is None and problem.comm.size > 1:
        _FORMER_RANKS[problem] = problem.comm
        problem.comm = _import_mpi().COMM_SELF


def communicator(problem: om.Problem) -> Any:
    """Return the ranks to spread over: the Problem's if it has or had several, and else all."""
    comm = _FORMER_RANKS.get(problem, problem.comm)
    if comm.size == 1:
        comm = _import_mpi().COMM_WORLD
    if comm.size > 1 and not isinstance(sys.excepthook, _AbortingHook):
        sys.excepthook = _AbortingHook(sys.excepthook)
    return comm


class _AbortingHook:
    """Ends the job when one rank dies of an exception, since the others may be waiting for it."""

    def __init__(self, earlier: Callable[..., Any]) -> None:
        self._earlier = earlier

    def __call__(self, kind: type[BaseException], error: BaseException, trace: Any) -> None:
        self._earlier(kind, error, trace)
        flush()
        if not getattr(error, "_on_every_rank", False):
            _abort_at_exit()


def _abort_at_exit() -> None:
    from mpi4py.run import set_abort_status

    set_abort_status(1)


class Mail:
    """One run's messages, on a communicator of their own."""

    def __init__(self, comm: Any) -> None:
        self._mpi = _import_mpi()
        self._comm, request = comm.Idup()
        self._sending: list[tuple[Any, bytes]] = []
        self._farewells: dict[int, Failure | None] = {}
        self._broken = False
        self._wait(request.Test)
        self.rank, self.size = comm.rank, comm.size
        self.name = f"MPI rank {self.rank}"
        self.others = range(1, self.size)

    def send(self, ranks: Iterable[int], kind: str, value: Any = None) -> None:
        """Send `value` to `ranks`."""
        self.send_bytes(ranks, kind, pickle.dumps(value))

    def send_bytes(self, ranks: Iterable[int], kind: str, message: bytes) -> None:
        """Send a pickle to `ranks`."""
        for rank in ranks:
            self._sending.append((self._comm.Isend(message, rank, _KINDS.index(kind)), message))

    def receive(self, *kinds: str) -> tuple[int, str, Any]:
        """Return the sender, kind and value of the next message, which must be one of `kinds`."""
        rank, kind, message = self._next()
        if kind in ("stop", "bye"):
            raise _Stopped
        if kind not in kinds:
            raise RuntimeError(
                f"{self.name} got '{kind}' from rank {rank}, and expected {kinds}. Every rank "
                "must run the same model with the same options."
            )
        return rank, kind, pickle.loads(message)

    def deliver(self) -> None:
        """Wait until all that was sent is on its way. Few MPI libraries do that unattended."""
        self._wait(lambda: self._all_sent() or self._comm.Iprobe(tag=_KINDS.index("bye")))

    def part(self, error: BaseException | None) -> None:
        """End the run on every rank. If any rank has an `error`, each of the others raises it."""
        if self._broken:
            return
        own = error is not None and not isinstance(error, _Stopped)
        failure = Failure.of(error, self.name) if error is not None and own else None
        if self.rank == 0:
            self.send(self.others, "stop")
            while len(self._farewells) < len(self.others):
                self._next()
            failures = [failure, *(self._farewells[rank] for rank in self.others)]
            verdict = next((found for found in failures if found is not None), None)
            self.send(self.others, "verdict", verdict)
        else:
            self.send([0], "bye", failure)
            while (last := self._next())[1] != "verdict":
                pass
            verdict = pickle.loads(last[2])
        self._wait(self._all_sent)
        self._comm.Free()
        if own:
            _mark(error)
        elif verdict is not None:
            raise _mark(verdict.exception())
        elif error is not None:
            raise RuntimeError(
                f"Another rank finished its run while {self.name} was still at work. Every rank "
                "must run the same model with the same options."
            ) from None

    def _next(self) -> tuple[int, str, bytes]:
        status = self._mpi.Status()
        self._wait(lambda: self._comm.Iprobe(status=status))
        message = bytearray(status.Get_count(self._mpi.BYTE))
        self._wait(self._comm.Irecv(message, status.source, status.tag).Test)
        self._all_sent()
        if _KINDS[status.tag] == "bye":
            self._farewells[status.source] = pickle.loads(message)
        return status.source, _KINDS[status.tag], bytes(message)

    def _all_sent(self) -> bool:
        self._sending = [pair for pair in self._sending if not pair[0].Test()]
        return not self._sending

    def _wait(self, ready: Callable[[], Any]) -> None:
        """Poll, since MPI's own waiting takes a whole core and is deaf to Ctrl-C."""
        began = time.perf_counter()
        try:
            while not ready():
                if (waited := time.perf_counter() - began) > _SPIN_SECONDS:
                    time.sleep(min(waited / 100, _LONGEST_NAP))
        except BaseException:
            self._broken = True  # a message may be half received
            _abort_at_exit()
            raise


def _mark(error: Any) -> Any:
    with suppress(AttributeError):
        error._on_every_rank = True
    return error


class Ranks:
    """Rank 0's `Crew`. It is host 0 itself, and does its share while the others do theirs."""

    mortal = False

    def __init__(self, home: Host, mail: Mail) -> None:
        self._home, self._mail, self.size = home, mail, mail.size
        self._own: Order | None = None

    def send(self, number: int, order: Order) -> None:
        """Give a rank an order."""
        if number == 0:
            self._own = order
        else:
            self._mail.send([number], "order", order)

    def receive(self) -> tuple[int, Reply]:
        """Do this rank's order, or else wait for another's."""
        if self._own is None:
            rank, _, reply = self._mail.receive("reply")
            return rank, reply
        self._mail.deliver()
        order, self._own = self._own, None
        return 0, self._home.serve(order, self._mail.name)


def answer(mail: Mail, host: Host, order: Order) -> None:
    """Carry out rank 0's order."""
    mail.send_bytes([0], "reply", packed(host.serve(order, mail.name), mail.name))
