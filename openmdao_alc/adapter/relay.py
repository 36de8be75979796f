"""Cases that are made in another process reach the recorders of the one that owns the files."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.case_recorder import CaseRecorder
from openmdao.recorders.recording_manager import _get_all_requesters

from ..coordination.data.structure import Array
from .recording import HeldRecorder, has_started

Position = tuple[list[tuple[str, int]], str | None]


class Case(NamedTuple):
    """A call of a recorder's method, and where in the iterations it was made."""

    requester: int
    method: str
    position: Position
    arguments: bytes


class Relay:
    """Whatever has a recorder in some Problems, in an order that every process agrees on."""

    def __init__(self, problem: om.Problem, nested: Sequence[om.Problem]) -> None:
        self._iteration = problem._recording_iter
        self._requesters = [
            requester
            for each in (problem, *nested)
            for requester in _get_all_requesters(each)
            if requester._rec_mgr.has_recorders()
        ]

    def position(self) -> Position | None:
        """Return the driver's place in the iterations, if anything records."""
        return _position(self._iteration) if self._requesters else None

    @contextmanager
    def catching(self, position: Position | None) -> Iterator[list[Case]]:
        """Within the context, cases go into the list that it gives, and no recorder is touched."""
        cases: list[Case] = []
        recorders = [requester._rec_mgr._recorders for requester in self._requesters]
        try:
            for number, requester in enumerate(self._requesters):
                requester._rec_mgr._recorders = [_Catcher(number, cases)]
            with _standing_at(self._iteration, position or _position(self._iteration)):
                yield cases
        finally:
            for requester, own in zip(self._requesters, recorders, strict=True):
                requester._rec_mgr._recorders = own

    def record(self, cases: Iterable[Case]) -> None:
        """Give the recorders the cases that were caught elsewhere."""
        for case in cases:
            requester = self._requesters[case.requester]
            with _standing_at(requester._recording_iter, case.position):
                getattr(requester._rec_mgr, case.method)(requester, *pickle.loads(case.arguments))


def keep_off_disk(drivers: Iterable[Driver], problems: Iterable[om.Problem]) -> None:
    """Point the recorders that have not yet started at memory, on a rank that does not record."""
    for requester in (*drivers, *(r for problem in problems for r in _get_all_requesters(problem))):
        for recorder in requester._rec_mgr:
            if isinstance(recorder, om.SqliteRecorder) and not has_started(recorder):
                HeldRecorder(recorder, Path(recorder._filepath))


def output_vector(problem: om.Problem) -> tuple[list[tuple[str, int]], Array]:
    """Return the name and size of each of the model's outputs, and its own vector of them."""
    outputs = problem.model._outputs
    return [(name, stop - start) for name, start, stop in outputs.ranges()], outputs.asarray()


def _position(iteration: Any) -> Position:
    return list(iteration.stack), iteration.prefix


@contextmanager
def _standing_at(iteration: Any, position: Position) -> Iterator[None]:
    before = _position(iteration)
    iteration.stack[:], iteration.prefix = position
    try:
        yield
    finally:
        iteration.stack[:], iteration.prefix = before


class _Catcher(CaseRecorder):
    """Stands in for the recorders of one requester."""

    def __init__(self, number: int, cases: list[Case]) -> None:
        super().__init__(record_viewer_data=False)
        self._number, self._cases = number, cases

    def record_iteration(self, requester: Any, data: Any, metadata: Any, **_: Any) -> None:
        self._catch("record_iteration", requester, data, metadata)

    def record_derivatives(self, requester: Any, data: Any, metadata: Any, **_: Any) -> None:
        self._catch("record_derivatives", requester, data, metadata)

    def startup(self, *_: Any) -> None:
        """Do nothing: the real recorders have started."""

    def record_metadata_system(self, *_: Any) -> None:
        """Do nothing: options are not relayed."""

    def record_metadata_solver(self, *_: Any) -> None:
        """Do nothing: options are not relayed."""

    def _catch(self, method: str, requester: Any, *arguments: Any) -> None:
        position = _position(requester._recording_iter)
        # Pickled at once, because the values are views of the model's vectors.
        self._cases.append(Case(self._number, method, position, pickle.dumps(arguments)))
