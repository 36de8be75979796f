"""Converge a loop or an implicit state whose solver has stayed behind in a group that was split."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..coordination.structure import Array, EvaluationError
from .adapter.partials import Differencing, Partials, has_partials
from .adapter.solvers import solves_itself
from .adapter.system import Unit
from .chain import Coupled
from .differences import Differences
from .frame import Frame
from .schedule import Item

CONVERGED = 1e-13
"""A relative change at which the iteration ends."""
ROUND_OFF = 1e-8
"""A relative change that is taken for round-off once it no longer falls."""
SWEEPS = 300
RISES = 10
"""Sweeps are given up after this many that did not improve on the best."""
NEWTON_STEPS = 60
HALVINGS = 12


class Loop:
    """Gauss-Seidel sweeps or Newton's method, whichever the user chose; Newton if sweeps fail."""

    def __init__(self, frame: Frame, item: Item) -> None:
        self._frame, self._item = frame, item
        self.units = [frame.unit(path) for path in item.paths]
        self._components = [frame.component(number) for number in item.members]
        self._name = ", ".join(f"'{path}'" for path in item.paths)
        self._rows = np.concatenate([frame.rows(unit) for unit in self._components])
        self._free = frame.computed[self._rows]
        self._unknown = self._rows[self._free]
        bounds = [frame.model.output_bounds(unit.system) for unit in self._components]
        self._lower, self._upper = (
            np.concatenate(b)[self._free] for b in zip(*bounds, strict=True)
        )

    def run(self, values: Array) -> None:
        """Converge the loop's slots of `values`, which hold the first guess."""
        start = values.copy()
        if self._item.newton:
            for unit in self._components:
                unit.guess(values)
            for unit in self.units:
                if solves_itself(unit.system):
                    unit.run(values)
            values[self._rows[~self._free]] = start[self._rows[~self._free]]
        elif self._sweep(values):
            return
        if not (self._item.newton and np.isfinite(values[self._rows]).all()):
            values[self._rows] = start[self._rows]
        self._newton(values)

    def fingerprint(self) -> bytes:
        """Return what changes whenever somebody runs one of the systems at another point."""
        return b"".join(unit.fingerprint() for unit in self.units)

    def _scale(self, first: Array, second: Array) -> Array:
        sizes = np.abs(first) + np.abs(second)
        return sizes + (1e-6 * sizes.max(initial=0.0) or 1.0)

    def _sweep(self, values: Array) -> bool:
        best, rises = np.inf, 0
        for _ in range(SWEEPS):
            before = values[self._unknown]
            for unit in self.units:
                unit.run(values)
            after = values[self._unknown]
            change = np.max(np.abs(after - before) / self._scale(before, after), initial=0.0)
            if change <= CONVERGED or best <= change <= ROUND_OFF:
                return True
            best, rises = (change, 0) if change < best else (best, rises + 1)
            if rises > RISES or not np.isfinite(change):
                break
        return False

    def _newton(self, values: Array) -> None:
        """Damp each step until the next one, with the same matrix, would be shorter."""
        unknown, (parts, equations) = self._unknown, self._equations
        residuals = self._residuals(values)
        for _ in range(NEWTON_STEPS):
            if not residuals.any():
                return
            for part in parts:
                if isinstance(part, Partials):
                    part.linearize(solved_alone=False)
                else:
                    part.linearize_at(values)
            equations.update()
            here, step = values[unknown], -equations.solve(residuals)
            scale = self._scale(here, here + step)
            length = np.linalg.norm(step / scale)
            for halving in range(HALVINGS):
                values[unknown] = np.clip(here + step / 2**halving, self._lower, self._upper)
                try:
                    residuals = self._residuals(values)
                except EvaluationError:
                    continue
                left = np.linalg.norm(equations.solve(residuals) / scale)
                if left <= CONVERGED or length / 2 <= left <= ROUND_OFF:
                    return
                if left < length:
                    break
            else:
                break
        raise EvaluationError(f"Newton's method did not converge on {self._name}")

    def _residuals(self, values: Array) -> Array:
        with self._frame.calls:
            parts = [unit.residuals(values) for unit in self._components]
        return np.concatenate(parts)[self._free]

    @cached_property
    def _equations(self) -> tuple[Sequence[Partials | Differences], Coupled]:
        frame = self._frame
        parts = [
            frame.partials(unit) if has_partials(unit.system) else self._differences(unit)
            for unit in self._components
        ]
        return parts, Coupled(parts, frame.computed, frame.varies, self._name)

    def _differences(self, unit: Unit) -> Differences:
        rows = self._frame.rows(unit)
        columns = np.intersect1d(np.r_[unit.sources, rows], self._unknown)
        return Differences(
            unit.residuals, rows, columns, Differencing(), self._frame.bounds, implicit=True
        )


Step = Unit | Loop


def steps_of(frame: Frame, items: Sequence[Item]) -> list[Step]:
    """Return what runs each item of a schedule."""
    return [Loop(frame, i) if i.sweeps or i.newton else frame.unit(i.paths[0]) for i in items]
