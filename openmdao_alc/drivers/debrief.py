"""Tasks that bring what a subproblem knows to the recorder, and back, wherever it runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
            hessians = subproblem.memory.curvature.export()
            entries = np.flatnonzero(np.triu(hessians))
            if 0 < len(entries) <= _MOST_CURVATURES:
                values = [float(f"{value:.5g}") for value in hessians.flat[entries].tolist()]
                found["curvature"] = {"shape": hessians.shape, "entries": entries, "values": values}
        return found


@dataclass(frozen=True)
class Recall:
    """Gives a subproblem its recorded curvature, if that still has the form that it uses."""

    recorded: Record
    prices: Array | None
    """Those of its constraints, which weigh their curvatures. Another method's would mislead."""

    def __call__(self, subproblem: Subproblem) -> None:
        if self.prices is not None and np.isfinite(self.prices).all():
            subproblem.memory.multipliers[len(subproblem.block.start) :] = -self.prices
        curvature = subproblem.memory.curvature
        upper = np.zeros_like(curvature.export())
        values = np.array(self.recorded["values"], dtype=float)
        if list(upper.shape) == self.recorded["shape"] and np.isfinite(values).all():
            upper.flat[self.recorded["entries"]] = values
            curvature.restore(upper + np.triu(upper, 1).swapaxes(-1, -2))
