"""Second starts: a search that gets stuck may be in a trap, which proves nothing of the problem."""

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
        yield from _on_fresh_scales(session, search)
        return
    except Halt as ending:
        trapped = ending
    early = session.number - first <= _LAST_SECOND_START
    if trapped.status is Status.EVALUATION_FAILED or not (_is_stuck(trapped) and early):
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


def _on_fresh_scales(session: Session, search: Callable[[], Iterator[Round]]) -> Iterator[Round]:
    """Search on from where it stalls, without the sizes, multipliers and curvature of elsewhere."""
    tried = False
    while True:
        try:
            yield from search()
            return
        except Halt as ending:
            stalled = ending.status in (Status.STALLED, Status.SUBPROBLEM_FAILED)
            if not stalled or ((tried or _is_stuck(ending)) and not session.has_collapsed):
                raise
        tried = True
        session.begin_where_it_stands()


def _is_stuck(ending: Halt) -> bool:
    return ending.evidence is not None and ending.evidence.inconsistency > _APART
