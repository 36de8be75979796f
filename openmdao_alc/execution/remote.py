"""A spread model as each rank reaches it: a stand-in whose calls go to the ranks of the pieces."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse

from ..adapter.driver import AdaptedDriver, Cases, problem_of
from ..adapter.spread.boundary import Boundary
from ..adapter.spread.lockstep import lockstep
from ..adapter.spread.standin import StandInModel
from ..adapter.spread.survey import RankSets, comm_of, survey
from ..coordination.data.structure import Array
from ..partition.pieces import find_pieces
from .agreement import Agreement, portable
from .calls import Calls, Ranks
from .failure import Failure
from .mail import Mail
from .share import Share

Log = deque[tuple[str, str | None, Any]]
"""Calls that rank 0 has made: the method, the piece, and the result or the `Failure`."""


class OutOfStep(BaseException):
    """This rank does not make the calls that rank 0 made. No probe may swallow that."""


class RemoteModel:
    """All ranks must make it together, and it serves until `stack` is closed."""

    def __init__(
        self,
        driver: AdaptedDriver,
        mail: Mail,
        stack: ExitStack,
        wanted: Collection[str],
        integers: Collection[str],
    ) -> None:
        """`wanted` are the systems that the user's partition names."""
        root, self._rank = problem_of(driver).model, mail.rank
        sets, everyone = RankSets(root), comm_of(root)
        comms = (comm for s in root.system_iter(include_self=True) for comm in (comm_of(s), s.comm))
        agreement = Agreement(sets, comms, mail.name)
        stack.callback(lambda: None if mail.is_broken else agreement.close())
        with agreement.among(everyone):
            self._outline = outline = survey(driver, sets)
            try:
                pieces = find_pieces(outline, wanted)
            except ValueError as error:
                raise ValueError(f"{driver.msginfo}: {error}") from None
            self._boundary = boundary = Boundary(driver, outline, pieces)
            self.share = share = Share(driver, boundary, agreement, mail.name)
            self.model = model = StandInModel(driver, integers, boundary, self)
            share.integers = np.array(list(model.integers.places), np.intp)
            share.whole.agree_on_start()
            model.outputs[boundary.used] = share.whole.values(agreement.own(everyone))
        stack.callback(lambda: share.whole.leave(model.whole_run, model.outputs[boundary.used]))
        stack.enter_context(share.whole.post_processing)
        stack.enter_context(lockstep(root, outline, agreement.among))

        self._solitary = {path for path in boundary.live if outline.is_solitary(path)}
        self._teams = {path: self._team_of(path) for path in boundary.live}
        teams = [outline.systems[""].ranks, *self._teams.values()]
        teams += [outline.systems[path].ranks[:1] for path in self._solitary]
        self._calls: Calls | None = Calls(mail, teams, self._serve)
        stack.callback(setattr, self, "_calls", None)
        self.log: Log | None = None
        """Where the calls are noted, if other ranks are to repeat them."""
        self.replay: Log | None = None
        """The calls to repeat, in place of making them."""

    def host_of(self, paths: Iterable[str]) -> int:
        """Return the rank that optimizes a block of these pieces."""
        own = [self._outline.systems[self._piece_at(path)].ranks for path in paths]
        return min(own, key=len, default=(0,))[0]

    def values(self, piece: str, point: Array, guess: Array) -> Array:
        """See `Remote.values`."""
        values: Array = self._call("values", piece, point, guess)
        return values

    def jacobian(self, piece: str, point: Array, results: Array) -> sparse.coo_array:
        """See `Remote.jacobian`."""
        return self._call("jacobian", piece, point, results)

    def product(self, piece: str, point: Array, results: Array, mode: str, seed: Array) -> Array:
        """See `Remote.product`."""
        found: Array = self._call("product", piece, point, results, mode, seed)
        return found

    def drop_colorings(self, piece: str) -> bool:
        """See `Remote.drop_colorings`."""
        return bool(self._call("drop_colorings", piece))

    def run(self, after: int, values: Array) -> tuple[int, Array, Exception | None]:
        """See `Remote.run`."""
        number, values, failure = self._call("run", None, after, values)
        return number, values, failure and failure.exception()

    def on_whole(self, method: str, *arguments: Any) -> None:
        """Call a method of every rank's `Share`, with the stand-in's state ahead of `arguments`."""
        values = self.model.outputs[self._boundary.used]
        self._call(method, None, self.model.whole_run, values, *arguments)

    def _piece_at(self, path: str) -> str:
        return path if path in self._teams else ""

    def _team_of(self, piece: str) -> Ranks:
        ranks = self._outline.systems[piece].ranks
        if piece in self._solitary:
            return (self._rank,) if self._rank in ranks else ranks[:1]
        return ranks

    def _call(self, method: str, piece: str | None, *arguments: Any) -> Any:
        if self.replay is not None:
            if not self.replay or self.replay[0][:2] != (method, piece):
                raise OutOfStep
            if isinstance(result := self.replay.popleft()[2], Failure):
                raise result.exception()
            return result
        try:
            result = self._send(method, piece, *arguments)
        except Exception as error:
            if self.log is not None:
                self.log.append((method, piece, Failure.of(portable(error), "MPI rank 0")))
            raise
        if self.log is not None:
            self.log.append((method, piece, result))
        return result

    def _send(self, method: str, piece: str | None, *arguments: Any) -> Any:
        if piece is None:
            team, request = self._outline.systems[""].ranks, (method, *arguments)
        else:
            team, request = self._teams[piece], (method, piece, *arguments)
        if self._calls is not None:
            return self._calls.call(team, request)
        if team != (self._rank,):
            raise RuntimeError(
                f"'{piece or 'model'}' is on other MPI ranks too, so a sub-Problem can run it only "
                "during run_driver(). Run the whole Problem on all ranks instead."
            )
        return self._serve(request)

    def _serve(self, request: tuple[Any, ...]) -> Any:
        return getattr(self.share, request[0])(*request[1:])


class SpreadCases(Cases):
    """A driver's cases, for which every rank gives its values when rank 0 asks."""

    remote: RemoteModel

    def add_derivatives(self) -> None:
        """See `Cases.add_derivatives`."""
        self.remote.on_whole("add_derivatives", self._driver.iter_count)

    def record(self, message: str) -> None:
        """See `Cases.record`."""
        self.remote.on_whole("record", self._driver.iter_count, message)
