"""A block's responses as a function of its variables, computed by the user's components in place.

A block keeps its own values, and hands them to each system as it runs it. So what it returns
depends on its own history alone, and its cost does not grow with the rest of the model. Its solvers
start from the last point that was accepted, so a rejected trial cannot carry them to another root.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..adapter.failures import DomainError
from ..adapter.goals import FIRST_DISCRETE
from ..adapter.graph import Model
from ..adapter.partials import Differencing
from ..coordination.data.structure import Array, EvaluationError, Indices
from .chain import DENSE
from .frame import Frame
from .linearization import SPARSE_OVERHEAD, Linearization, colored_components
from .loops import steps_of
from .noise import Findings

REMEMBERED_RUNS = 8
"""Enough for the points of one line search, any of which may be the one that is accepted."""
FIRST_GUESS = 1.0
"""For outputs that are NaN until they are computed. It is OpenMDAO's default value."""


class Run(NamedTuple):
    """A good evaluation: the values of all slots after it, and those that it started from."""

    point: bytes | None
    values: Array
    guesses: Array


States = tuple[tuple[Run, ...], Run | None, dict[int, Findings], dict[int, Differencing]]


class Sum(NamedTuple):
    """A constant plus a weighted sum of entries."""

    terms: Mapping[int, float]
    constant: float = 0.0


class Program:
    """The `responses` that `members` give when the entries in `variables` are set.

    Every other entry that they read keeps the value that it has in the model now, or in `fixed`.
    """

    def __init__(
        self,
        model: Model,
        members: Sequence[int],
        variables: Sequence[int],
        responses: Sequence[Sum],
        bounds: tuple[Array, Array] | None = None,
        fixed: Mapping[int, float] | None = None,
    ) -> None:
        entries = np.array([entry for row in responses for entry in row.terms], np.intp)
        results, at_result = np.unique(entries, return_inverse=True)
        self._frame = frame = Frame(model, members, np.array(variables, np.intp), results, bounds)
        self.entries = frame.slots.entries[frame.slots.entries < FIRST_DISCRETE]
        """Every entry of the model's vector that it reads or writes."""
        self._steps = steps_of(frame, frame.items)
        self._results = frame.slots.of(results)
        self._constants = np.array([row.constant for row in responses])

        # Rows that only repeat variables have constant derivatives.
        at_row = np.repeat(np.arange(len(responses)), [len(row.terms) for row in responses])
        weights = np.array([weight for row in responses for weight in row.terms.values()], float)
        slots = self._results[at_result]
        self._terms = at_row, slots, weights
        self._computed_rows = np.unique(at_row[frame.computed[slots]])
        shape = len(responses), len(results)
        if shape[0] * shape[1] <= DENSE:
            matrix: Any = np.zeros(shape)
            matrix[at_row, at_result] = weights
        else:
            matrix = sparse.csr_array((weights, (at_row, at_result)), shape)
        self._weights = matrix[self._computed_rows]
        column = np.full(len(frame.slots), -1)
        column[frame.variables] = np.arange(len(variables))
        direct = (column[slots] >= 0) & ~np.isin(at_row, self._computed_rows)
        self._direct = (at_row[direct], column[slots][direct]), weights[direct]

        discrete = model.integers.box(frame.slots.entries[len(self.entries) :].tolist())[0]
        values = np.append(model.outputs[self.entries], discrete)
        values[frame.computed & ~np.isfinite(values)] = FIRST_GUESS
        if fixed:
            values[frame.slots.of(list(fixed))] = list(fixed.values())
        self._runs: tuple[Run, ...] = (Run(None, values, values),)
        """The last good runs, the latest first."""
        self._accepted: Run | None = None
        self._fingerprints: list[bytes] = []
        self._uncolored: dict[int, Differencing] = {}
        self.reruns = 0
        """How often it has run again at a point that it had left."""
        self._has_told_pieces = False
        self.domain_error: Exception | None = None
        """The last error of the model's own that was taken for a failed point."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"domain_error": None}  # not every exception can be pickled

    def values(self, point: Array) -> Array:
        """Return the responses at `point`."""
        return self._run(point, self._states)

    def trial(self, point: Array) -> Array:
        """Return the responses at `point`, finite or not, and do not remember the run."""
        return self._evaluate(point, self._states, may_be_start=False)

    def run_from(self, point: Array, guesses: Array) -> Array:
        """Return the values of all its `entries` at `point`, found from these `guesses`."""
        self._run(point, guesses)
        return self._runs[0].values

    def accept(self, point: Array) -> None:
        """Start all later runs from the states at `point`. If it is recent, nothing is run."""
        if self._recall(point) is None:
            self.reruns += 1
            self.values(point)
        self._accepted = self._recall(point)

    @property
    def _states(self) -> Array:
        """The values at the accepted point, or the last good ones until there is such a point."""
        return (self._accepted or self._runs[0]).values

    def _recall(self, point: Array) -> Run | None:
        key = _key(point)
        return next((r for r in (*self._runs, self._accepted) if r and r.point == key), None)

    def _run(self, point: Array, guesses: Array) -> Array:
        responses = self._evaluate(point, guesses, may_be_start=self._runs[0].point is None)
        if not np.isfinite(responses).all():
            raise EvaluationError(f"{self._first_not_finite()} is not finite")
        run = Run(_key(point), self._trial, guesses)
        others = [other for other in self._runs if other.point not in (run.point, None)]
        self._runs = (run, *others[: REMEMBERED_RUNS - 1])
        self._fingerprints = [step.fingerprint() for step in self._steps]
        return responses

    def _evaluate(self, point: Array, guesses: Array, may_be_start: bool) -> Array:
        try:
            self._trial = values = self._sweep(point, guesses)
        except DomainError as error:
            if may_be_start or not self._runs_where_it_ran():
                raise error.__cause__ from error.__cause__.__cause__
            self.domain_error = error.__cause__
            raise
        rows, slots, weights = self._terms
        return np.bincount(rows, weights * values[slots], len(self._constants)) + self._constants

    def _sweep(self, point: Array, guesses: Array) -> Array:
        values = guesses.copy()
        values[self._frame.variables] = point
        with self._frame.calls:
            for step in self._steps:
                step.run(values)
        return values

    def _runs_where_it_ran(self) -> bool:
        """Tell whether the last good point, or the model's own, is good. If not, none is."""
        last = self._runs[0]
        try:
            self._sweep(last.values[self._frame.variables], last.values)
        except DomainError:
            return False
        return True

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives at `point`, a row a response."""
        found = self.sparse_jacobian(point)
        return found if isinstance(found, np.ndarray) else found.toarray()

    def sparse_jacobian(self, point: Array) -> sparse.coo_array | Array:
        """Return the derivatives at `point` as a sparse array, unless a dense one is cheaper."""
        if (run := self._recall(point)) is not self._runs[0]:
            # Components may keep what they computed, so they run again, but from converged states.
            self.reruns += 1
            self._run(point, run.values if run else self._states)
        computed: Any = np.zeros((0, len(point)))
        if len(self._computed_rows):
            try:
                with self._frame.calls:
                    self._return_to_point()
                    self.linearization.update(self._runs[0].values)
                    computed = self.linearization.of(self._results, self._weights)
            except DomainError as error:
                if len(self._runs) == 1:  # this is the start
                    raise error.__cause__ from error.__cause__.__cause__
                raise
        shape, ((rows, columns), weights) = (len(self._constants), len(point)), self._direct
        copied = (shape[0] - len(self._computed_rows)) * shape[1]
        if isinstance(computed, np.ndarray) and copied <= SPARSE_OVERHEAD:
            jacobian = np.zeros(shape)
            jacobian[rows, columns], jacobian[self._computed_rows] = weights, computed
            return jacobian
        computed = sparse.coo_array(computed)
        places = np.r_[rows, self._computed_rows[computed.row]], np.r_[columns, computed.col]
        return sparse.coo_array((np.r_[weights, computed.data], places), shape)

    @cached_property
    def linearization(self) -> Linearization:
        """The chain rule over this block's components."""
        return Linearization(self._frame, self._uncolored)

    def drop_colorings(self) -> bool:
        """Difference the components that have colored partials. Tell whether there were any.

        A coloring is sampled at the start, so it lacks the entries that happen to vanish there.
        """
        if not self._has_told_pieces and self._frame.model.drop_colorings(self._frame.members):
            self._has_told_pieces = True
            return True
        if self._uncolored or not (found := colored_components(self._frame)):
            return False
        self._do_without(found)
        self._frame.findings = {}
        return True

    def _do_without(self, uncolored: dict[int, Differencing]) -> None:
        if uncolored != self._uncolored:
            self._uncolored = uncolored
            vars(self).pop("linearization", None)

    def _return_to_point(self) -> None:
        """Repeat the last run exactly, for those systems that have since been run elsewhere."""
        last = self._runs[0]
        for step, fingerprint in zip(self._steps, self._fingerprints, strict=True):
            if step.fingerprint() != fingerprint:
                values = last.values.copy()
                for unit in step.units:
                    values[unit.outputs] = last.guesses[unit.outputs]
                values[self._frame.variables] = last.values[self._frame.variables]
                step.run(values)

    def _first_not_finite(self) -> str:
        frame = self._frame
        bad = ~np.isfinite(self._trial) & frame.results
        entry = int(frame.slots.entries[np.argmax(bad)])
        return f"'{frame.model.graph.variable_of(entry).name}'" if bad.any() else "a response"

    def export_states(self) -> States:
        """Return all that later results depend on: the recent runs, and the measured noise."""
        return self._runs, self._accepted, dict(self._frame.findings), self._uncolored

    def import_states(self, states: States) -> None:
        """Take over what the same block exported in another process."""
        self._runs, self._accepted, findings, uncolored = states
        self._do_without(uncolored)
        self._frame.findings = dict(findings)
        self._fingerprints = [b"elsewhere"] * len(self._steps)

    def computed(self) -> tuple[Indices, Array]:
        """Return the entries that this block computes, and their values at the accepted point."""
        mask = self._frame.computed
        return self._frame.slots.entries[mask], self._states[mask]


def _key(point: Array) -> bytes:
    return np.asarray(point, float).tobytes()
