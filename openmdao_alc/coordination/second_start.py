"""Gaps that no nearby move closes may be a trap, and no proof that the problem is infeasible."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .records import Round, Status
from .session import Halt, Session

_LAST_SECOND_START = 50
_LAST_INFEASIBLE_ROUND = 95
_APART = 1e-3


def from_two_starts(session: Session, search: Callable[[], Iterator[Round]]) -> Iterator[Round]:
    """Search from the start and, if that is trapped, from the middle of the bounds.

    `search` is called once the session has begun at each.
    """
    first = session.number
    try:
        session.begin()
        yield from search()
        return
    except Halt as ending:
        trapped = ending
    stuck = trapped.evidence is not None and trapped.evidence.inconsistency > _APART
    early = session.number - first <= _LAST_SECOND_START
    if trapped.status is Status.EVALUATION_FAILED or not (stuck and early):
        raise trapped
    feasible = False
    try:
        if not session.begin_in_the_middle():
            raise trapped
        for record in search():
            yield record
            feasible = feasible or record.inconsistency < max(_APART, 3 * session.tol)
            if not feasible and session.number - first >= _LAST_INFEASIBLE_ROUND:
                raise trapped
    except Halt as ending:
        raise (ending if feasible else trapped) from None
