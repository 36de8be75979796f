"""Which MPI ranks a driver has, and how the job ends if one of them cannot go on."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import openmdao.api as om

from .host import flush

_FORMER_RANKS: WeakKeyDictionary[om.Problem, Any] = WeakKeyDictionary()


def import_mpi() -> Any:
    """Return mpi4py's ``MPI``, or say how to get it."""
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
        problem.comm = import_mpi().COMM_SELF


def communicator(problem: om.Problem) -> Any:
    """Return the ranks to spread over: the Problem's if it has or had several, and else all."""
    comm = _FORMER_RANKS.get(problem, problem.comm)
    return comm if comm.size > 1 else import_mpi().COMM_WORLD


def end_job_on_lone_errors() -> None:
    """From now on, an exception that is uncaught on some ranks only ends them all."""
    if not isinstance(sys.excepthook, _AbortingHook):
        sys.excepthook = _AbortingHook(sys.excepthook)


class _AbortingHook:
    """Ends the job when one rank dies of an exception, since the others may be waiting for it."""

    def __init__(self, earlier: Callable[..., Any]) -> None:
        self._earlier = earlier

    def __call__(self, kind: type[BaseException], error: BaseException, trace: Any) -> None:
        self._earlier(kind, error, trace)
        flush()
        if not getattr(error, "_on_every_rank", False):
            abort_at_exit()


def abort_at_exit() -> None:
    """Have this process end the whole job when it ends."""
    from mpi4py.run import set_abort_status

    set_abort_status(1)


def mark_as_on_every_rank(error: Any) -> Any:
    """Return an error, noted as one that leaves no rank waiting."""
    with suppress(AttributeError):
        error._on_every_rank = True
    return error
