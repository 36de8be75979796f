"""Where one run takes place: in this process, or in workers that it starts."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import openmdao.api as om
from threadpoolctl import threadpool_limits

from ..adapter.driver import AdaptedDriver, Cases
from ..adapter.graph import Model
from ..adapter.relay import Relay
from ..assembly.files import declared_files
from ..coordination.data.records import Round
from ..coordination.local.subproblem import Subproblem
from ..coordination.local.tasks import Executor, SerialExecutor
from .dispatcher import Dispatcher
from .folders import Footprint, written_since
from .host import Host
from .processes import Processes, Unavailable
from .watchdog import Watchdog

T = TypeVar("T")
Verify = Callable[[Round], str | None]


class Venue(NamedTuple):
    """What a site gives the process that coordinates."""

    executor: Executor
    verify: Verify
    fetch_states: Callable[[], Any]
    """To be called before the blocks' solver states are written into the model."""


@dataclass(frozen=True)
class Job:
    """One coordination."""

    subproblems: Sequence[Subproblem]
    systems: Sequence[Sequence[str]]
    """The paths of each block's components."""
    nested: Sequence[om.Problem]
    """The sub-Problems that have been built."""
    verify: Verify


class Site:
    """A context for one run on one machine. `options` are the driver's."""

    def __init__(self, problem: om.Problem, options: om.OptionsDictionary) -> None:
        self._problem, self._options = problem, options
        self.is_root = bool(problem.comm.rank == 0)
        """Whether this is the one process that prints, records and reads the hot-start file."""
        self.model_ranks = 1
        """Across how many ranks the model is set up."""
        self.is_a_job = False
        """Whether the script runs on several ranks."""
        self._began = time.time()
        self._stack = ExitStack()

    def __enter__(self) -> Site:
        # Serial runs too, since the number of threads changes the last bits of a sum.
        if (threads := self._options["blas_threads"]) is not None:
            self._stack.enter_context(threadpool_limits(int(threads), "blas"))
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._stack.close()

    def on_root(self, function: Callable[[], T]) -> T:
        """Call `function` on the root, and give every process its value."""
        return function()

    def collectively(self, function: Callable[[], None]) -> None:
        """Call a `function` that reads the whole model, in as few processes as that takes."""
        if self.is_root:
            function()

    def cases(self, driver: AdaptedDriver) -> AbstractContextManager[Cases]:
        """Return the context that gives the driver's cases."""
        return Cases(driver)

    def model(self, driver: AdaptedDriver, options: Mapping[str, Any]) -> Model:
        """Return the model to split by these options. Every process must call this."""
        return Model(driver, options.get("integers") or ())

    def align_iteration_counts(self) -> None:
        """Make up for runs of systems that only the root has made."""

    def turn(self) -> AbstractContextManager:
        """Return the context in which every process that has a whole model may run it."""
        return nullcontext()

    def aside(self) -> AbstractContextManager:
        """Return the context in which this process alone may run the model, outside a run."""
        return nullcontext()

    def coordinate(self, job: Job, lead: Callable[[Venue], T]) -> T:
        """Call `lead` in one process, and give every process its value."""
        count = min(self._options["workers"], len(job.subproblems))
        with ExitStack() as stack:
            if count > 1:
                home = self._host(job, durable=True)
                try:
                    self._refuse_shared_files(job)
                    settings = self._options["start_method"], self._options["blas_threads"]
                    crew = stack.enter_context(Processes(home, count, *settings, self._footprint()))
                except Unavailable as reason:
                    self._warn_of_serial(reason)
                    count = 1
            if count > 1:
                return self._lead(Dispatcher(home, crew), job.verify, lead)
            return lead(Venue(SerialExecutor(job.subproblems), job.verify, lambda: None))

    def _host(self, job: Job, durable: bool) -> Host:
        return Host(job.subproblems, self._relay(job), Watchdog(time.time() - self._began), durable)

    def _relay(self, job: Job) -> Relay:
        return Relay(self._problem, job.nested)

    @staticmethod
    def _lead(dispatcher: Dispatcher, verify: Verify, lead: Callable[[Venue], T]) -> T:
        def verify_from_states(round_: Round) -> str | None:
            dispatcher.fetch_states()
            return verify(round_)

        value = lead(Venue(dispatcher, verify_from_states, dispatcher.fetch_states))
        dispatcher.fetch_states()
        return value

    @cached_property
    def _declared(self) -> dict[str, list[str]]:
        return declared_files(self._problem.model)

    @property
    def _needs_folders(self) -> bool:
        wanted = self._options["private_folders"]
        return bool(self._declared) if wanted is None else wanted

    def _footprint(self) -> Footprint | None:
        if not self._needs_folders:
            return None
        names = [name for names in self._declared.values() for name in names]
        return Footprint.find([name for name in names if not os.path.isabs(name)], self._began)

    def _refuse_shared_files(self, job: Job) -> None:
        """Raise `Unavailable` if two blocks write one file, which no private folder sets apart."""
        writers: dict[str, str] = {}
        for subproblem, paths in zip(job.subproblems, job.systems, strict=True):
            block = subproblem.block.name
            for name in (name for path in paths for name in self._declared.get(path, [])):
                if os.path.isabs(name) and written_since(name, self._began):
                    first = writers.setdefault(os.path.realpath(name), block)
                    if first != block:
                        raise Unavailable(
                            f"'{first}' and '{block}' both write '{name}'. Give each its own "
                            "file, or name it by a relative path"
                        )

    def _warn_of_serial(self, reason: Exception) -> None:
        om.issue_warning(
            f"The subproblems run one after another, because {reason}.",
            prefix=self._problem.driver.msginfo,
            category=om.DriverWarning,
        )
