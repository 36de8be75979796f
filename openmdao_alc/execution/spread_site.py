"""A run on a model that OpenMDAO has set up across several ranks.

Every rank has the same small stand-in for the model. Rank 0 makes every decision, and each
subproblem is optimized on the first rank of its innermost piece.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import openmdao.api as om

from ..adapter.driver import AdaptedDriver, Cases
from ..adapter.graph import Model
from ..adapter.relay import Relay
from ..adapter.spread.survey import discrete_design
from ..coordination.data.records import Halt
from .dispatcher import Dispatcher
from .host import Host
from .mpi_site import MPISite
from .ranks import Ranks
from .remote import Log, OutOfStep, RemoteModel, SpreadCases
from .site import Job


class SpreadSite(MPISite):
    """A context that all of the model's ranks enter together."""

    def __init__(self, problem: om.Problem, options: om.OptionsDictionary, comm: Any) -> None:
        super().__init__(problem, options, comm)
        self.model_ranks = comm.size
        self._cases: SpreadCases | None = None
        self._remote: RemoteModel
        self._until_parted = ExitStack()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._until_parted:  # the others may still have calls for this rank
            super().__exit__(kind, error, traceback)

    def collectively(self, function: Callable[[], None]) -> None:
        """Call `function` on all ranks, once it is sure that all will."""
        self._meet()
        function()

    @contextmanager
    def cases(self, driver: AdaptedDriver) -> Iterator[Cases]:
        """Give the driver's cases, which stay open on every rank until rank 0 is done."""
        self._cases = SpreadCases(driver)
        with self._cases:
            yield self._cases
            driver.iter_count = self.on_root(lambda: driver.iter_count)

    def model(self, driver: AdaptedDriver, options: Mapping[str, Any]) -> Model:
        """Return the stand-in for the model, which is the same throughout the run."""
        if not hasattr(self, "_remote"):
            self._meet()
            named = _named_systems(options["partition"]), options.get("integers") or ()
            self._remote = remote = RemoteModel(driver, self._mail, self._until_parted, *named)
            if self._cases is not None:
                self._cases.remote, remote.share.cases = remote, self._cases
        return self._remote.model

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Let rank 0 make the calls. The others then go through the same code, with its results."""
        remote, halt, is_in_step = self._remote, None, True
        if self.is_root:
            remote.log = log = Log()
        else:
            remote.replay = log = self._mail.receive("turn")[2]
        try:
            yield
        except Halt as verdict:  # on the design, and no error
            halt = verdict
        except OutOfStep:
            is_in_step = False
        finally:
            remote.log = remote.replay = None
        if self.is_root:
            self._tell("turn", log)
        elif log or not is_in_step:
            raise RuntimeError(
                f"{self._problem.driver.msginfo}: {self._mail.name} has split or checked the model "
                "in another way than rank 0. Give every rank the same options and processor."
            )
        if halt is not None:
            raise halt

    def align_iteration_counts(self) -> None:
        """Do nothing: each system has run on all of its ranks."""

    def _agree(self) -> None:
        prefix = self._problem.driver.msginfo
        if self._options["workers"] > 1:
            raise ValueError(
                f"{prefix}: workers cannot be used on a model that is set up across several MPI "
                "ranks. Leave workers at 1: the subproblems run on the ranks that they were given."
            )
        if self._options["private_folders"]:
            raise ValueError(
                f"{prefix}: private_folders cannot be used on a model that is set up across "
                "several MPI ranks. Leave it out, and give each subsystem its own files."
            )
        if name := discrete_design(self._problem.driver):
            raise ValueError(
                f"{prefix}: design variable '{name}' is discrete, and the model is set up across "
                "several MPI ranks. Make it a continuous variable, and list it in 'integers'."
            )

    def _meet(self) -> None:
        """Wait for all ranks, or raise what has stopped one."""
        if self.is_root:
            for _ in self._mail.others:
                self._mail.receive("turn")
        else:
            self._mail.send([0], "turn")
        self.on_root(lambda: None)

    def _relay(self, job: Job) -> Relay:
        """The real systems record for themselves, on their own ranks."""
        return Relay(self._remote.model.problem, job.nested)

    def _dispatcher(self, job: Job, host: Host) -> Dispatcher:
        owners = [self._remote.host_of(paths) for paths in job.systems]
        return Dispatcher(host, Ranks(host, self._mail), owners)


def _named_systems(partition: Any) -> list[str]:
    """Return the paths in the option, whose faults the search for the partition will name."""
    lists = (paths for paths in (partition or {}).values() if isinstance(paths, list | tuple))
    return [path for paths in lists for path in paths if isinstance(path, str)]
