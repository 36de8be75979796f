"""How the ranks of one system learn that some of them have failed."""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import openmdao.api as om

from ..adapter.failures import is_bad_point, original
from ..adapter.spread.survey import RankSets
from ..coordination.data.structure import EvaluationError
from .failure import Failure
from .host import flush
from .mail import wait
from .world import import_mpi

LEAST_PATIENCE = 10.0
"""Seconds for which a rank that has failed waits for the others, before it ends the job."""
_LONGER_STEP = 3.0
"""It also waits this many times as long as the longest step that they have taken together."""


class Agreement:
    """Has a communicator of its own for each set of ranks, so that no call meets the model's."""

    def __init__(self, sets: RankSets, comms: Iterable[Any], place: str) -> None:
        """`comms` are those of this rank's systems, outermost first. All ranks must call this."""
        self._sets, self._place = sets, place
        self._own: dict[tuple[int, ...], Any] = {}
        for comm in comms:
            if sets.of(comm) not in self._own:
                self._own[sets.of(comm)] = comm.Dup()
        self._steps = dict.fromkeys(self._own, 0)
        self._longest = dict.fromkeys(self._own, 0.0)

    def close(self) -> None:
        """Free the communicators."""
        for comm in self._own.values():
            comm.Free()

    def own(self, comm: Any) -> Any:
        """Return our communicator of the same ranks."""
        return self._own[self._sets.of(comm)]

    @contextmanager
    def among(self, comm: Any) -> Iterator[None]:
        """All ranks of `comm` leave this context with an exception of one class, or with none."""
        if comm.size == 1:
            yield
            return
        ranks, began = self._sets.of(comm), time.perf_counter()
        try:
            yield
        except BaseException as error:
            if getattr(error, "_settled_in", None) == (id(self), ranks, self._steps[ranks]):
                raise  # as do all the others, from wherever they were
            self._settle(ranks, began, error)
        else:
            self._settle(ranks, began, None)

    @contextmanager
    def once_all_have_come(self, comm: Any) -> Iterator[None]:
        """Likewise. A rank that is still at its own work is then never taken for a stuck one."""
        with self.among(comm):
            pass
        with self.among(comm):
            yield

    def _settle(self, ranks: tuple[int, ...], began: float, error: BaseException | None) -> None:
        comm, failed = self._own[ranks], np.array([error is not None, 0], np.intc)
        longest = max(self._longest[ranks], time.perf_counter() - began)
        patience = np.inf if error is None else max(LEAST_PATIENCE, _LONGER_STEP * longest)
        if not wait(comm.Iallreduce(failed[:1], failed[1:]).Test, patience):
            assert error is not None
            self._abort(error, patience)
        self._longest[ranks] = max(longest, time.perf_counter() - began)
        self._steps[ranks] += 1
        if not failed[1]:
            return
        error = error and portable(error)
        own = error and (_is_the_points_fault(error), comm.rank, Failure.of(error, self._place))
        _, rank, failure = min(filter(None, comm.allgather(own)))
        chosen = error if error and rank == comm.rank else failure.exception()
        with suppress(AttributeError):
            chosen._settled_in = id(self), ranks, self._steps[ranks]  # type: ignore[union-attr]
        raise chosen

    def _abort(self, error: BaseException, patience: float) -> None:
        traceback.print_exception(original(error))
        print(
            f"The error above was raised in {self._place}, and after {patience:.0f} s the other "
            "ranks of its system are still at work. They may be waiting for this one in a "
            "collective call, so the job is ended. To have a failed point instead, raise "
            "AnalysisError on all ranks of the component.",
            file=sys.stderr,
        )
        flush()
        time.sleep(0.2)  # or mpiexec may not pass the text on
        import_mpi().COMM_WORLD.Abort(1)


def portable(error: BaseException) -> BaseException:
    """Return the model's error in a form that another rank tells a failed point by."""
    if isinstance(error := original(error), om.AnalysisError) or not is_bad_point(error):
        return error
    found = om.AnalysisError(str(error))
    found.__cause__ = error
    return found


def _is_the_points_fault(error: BaseException) -> bool:
    return isinstance(error, om.AnalysisError | EvaluationError)
