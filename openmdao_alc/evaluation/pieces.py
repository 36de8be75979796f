"""One piece of a spread model, as a function of what it reads, on a rank that has a share of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..adapter.failures import DomainError
from ..adapter.spread.divided import Divided
from ..adapter.spread.replica import Replica
from ..coordination.data.structure import Array
from .program import FIRST_GUESS, REMEMBERED_RUNS, Program, Sum


class Engine(Protocol):
    """Runs a piece. All of its ranks make each call together."""

    def run(self, point: Array, states: Array) -> Array:
        """Return this rank's outputs at `point`, solved for from `states`."""

    def results(self, states: Array) -> Array:
        """Return the results among all ranks' `states`."""

    def jacobian(self) -> Any:
        """Return the derivatives at the last run."""

    def drop_colorings(self) -> bool:
        """Do without colored partials. Tell whether it ever had any to drop."""


class Piece:
    """States stay on their ranks. A caller names them by the results that they gave."""

    def __init__(
        self, engine: Engine, agreeing: Callable[[], AbstractContextManager], states: Array
    ) -> None:
        """`agreeing` gives a context that all its ranks leave with an exception, or none."""
        self.engine, self._agreeing = engine, agreeing
        self._known: list[tuple[Array, Array]] = []
        """Results and their states, with the last used at the end."""
        self._standing_at: bytes | None = None
        self._linearized_at: bytes | None = None
        self.has_run_in_whole(states)

    def has_run_in_whole(self, states: Array) -> None:
        """Take note of a run of the whole model. All its ranks must call this together."""
        self._remember(np.where(np.isfinite(states), states, FIRST_GUESS))
        self.forget_point()

    def forget_point(self) -> None:
        """Take note that somebody else has used the piece's systems."""
        self._standing_at = self._linearized_at = None

    def values(self, point: Array, guess: Array) -> Array:
        """Return the results at `point`, from the states that went with the results in `guess`."""
        self.forget_point()
        with self._agreeing():
            states = self.engine.run(point, self.states_of(guess))
        self._standing_at = point.tobytes()
        return self._remember(states)

    def jacobian(self, point: Array, results: Array) -> sparse.coo_array:
        """Return the derivatives of the `results` that it gave at `point`."""
        self._return_to(point, results)
        with self._agreeing():
            return sparse.coo_array(self.engine.jacobian())

    def product(self, point: Array, results: Array, mode: str, seed: Array) -> Array:
        """Return those derivatives, or in 'rev' their transpose, times `seed`."""
        assert isinstance(self.engine, Divided)
        if self._linearized_at != point.tobytes():
            self._return_to(point, results)
            with self._agreeing():
                self.engine.linearize()
            self._linearized_at = point.tobytes()
        with self._agreeing():
            return self.engine.products(mode, sparse.csr_array(seed[None]))[0]

    def _return_to(self, point: Array, results: Array) -> None:
        if self._standing_at != point.tobytes():
            self.values(point, results)
        self.forget_point()  # differences may leave it elsewhere

    def states_of(self, results: Array) -> Array:
        """Return the states of the recent run whose results are nearest, or of the later of two."""
        known = np.array([found for found, _ in self._known])
        with np.errstate(all="ignore"):
            distances = np.abs(known - results) / (np.abs(known) + np.abs(results))
        distances = np.where(known == results, 0.0, np.nan_to_num(distances, nan=1.0)).sum(axis=1)
        self._known.append(self._known.pop(-1 - int(distances[::-1].argmin())))
        return self._known[-1][1]

    def _remember(self, states: Array) -> Array:
        results = self.engine.results(states)
        if np.isfinite(results).all():
            self._known = [*self._known[-2 * REMEMBERED_RUNS :], (results, states)]
        return results


class Replicated:
    """The `Engine` of a piece of which each rank has all. They run it as a serial block is run."""

    def __init__(self, model: Replica, bounds: tuple[Array, Array]) -> None:
        """`bounds` are those of all that the piece reads."""
        self._model, self._free = model, model.is_continuous
        self._had_colorings = False
        self._program = Program(
            model,
            sorted(model.graph.live),
            model.read[self._free].tolist(),
            [Sum({entry: 1.0}) for entry in model.given.tolist()],
            (bounds[0][self._free], bounds[1][self._free]),
        )

    def run(self, point: Array, states: Array) -> Array:
        """Return the piece's outputs at `point`, solved for from `states`."""
        vector, entries = self._model.outputs.copy(), self._program.entries
        vector[: len(states)], vector[self._model.read] = states, point
        self._point = point[self._free]
        with _as_raised():
            vector[entries] = self._program.run_from(self._point, vector[entries])
        return vector[: len(states)]

    def results(self, states: Array) -> Array:
        """Return the results among the `states`."""
        return states[self._model.given]

    def jacobian(self) -> Any:
        """Return the derivatives at the last run. Those by integers are zero."""
        with _as_raised():
            found = sparse.coo_array(self._program.sparse_jacobian(self._point))
        columns, shape = np.flatnonzero(self._free), (found.shape[0], len(self._free))
        return sparse.coo_array((found.data, (found.row, columns[found.col])), shape)

    def drop_colorings(self) -> bool:
        """See `Program.drop_colorings`. Several blocks may ask."""
        self._had_colorings |= self._program.drop_colorings()
        return self._had_colorings


@contextmanager
def _as_raised() -> Iterator[None]:
    """Leave it to the calling block, which knows its own start, whose fault an error is."""
    try:
        yield
    except DomainError as error:
        raise error.__cause__ from error.__cause__.__cause__
