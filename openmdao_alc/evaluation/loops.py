"""Converge a loop or an implicit state whose solver has stayed behind in a group that was split."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..adapter.judges import NOISE
from ..adapter.partials import Differencing, Partials, has_partials, is_implicit
from ..adapter.repeats import is_repeatable, without_repeats
from ..adapter.solvers import NotConverged, solves_itself
from ..adapter.system import Unit
from ..coordination.data.structure import Array, EvaluationError
from .coupled import Coupled
from .differences import Differences
from .frame import Frame
from .iterated import Iterated
from .schedule import Item
from .stages import Stages

CONVERGED = 1e-13
"""A relative change at which the iteration ends."""
ROUND_OFF = 1e-8
"""A relative change that is taken for round-off once it no longer falls."""
SWEEPS = 300
RISES = 10
"""Sweeps are given up after this many that did not improve on the best."""
NEWTON_STEPS = 60
HALVINGS = 12
"""Of one Newton step."""
ALL_HALVINGS = 60
"""A solve that needs more than this many is crawling, and the optimizer had better step back."""


class Loop:
    """Gauss-Seidel sweeps or Newton's method, whichever the user chose; Newton if sweeps fail."""

    def __init__(self, frame: Frame, item: Item) -> None:
        self._frame, self._item = frame, item
        self.units = [frame.unit(path) for path in item.paths]
        self._components = [frame.component(number) for number in item.members]
        systems = (unit.system for unit in self._components if item.newton)
        self._repeated = [system for system in systems if is_repeatable(system)]
        self._guesses = frame.guesses(item.paths)
        self._name = ", ".join(f"'{path}'" for path in item.paths)
        self._rows = np.concatenate([frame.rows(unit) for unit in self._components])
        self._free = frame.computed[self._rows]
        self._unknown = self._rows[self._free]
        bounds = [frame.model.output_bounds(unit.system) for unit in self._components]
        self._lower, self._upper = (
            np.concatenate(b)[self._free] for b in zip(*bounds, strict=True)
        )
        held = [frame.model.constrained_bounds(unit.system) for unit in self._components]
        self._constrained = [np.concatenate(side)[self._free] for side in zip(*held, strict=True)]

    def run(self, values: Array) -> None:
        """Converge the loop's slots of `values`, which hold the first guess."""
        with without_repeats(self._repeated):
            self._converge(values)

    def _converge(self, values: Array) -> None:
        given = self._rows[~self._free]
        last, designed = values[self._unknown], values[given]
        if self._item.newton or self._guesses:
            for unit in self._components:
                unit.guess(values)
            values[given] = designed
            for guess in self._guesses:
                guess.apply(values, self._unknown)
            if not np.isfinite(values[self._unknown]).all():
                values[self._unknown] = last
        start = values.copy()
        if self._item.newton:
            for unit in self.units:
                if solves_itself(unit.system):
                    unit.run(values)
            values[given] = designed
        elif not self._item.sweeps:  # it has a solver of its own, and is here for the guesses
            self.units[0].run(values)
            return
        elif self._sweep(values):
            return
        if not (self._item.newton and np.isfinite(values[self._rows]).all()):
            values[self._rows] = start[self._rows]
        try:
            self._newton(values, self._lower, self._upper)
        except NotConverged:
            below, above = self._constrained
            if not (below.any() or above.any()):
                raise
            # The optimizer has to see a constraint broken, even one that repeats a state's bound.
            lower = np.where(below, -np.inf, self._lower)
            self._newton(values, lower, np.where(above, np.inf, self._upper))

    def fingerprint(self) -> bytes:
        """Return what changes whenever somebody runs one of the systems at another point."""
        return b"".join(unit.fingerprint() for unit in self.units)

    def _scale(self, first: Array, second: Array) -> Array:
        sizes = np.abs(first) + np.abs(second)
        return sizes + (1e-6 * sizes.max(initial=0.0) or 1.0)

    def _sweep(self, values: Array) -> bool:
        best, rises, has_turned, step = np.inf, 0, False, np.zeros(len(self._unknown))
        for _ in range(SWEEPS):
            before = values[self._unknown]
            for unit in self.units:
                unit.run(values)
            after = values[self._unknown]
            change = np.max(np.abs(after - before) / self._scale(before, after), initial=0.0)
            if change <= CONVERGED or best <= change <= ROUND_OFF:
                return True
            best, rises = (change, 0) if change < best else (best, rises + 1)
            has_turned = rises > 0 and (has_turned or step @ (after - before) < 0)
            step = after - before
            if rises > RISES or not np.isfinite(change):
                return bool(has_turned and change <= NOISE)
        return False

    def _newton(self, values: Array, lower: Array, upper: Array) -> None:
        """Damp each step until the next one, with the same matrix, would be shorter."""
        unknown, (parts, equations) = self._unknown, self._equations
        residuals, halvings = self._residuals(values), 0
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
                values[unknown] = np.clip(here + step / 2**halving, lower, upper)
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
                if length <= NOISE and np.all((lower < here + step) & (here + step < upper)):
                    return  # no part of so short a step helps, because the residuals are noisy
                break
            if (halvings := halvings + halving) > ALL_HALVINGS:
                break
        raise NotConverged(f"Newton's method did not converge on {self._name}")

    def _residuals(self, values: Array) -> Array:
        with self._frame.calls:
            parts = [unit.residuals(values) for unit in self._components]
        return np.concatenate(parts)[self._free]

    @cached_property
    def _equations(self) -> tuple[Sequence[Partials | Differences], Coupled | Iterated]:
        frame = self._frame
        parts = [
            frame.partials(unit) if has_partials(unit.system) else self._differences(unit)
            for unit in self._components
        ]
        if self._item.newton:  # whose steps, in OpenMDAO too, take forward products and solves
            return parts, Stages(frame, frame.computed, "fwd").equations(parts, self._name)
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

    def step(item: Item) -> Step:
        unit = frame.unit(item.paths[0])
        is_guessed = (unit.iterates or is_implicit(unit.system)) and frame.guesses(item.paths)
        return Loop(frame, item) if item.sweeps or item.newton or is_guessed else unit

    return [step(item) for item in items]
