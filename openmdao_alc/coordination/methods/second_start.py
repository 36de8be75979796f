"""Second starts: a search that gets stuck may be in a trap, which proves nothing of the problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..data.records import Round, Status
from ..session import Halt, Session
from .joint.idf import joint_steps

_LAST_SECOND_START = 50
_LAST_INFEASIBLE_ROUND = 95
_APART = 1e-3
_MOST_AT_ONCE = 300
"""Steps of all blocks together take dense algebra in all their variables."""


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

    def second() -> Iterator[Round]:
        if session.begin_in_the_middle():
            yield from search()

    yield from _instead_of(trapped, second(), session, first + _LAST_INFEASIBLE_ROUND)


def or_all_at_once(session: Session, rounds: Iterator[Round]) -> Iterator[Round]:
    """Yield `rounds` and, if they end in a trap, those of IDF from the start.

    Optimizing the blocks apart lets a copy run to where its gap looks cheap, and it may never
    come back. Steps that move all blocks together keep the copies with their sources.
    """
    first = session.number
    try:
        yield from rounds
        return
    except Halt as ending:
        trapped = ending
    variables = sum(len(block.start) for block in session.decomposition.blocks)
    alone = len(session.decomposition.blocks) == 1
    if alone or trapped.evidence is None or variables > _MOST_AT_ONCE:
        raise trapped

    def together() -> Iterator[Round]:
        session.begin(afresh=True)
        yield from joint_steps(session)

    try:
        yield from _instead_of(trapped, together(), session, first + _LAST_INFEASIBLE_ROUND)
    except Halt:
        raise trapped from None


def _instead_of(
    trapped: Halt, rounds: Iterator[Round], session: Session, last: int
) -> Iterator[Round]:
    """Yield another try's rounds. It ends as `trapped` unless its gaps close by round `last`."""
    feasible = False
    try:
        while feasible or session.number < last:
            if (record := next(rounds, None)) is None:
                break
            yield record
            feasible = feasible or record.inconsistency < max(_APART, 3 * session.tol)
    except Halt as ending:
        raise (ending if feasible else trapped) from None
    raise trapped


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
