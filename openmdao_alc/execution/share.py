"""This rank's share of a spread model, and what it does when one of its teams is called."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om
from scipy import sparse

from ..adapter.driver import AdaptedDriver, Cases
from ..adapter.spread.boundary import Boundary
from ..adapter.spread.divided import Divided
from ..adapter.spread.lockstep import with_first_ranks_results
from ..adapter.spread.replica import Replica
from ..adapter.spread.survey import comm_of
from ..adapter.spread.whole import Whole
from ..coordination.data.structure import Array, EvaluationError, Indices
from ..evaluation.pieces import Engine, Piece, Replicated
from .agreement import Agreement, portable
from .failure import Failure


class Share:
    """Each public method is called on all ranks of a piece, or else of the model, together."""

    cases: Cases

    def __init__(
        self, driver: AdaptedDriver, boundary: Boundary, agreement: Agreement, place: str
    ) -> None:
        self._driver, self._boundary, self._agreement = driver, boundary, agreement
        self._place, self._comm = place, agreement.own(comm_of(boundary.root))
        self.whole = Whole(driver, boundary)
        self._pieces: dict[str, Piece] = {}
        self.integers: Indices = np.zeros(0, np.intp)
        """The boundary's entries that take whole values only."""

    def values(self, piece: str, point: Array, guess: Array) -> Array:
        """See `Piece.values`."""
        return self._pieces[piece].values(point, guess)

    def jacobian(self, piece: str, point: Array, results: Array) -> sparse.coo_array:
        """See `Piece.jacobian`."""
        return self._pieces[piece].jacobian(point, results)

    def product(self, piece: str, point: Array, results: Array, mode: str, seed: Array) -> Array:
        """See `Piece.product`."""
        return self._pieces[piece].product(point, results, mode, seed)

    def drop_colorings(self, piece: str) -> bool:
        """See `Engine.drop_colorings`."""
        return self._pieces[piece].engine.drop_colorings()

    def run(self, after: int, values: Array) -> tuple[int, Array, Failure | None]:
        """See `Remote.run`."""
        self._go_back(after)
        self.whole.write_design(values)
        if after == 0:
            self._run_from_start()
        else:
            self._run_from_own_states_or_pieces(after, values)
        error = self.whole.post_processing.reveal()
        errors = self._comm.allgather(error and Failure.of(portable(error), self._place))
        number, values = self.whole.keep(), self.whole.values(self._comm)
        for path, piece in self._pieces.items():
            piece.has_run_in_whole(self.whole.outputs(path).copy())
        if after == 0:
            with self._together():
                self._make_pieces()
        return number, values, next(filter(None, errors), None)

    def record(self, after: int, values: Array, number: int, message: str) -> None:
        """Record a case with the boundary's `values`, and the pieces' states that go with them."""
        self._go_back(after)
        self._write(values)
        self._driver.iter_count = number
        with self._together():
            Cases.record(self.cases, message)

    def add_derivatives(self, after: int, _values: Array, number: int) -> None:
        """See `Cases.add_derivatives`."""
        self._go_back(after)
        self._driver.iter_count = number
        with self._together():
            Cases.add_derivatives(self.cases)

    def _together(self) -> AbstractContextManager:
        return self._agreement.among(comm_of(self._boundary.root))

    def _go_back(self, number: int) -> None:
        self.whole.go_back(number)
        for piece in self._pieces.values():
            piece.forget_point()

    def _write(self, values: Array) -> None:
        boundary = self._boundary
        for path, piece in self._pieces.items():
            results = values[np.searchsorted(boundary.used, boundary.gives[path])]
            self.whole.outputs(path)[:] = piece.states_of(results)
        self.whole.write(values)

    def _fails(self, run: Callable[[], None]) -> bool:
        try:
            with self._together():
                run()
        except (om.AnalysisError, EvaluationError):
            return True
        return bool(self._comm.allreduce(not np.isfinite(self.whole.outputs()).all()))

    def _run_from_start(self) -> None:
        """The coupled model may fail at a start from which the subproblems can find their way."""
        before = self.whole.outputs().copy()
        failed = self._fails(self.whole.run_as_it_is)
        with self._together():
            diverged = self.whole.has_diverged()
        if (diverged := bool(self._comm.allreduce(diverged))) or failed:
            try:
                with self._together():
                    self.whole.salvage(before, diverged)
            except om.AnalysisError as error:  # which the caller would take for a poor start
                raise EvaluationError(str(error)) from error

    def _run_from_own_states_or_pieces(self, after: int, values: Array) -> None:
        """From the pieces' states, the solvers would confirm whichever root those have found."""
        outline = self._boundary.outline
        if any(system.iterates for system in outline.systems.values()):
            if not self._fails(self.whole.run_to_the_end):
                return
            self.whole.go_back(after)
            self._write(values)
        with self._together():
            self.whole.run_as_it_is()

    def _make_pieces(self) -> None:
        boundary, outline = self._boundary, self._boundary.outline
        bounds = np.full((2, boundary.size), np.inf) * [[-1], [1]]
        for goal in boundary.goals[0]:
            bounds[:, goal.entries] = goal.lower, goal.upper
        for path in (path for path in boundary.live if path in boundary.systems):
            comm = comm_of(boundary.systems[path])
            own = self._agreement.own(comm)
            agreeing: Callable[[], AbstractContextManager]
            agreeing = partial(self._agreement.once_all_have_come, comm)
            if is_solitary := outline.is_solitary(path):
                agreeing = nullcontext
            engine: Engine
            if is_solitary or (outline.is_replicated(path) and self._is_uniform(path, own)):
                model = Replica(self._driver, boundary, path, self.integers)
                engine = Replicated(model, tuple(bounds[:, boundary.reads[path]]))
                if comm.size > 1 and not is_solitary:
                    agreeing = partial(self._alike, path, comm)
            else:
                engine = Divided(self._driver, boundary, path, own)
            self._pieces[path] = Piece(engine, agreeing, self.whole.outputs(path).copy())
            if is_solitary and comm.size > 1:
                self.whole.prepare_to_run_alone(path)

    @contextmanager
    def _alike(self, piece: str, comm: Any) -> Iterator[None]:
        boundary, systems = self._boundary, self._boundary.outline.systems
        paths = (path for path in boundary.outline.live_paths(piece) if not systems[path].solitary)
        components = [boundary.systems[path] for path in paths]
        own = self._agreement.own(comm)
        with self._agreement.once_all_have_come(comm), with_first_ranks_results(components, own):
            yield

    def _is_uniform(self, piece: str, comm: Any) -> bool:
        """Ranks whose numbers differ would not take the same steps."""
        return len(set(comm.allgather(self.whole.digest(piece)))) == 1
