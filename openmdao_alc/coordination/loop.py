"""The loop around every method. It alone decides that a run has succeeded."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .data.records import Outcome, Restart, Round, Status
from .data.settings import Settings
from .data.structure import Decomposition
from .local.tasks import Executor
from .session import Halt, Session
from .solvers.master import InfeasibleMaster, contradictory_rows
from .stopping.audit import Audit
from .stopping.diagnosis import explain

Method = Callable[[Session], Iterator[Round]]
"""Yields a record a round for as long as it is asked, or raises `Halt`."""

_VERIFICATIONS = 3
_TIGHTENING = 30.0


def coordinate(
    decomposition: Decomposition,
    method: Method,
    executor: Executor,
    settings: Settings,
    *,
    observe: Callable[[Round], None] = lambda record: None,
    verify: Callable[[Round], str | None] = lambda record: None,
    restart: Restart | None = None,
) -> Outcome:
    """Run `method` until its design is proved, or it cannot go on.

    `observe` hears of every round. `verify` runs the whole model at a round's design and returns
    what is wrong there, or None; it is called three times at most.
    """
    session = Session(decomposition, executor, settings, restart)
    first = session.number
    best: Round | None = None
    complaints: list[str] = []
    try:
        for record in method(session):
            observe(record)
            if record.accepted and (
                best is None or _rank(record, settings) <= _rank(best, settings)
            ):
                best = record
            if record.accepted and session.converged(record) and session.scales_hold(record):
                if wrong := _wrong_derivatives(session, record):
                    raise Halt(Status.VERIFICATION_FAILED, wrong)
                complaint = verify(record)
                if complaint is None:
                    best = record
                    raise Halt(Status.SUCCESS)
                complaints.append(complaint)
                if len(complaints) == _VERIFICATIONS:
                    raise Halt(Status.VERIFICATION_FAILED, complaint)
                # The model magnifies the gaps that are left, or so one may hope.
                session.tol = max(session.tol / _TIGHTENING, 1e-13)
            if session.number - first >= settings.maxiter:
                raise Halt(Status.ITERATION_LIMIT, evidence=record if record.accepted else None)
            if time.perf_counter() >= settings.deadline:
                raise Halt(Status.TIME_LIMIT)
        raise Halt(Status.STALLED)
    except InfeasibleMaster:
        names = [
            decomposition.master.row_names[row]
            for row in contradictory_rows(decomposition.master, session.sizes)
        ]
        listed = ", ".join(f"'{name}'" for name in names)
        halt = Halt(Status.INFEASIBLE, f"{listed} cannot be met together within the bounds")
    except Halt as ending:
        halt = ending
    status, reason = halt.status, halt.reason
    if complaints and status in (Status.STALLED, Status.SUBPROBLEM_FAILED):
        status, reason = Status.VERIFICATION_FAILED, complaints[-1]
    elif best is not None and not reason and status in _MAY_BE_DERIVATIVES:
        reason = _wrong_derivatives(session, best)
        if status is Status.INFEASIBLE and best.inconsistency <= min(settings.tol, 1e-6):
            status, halt.evidence = Status.STALLED, best  # that round met the constraints
    message = explain(decomposition, status, reason, halt.evidence or best, settings.tol)
    return Outcome(status, message, best, session.number - first, session.costs)


_MAY_BE_DERIVATIVES = (Status.STALLED, Status.SUBPROBLEM_FAILED, Status.INFEASIBLE)


def _rank(record: Round, settings: Settings) -> tuple[float, float]:
    """Order rounds: the consistent ones by their objective, then the others by their gaps."""
    return max(record.inconsistency, 10 * settings.tol), record.objective


def _wrong_derivatives(session: Session, record: Round) -> str:
    """Return a sentence on the responses whose derivatives contradict their values, or ''."""
    decomposition = session.decomposition
    tasks = {}
    for index, block in enumerate(decomposition.blocks):
        solution = record.solutions[index]
        sizes: list[Any] = [
            record.objective_size,
            solution.constraint_sizes,
            record.sizes[block.links],
        ]
        tasks[index] = Audit(solution.point, 1e-3 * np.hstack(sizes))
    for index, rows in session.run(tasks).items():
        if rows:
            block = decomposition.blocks[index]
            links = [decomposition.master.variable_names[link] for link in block.links]
            names = ["the objective", *(f"'{name}'" for name in [*block.constraint_names, *links])]
            listed = ", ".join(names[row] for row in rows[:5])
            return f"in '{block.name}', the derivatives of {listed} disagree with differences"
    return ""
