"""A crew of worker processes on this machine: forked, or started afresh from a clone."""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import wait

import numpy as np
import psutil

from ..adapter.clone import dumps
from .dispatcher import Death
from .folders import Footprint, PrivateFolder
from .host import Host, Order, Reply
from .worker import Post, descendants, kill, work

_PATIENCE = 1.0
"""Seconds between looks at whether workers live, and for an idle one to end by itself."""


class Unavailable(Exception):
    """Worker processes cannot be used, for the reason given."""


def fork_hazard() -> str | None:
    """Return why this process should not be forked, if there is a reason."""
    if sys.platform != "linux":
        return "forking is safe only on Linux"
    if others := [t.name for t in threading.enumerate() if t is not threading.current_thread()]:
        return f"a fork would lose the thread '{others[0]}'"
    if getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        return "a fork would lose JAX's threads"
    return None


class Processes:
    """A `Crew`, as a context after which none of its processes is left."""

    mortal = True

    def __init__(
        self,
        home: Host,
        size: int,
        start_method: str | None,
        blas_threads: int | None,
        footprint: Footprint | None,
    ) -> None:
        self.size = size
        self._home, self._blas_threads, self._footprint = home, blas_threads, footprint
        self._hazard = fork_hazard() if start_method is None else None
        self._forks = start_method == "fork" or (start_method is None and not self._hazard)
        self._clone: bytes | None = None
        self._workers: dict[int, _Worker] = {}
        self._busy: set[int] = set()

    def __enter__(self) -> Processes:
        """Start the workers, or raise `Unavailable`."""
        try:
            self._start_all()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        for number, worker in self._workers.items():
            worker.dismiss(at_once=number in self._busy)
        while self._workers:
            self._workers.popitem()[1].bury()

    def send(self, number: int, order: Order) -> None:
        """Give a worker an order."""
        self._busy.add(number)
        self._workers[number].send(pickle.dumps(order))

    def receive(self) -> tuple[int, Reply | Death]:
        """Wait for any worker that has an order. One that has died is replaced."""
        number, reply = self._next()
        if isinstance(reply, Death):
            self._workers[number].bury()
            self._start([number])
        return number, reply

    def _start_all(self) -> None:
        if multiprocessing.current_process().daemon:
            raise Unavailable("this process is a daemon, which may not start others")
        if self._forks and not hasattr(os, "fork"):
            raise Unavailable("this system cannot fork")
        try:
            self._clone = None if self._forks else dumps(self._home)
            self._start(list(range(self.size)))
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            if self._forks or isinstance(error, OSError):
                raise Unavailable(f"no worker could be started ({reason})") from error
            reason = f"the model cannot be copied to a new process ({reason})"
            if self._hazard:
                reason += f", and {self._hazard}"
            if hasattr(os, "fork"):
                reason += ". start_method='fork' forks all the same"
            raise Unavailable(reason) from error

    def _start(self, numbers: list[int]) -> None:
        self._busy.update(numbers)
        for number in numbers:
            self._workers[number] = worker = _Worker(self._footprint)
            worker.start(f"worker {number}", self._blas_threads, self._home, self._forks)
        for number in numbers:
            if self._clone is not None:
                self._workers[number].send(self._clone)
        for _ in numbers:
            _, greeting = self._next(numbers)
            if isinstance(greeting, Death):
                raise RuntimeError(f"A worker process {greeting.cause} as it started.")
            if greeting.failure is not None:
                raise greeting.failure.exception()

    def _next(self, among: list[int] | None = None) -> tuple[int, Reply | Death]:
        busy = {n: self._workers[n] for n in self._busy if among is None or n in among}
        while True:
            # A worker's own children may hold its pipe open after its death.
            ready = wait([worker.connection for worker in busy.values()], _PATIENCE)
            for number, worker in busy.items():
                if worker.connection in ready or not worker.process.is_alive():
                    reply = worker.read()
                    self._busy.remove(number)
                    return number, reply


class _Worker:
    """The parent's hold on one process and its folder."""

    def __init__(self, footprint: Footprint | None) -> None:
        self._folder = PrivateFolder(footprint) if footprint else None
        self.connection, self._far_end = multiprocessing.Pipe()
        self._started = False

    def start(self, name: str, blas_threads: int | None, home: Host, forks: bool) -> None:
        folder = self._folder
        paths = (folder.path, folder.root) if folder else (None, None)
        post = Post(name, os.getpid(), blas_threads, dict(np.geterr()), *paths)  # type: ignore[arg-type]
        if forks:
            context = multiprocessing.get_context("fork")
            self.process = context.Process(target=work, args=(self._far_end, post, home))
        else:
            from loky.backend.process import LokyProcess

            # Unlike multiprocessing's spawn, this does not run the user's script again.
            arguments = self._far_end, post, None
            self.process = LokyProcess(target=work, args=arguments, env={"OPENMDAO_USE_MPI": "0"})
        self.process.start()
        self._pid: int = self.process.pid  # type: ignore[assignment]
        self._started = True
        self._far_end.close()

    def send(self, message: bytes) -> None:
        with suppress(OSError):  # `read` will report the death
            self.connection.send_bytes(message)

    def read(self) -> Reply | Death:
        message = None
        with suppress(EOFError, OSError):
            message = self.connection.recv_bytes() if self.connection.poll() else None
        if message is not None:
            reply: Reply = pickle.loads(message)
            return reply
        self.process.join(_PATIENCE)
        code = self.process.exitcode
        if code is not None and -code in set(signal.Signals):
            return Death(f"was killed by {signal.Signals(-code).name}")
        return Death(f"ended with exit code {code}")

    def dismiss(self, at_once: bool) -> None:
        if not self._started:
            return
        if at_once and self.process.is_alive():
            with suppress(psutil.Error):
                psutil.Process(self._pid).suspend()  # so that it starts nothing more
        # Whatever a subsystem has started goes with its worker.
        below = descendants(self._pid) if self.process.is_alive() else []
        if at_once:
            self._kill()
        else:
            self.send(b"")
        kill(below)

    def bury(self) -> None:
        if self._started:
            self.process.join(_PATIENCE)
            self._kill()
            self.process.join()
            self._started = False
        self.connection.close()
        self._far_end.close()
        if self._folder is not None:
            self._folder.close()
            self._folder = None

    def _kill(self) -> None:
        if self.process.is_alive():
            os.kill(self._pid, getattr(signal, "SIGKILL", signal.SIGTERM))
