"""Tasks that bring what a subproblem knows to the recorder, and back, wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..coordination.data.matrices import Entries
from ..coordination.data.penalty import Penalty
from ..coordination.data.structure import Array
from ..coordination.local.subproblem import Subproblem
from ..reporting.record import Record

_MOST_CURVATURES = 20_000
"""A subproblem with more second derivatives than this learns them again when it is resumed."""


class Trace:
    """Keeps a subproblem's evaluations until they are fetched."""

    def __init__(self) -> None:
        self._iterations: Record = {"points": [], "values": [], "penalties": []}

    def __call__(self, round_: int, point: Array, values: Array, penalty: Penalty) -> None:
        links = values[len(values) - len(penalty.targets) :]
        self._iterations["points"].append(point.copy())
        self._iterations["values"].append(values.copy())
        self._iterations["penalties"].append(penalty.value(links))

    def take(self) -> Record:
        """Return the evaluations since the last call."""
        found, self._iterations = self._iterations, {key: [] for key in self._iterations}
        return found


@dataclass(frozen=True)
class Debrief:
    """Returns what a round's record holds of a subproblem, beyond its solution."""

    with_curvature: bool

    def __call__(self, subproblem: Subproblem) -> Record:
        found = {}
        if isinstance(subproblem.watch, Trace):
            found["iterations"] = subproblem.watch.take()
        if self.with_curvature:
            block, (responses, entries) = subproblem.block, subproblem.memory.curvature.export()
            upper = entries.rows <= entries.columns
            if 0 < upper.sum() <= _MOST_CURVATURES:
                shape = len(block.computed_rows), len(block.start), len(block.start)
                places = np.searchsorted(block.computed_rows, responses), *entries[:2]
                flat = np.ravel_multi_index(places, shape)[upper]
                values = [float(f"{value:.5g}") for value in entries.values[upper].tolist()]
                found["curvature"] = {"shape": shape, "entries": flat, "values": values}
        return found


@dataclass(frozen=True)
class Recall:
    """Gives a subproblem its recorded curvature, if that still has the form that it uses."""

    recorded: Record

    def __call__(self, subproblem: Subproblem) -> None:
        block, values = subproblem.block, np.array(self.recorded["values"], dtype=float)
        shape = len(block.computed_rows), len(block.start), len(block.start)
        if list(shape) == self.recorded["shape"] and np.isfinite(values).all():
            at, rows, columns = np.unravel_index(np.array(self.recorded["entries"]), shape)
            both = Entries.joined([Entries(rows, columns, values), Entries(columns, rows, values)])
            subproblem.memory.curvature.restore(np.tile(block.computed_rows[at], 2), both)
