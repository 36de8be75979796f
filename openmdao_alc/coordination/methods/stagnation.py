"""When the rounds of a method that converges linearly have stopped making progress."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.records import Halt, Round, Status
from ..session import Session
from ..stopping.diagnosis import failure

_PROGRESS = 0.8
"""The share of its last mark that the worse residual has to get below."""
_SAVING = 1e-4
"""The least share of the objective that counts as saved, if `tol` is less."""


def until_stalled(session: Session, rounds: Iterator[Round], patience: int) -> Iterator[Round]:
    """Pass rounds on, until neither the residuals nor the objective fall any more.

    That has to last for `patience` rounds, and for half as many as went before. An objective is
    taken with twice what its violations are worth, so that it cannot gain by them.
    """
    residual, merit, mark = np.inf, np.inf, 0
    failed: Round | None = None
    for count, record in enumerate(rounds, 1):
        yield record
        if failure(record) is Status.EVALUATION_FAILED:
            failed = record
        if record.accepted:
            latest, problem = session.latest, session.problem
            owed = np.abs(latest.multipliers[problem.width :]) @ problem.excess(latest.at.rows)
            priced = record.objective + 2 * float(owed)
            worst = max(record.inconsistency, record.dual_residual)
            if worst < _PROGRESS * residual:
                residual, merit, mark, failed = worst, priced, count, None
            elif priced < merit - max(session.tol, _SAVING) * latest.scales.worth:
                merit, mark, failed = priced, count, None
        if count - mark >= max(patience, mark // 2):
            raise Halt(Status.EVALUATION_FAILED if failed else Status.STALLED, evidence=failed)
