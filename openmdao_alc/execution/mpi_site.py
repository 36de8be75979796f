"""A run on several MPI ranks. Each has the whole model, and rank 0 makes every decision.

So ranks whose arithmetic differs in the last bit cannot take different turnings.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager, suppress
from typing import Any, TypeVar

import openmdao.api as om

from ..adapter.recording import iteration_counts, set_iteration_counts
from ..adapter.relay import output_vector
from ..adapter.spread.survey import wants_ranks
from ..coordination.data.records import Halt, Round
from .dispatcher import Dispatcher
from .folders import PrivateFolder
from .host import Host, import_states
from .mail import Mail
from .processes import Unavailable
from .ranks import Ranks, answer
from .site import Job, Site, Venue

T = TypeVar("T")


class MPISite(Site):
    """A context that all ranks enter together, and leave with the same exception or with none."""

    def __init__(self, problem: om.Problem, options: om.OptionsDictionary, comm: Any) -> None:
        super().__init__(problem, options)
        self._comm, self.is_root = comm, comm.rank == 0
        self._has_moved, self.is_a_job = False, True

    def __enter__(self) -> Site:
        self._mail = Mail(self._comm)
        try:
            super().__enter__()
            self._agree()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            super().__exit__(kind, error, traceback)
        finally:
            self._mail.part(error)

    def on_root(self, function: Callable[[], T]) -> T:
        """Call `function` on rank 0, and give every rank its value."""
        if self.is_root:
            value = function()
            self._tell("value", value)
        else:
            value = self._mail.receive("value")[2]
        return value

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let all ranks run the model at once or, if it writes files, after rank 0."""
        mail = self._mail
        if not self._needs_folders:
            yield
        elif self.is_root:
            with _unless_in_error(self._let_others_run):
                yield
        else:
            mail.receive("turn")
            if not self._has_moved:
                self._move(self._stack)
                self._has_moved = True
            with _unless_in_error(self._end_turn):
                yield

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Keep this rank's files out of rank 0's way."""
        with ExitStack() as stack:
            if not self.is_root:
                self._move(stack)
            yield

    def align_iteration_counts(self) -> None:
        """Have every rank number its systems' cases on from rank 0, which alone has probed them."""
        counts = self.on_root(lambda: iteration_counts(self._problem))
        set_iteration_counts(self._problem, counts)

    def coordinate(self, job: Job, lead: Callable[[Venue], T]) -> T:
        """Call `lead` on rank 0 while the others serve it, and give every rank its value."""
        host = self._host(job, durable=False)
        if not self.is_root:
            value: T = self._follow(job, host)
            return value
        dispatcher = self._dispatcher(job, host)

        def verify(round_: Round) -> str | None:
            self._tell("verify", (dispatcher.fetch_states(), round_))
            with self.turn():
                return job.verify(round_)

        value = lead(Venue(dispatcher, verify, dispatcher.fetch_states))
        self._tell("outcome", (dispatcher.fetch_states(), value))
        return value

    def _dispatcher(self, job: Job, host: Host) -> Dispatcher:
        crew = Ranks(host, self._mail)
        try:
            self._refuse_shared_files(job)
        except Unavailable as reason:
            self._warn_of_serial(reason)
            crew.size = 1
        return Dispatcher(host, crew)

    def _follow(self, job: Job, host: Host) -> Any:
        while True:
            _, kind, message = self._mail.receive("order", "verify", "outcome")
            if kind == "order":
                answer(self._mail, host, message)
                continue
            states, value = message
            for subproblem, own in zip(job.subproblems, states, strict=True):
                import_states(subproblem, own)
            if kind == "outcome":
                return value
            with suppress(Halt), self.turn():
                job.verify(value)  # which leaves this rank's model at the design too

    def _tell(self, kind: str, value: Any) -> None:
        self._mail.send(self._mail.others, kind, value)
        self._mail.deliver()

    def _agree(self) -> None:
        """Start every rank from rank 0's values."""
        prefix = self._problem.driver.msginfo
        if self._options["workers"] > 1:
            raise ValueError(
                f"{prefix}: workers cannot be combined with run_parallel on several ranks. "
                "Leave workers at 1, and start more ranks."
            )
        if (path := wants_ranks(self._problem.model)) and self.is_root:
            om.issue_warning(
                f"'{path}' has min_procs, and gets one rank, since each has a whole model. To give "
                "it more, install petsc4py and leave out run_parallel.",
                prefix=prefix,
                category=om.DriverWarning,
            )
        names, values = output_vector(self._problem)
        root_names, root_values = self.on_root(lambda: (names, values))
        if names != root_names:
            odd = min(set(names) ^ set(root_names), default=("the order of their outputs", 0))
            raise ValueError(
                f"{prefix}: the models of rank 0 and {self._mail.name} differ in {odd[0]}. "
                "With run_parallel, every rank must build the same model."
            )
        values[:] = root_values

    def _let_others_run(self) -> None:
        mail = self._mail
        names = [name for names in self._declared.values() for name in names]
        one_by_one = any(map(os.path.isabs, names))
        for group in [[rank] for rank in mail.others] if one_by_one else [list(mail.others)]:
            mail.send(group, "turn")
            for _ in group:
                mail.receive("turn")
        self._tell("value", None)

    def _end_turn(self) -> None:
        """Wait for the last rank's turn, lest rank 0 take this one's leaving for a failure."""
        self._mail.send([0], "turn")
        self._mail.receive("value")

    def _move(self, stack: ExitStack) -> None:
        if footprint := self._footprint():
            folder = PrivateFolder(footprint)
            stack.callback(folder.close)
            stack.enter_context(chdir(folder.path))


@contextmanager
def _unless_in_error(then: Callable[[], None]) -> Iterator[None]:
    """Call `then` on leaving. A `Halt` is a verdict on the design, and no error."""
    try:
        yield
    except Halt:
        then()
        raise
    then()
