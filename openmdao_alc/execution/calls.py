"""Any rank may call any piece of a spread model, and all the piece's ranks then run it together.

OpenMDAO's sets of ranks are nested or disjoint, so they form a tree. A call goes to the first rank
of its set, and down that tree: each rank hears of calls from one other only, which passes them on
before it runs them. So ranks that share two calls take them in one order, and none can deadlock.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .agreement import portable
from .failure import Failure
from .mail import Mail

Ranks = tuple[int, ...]


class _Call(NamedTuple):
    caller: int
    team: int
    float_errors: Any
    request: Any


def parents(teams: Iterable[Ranks]) -> dict[int, int]:
    """Return, for each rank, the first rank of the smallest set that it is in and does not lead."""
    return {
        rank: team[0] for team in sorted(set(teams), key=len, reverse=True) for rank in team[1:]
    }


class Calls:
    """Has `serve` called on all ranks of a team. The first rank's value is the result."""

    def __init__(self, mail: Mail, teams: Iterable[Ranks], serve: Callable[[Any], Any]) -> None:
        self._mail, self._serve, self._teams = mail, serve, sorted(set(teams))
        self._numbers = {team: number for number, team in enumerate(self._teams)}
        below = [rank for rank, above in parents(self._teams).items() if above == mail.rank]
        self._below = [sorted(set(below).intersection(team)) for team in self._teams]
        mail.on_call = self._take_part

    def call(self, team: Ranks, request: Any) -> Any:
        """Return what the `team` makes of `request`, or raise what it raises."""
        mail = self._mail
        mail.attend()
        if team == (mail.rank,):
            return self._serve(request)
        message = pickle.dumps(_Call(mail.rank, self._numbers[team], np.geterr(), request))
        if team[0] == mail.rank:
            self._pass_on(self._numbers[team], message)
            return self._serve(request)
        mail.send_bytes(team[:1], "call", message)
        if isinstance(result := mail.await_only("result"), Failure):
            raise result.exception()
        return result

    def _pass_on(self, team: int, message: bytes) -> None:
        self._mail.deliver(self._mail.send_bytes(self._below[team], "call", message))

    def _take_part(self, message: bytes) -> None:
        call, mail = pickle.loads(message), self._mail
        self._pass_on(call.team, message)
        try:
            with np.errstate(**call.float_errors):
                result = self._serve(call.request)
        except BaseException as error:
            result = Failure.of(portable(error), mail.name)
        if self._teams[call.team][0] == mail.rank:
            mail.deliver(mail.send_bytes([call.caller], "result", pickle.dumps(result)))
