"""Derivatives of components that have none, or that the user wants approximated together."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from ..adapter.partials import Differencing
from ..adapter.system import Unit
from ..coordination.data.structure import Array, EvaluationError, Indices
from .chain import Pattern
from .noise import MEASUREMENTS, UNROUND, Findings, Noise, Sample, examine, line_through
from .roundoff import above_roundoff

FORWARD_STEP = 1e-6  # OpenMDAO's default
CENTRAL_STEP = 6e-6  # the cube root of the machine's precision
LEAST_RELATIVE_STEP = 1e-8
"""Copies of couplings can be of any size, and a step must not be lost in their round-off."""
MOST_RELATIVE_STEP = 1e-5
"""The limit on a default step, as a share of a size that the variable's bounds vouch for."""
MOST_NOISY_STEP = 0.05
"""The limit on a step that is chosen for noise, as a share of the variable's size."""
_AGREEMENT = 1e-4


class Differences:
    """The derivatives of `function`, which maps all slots to those in `rows`, by `columns`."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        rows: Indices,
        columns: Indices,
        settings: Differencing,
        bounds: tuple[Array, Array],
        units: Sequence[Unit] = (),
        implicit: bool = False,
        factors: Array | None = None,
    ) -> None:
        """`units` are those to switch to complex numbers. Without any, real steps are taken.

        `factors` convert each slot to the smallest units in which it is read.
        """
        self._factors = factors
        self.rows, self.implicit = rows, implicit
        self._function, self._columns, self._units = function, columns, units
        self._lower, self._upper = bounds
        if settings.method == "cs" and not units:
            settings = Differencing("fd", CENTRAL_STEP, "central")
        self._settings = settings
        at_row, at_column = np.divmod(np.arange(rows.size * columns.size), max(columns.size, 1))
        self._pattern = rows[at_row], columns[at_column], np.ones(at_row.size)
        self._matrix = np.zeros((rows.size, columns.size))

    def triplets(self) -> tuple[Pattern, Array]:
        return self._pattern, self._matrix.ravel()

    def linearize_at(self, values: Array, base: Array | None = None) -> None:
        """Take the differences around `values`, where `base` is the function's value if known."""
        if self._settings.method == "cs":
            self._complex_steps(values)
            return
        if base is None:
            base = self._function(values.copy())
        self._stepped = base.copy()
        """For each result, the last value other than `base` that a step has given."""
        for at, slot in enumerate(self._columns):
            self._matrix[:, at] = self._column(values, base, slot)

    def linearize_with_care(self, values: Array, base: Array | None, known: Findings) -> Findings:
        """Do as `linearize_at`, with steps that suit the noise unless the user has declared one.

        Return what is known of the noise afterwards.
        """
        if self._settings.step or self._settings.method == "cs" or not self._matrix.size:
            self.linearize_at(values, base)
            return known
        if base is None:
            base = self._function(values.copy())
        if known.noise is None:
            self.linearize_at(values, base)
            if known.measurements < MEASUREMENTS:
                known = self._examine(values, base, known)
        if known.noise is not None:
            for at, slot in enumerate(self._columns):
                self._matrix[:, at] = self._noisy_column(values, base, slot, known.noise)
        return known

    def _examine(self, values: Array, base: Array, known: Findings) -> Findings:
        """Look for noise along a line that keeps within the bounds."""
        columns = self._columns
        point, bounds = values[columns], (self._lower[columns], self._upper[columns])
        steps = np.array([self._default_step(values[slot], slot) for slot in columns])
        sizes = np.maximum(np.abs(point), steps / MOST_RELATIVE_STEP)

        def function(moved: Array) -> Array:
            there = values.copy()
            there[columns] = moved
            return self._function(there)

        direction, along = line_through(point, sizes, *bounds, function, base)
        sample = Sample(point, base, self._matrix.copy())
        return examine(known, sample, steps, self._stepped[self._stepped != base], direction, along)

    def _noisy_column(self, values: Array, base: Array, slot: int, found: Noise) -> Array:
        """Take second-order differences, with the step that balances noise and truncation."""
        here = values[slot]
        size = max(abs(here), self._default_step(here, slot) / MOST_RELATIVE_STEP)
        most = min(MOST_NOISY_STEP * size, (self._upper[slot] - self._lower[slot]) / 4)
        if not most:
            return np.zeros_like(base)
        step = min(size * np.cbrt(3 * found.share()), most)
        slopes, curvatures = self._parabola(values, base, slot, step)
        shorter = size * np.cbrt(3 * found.share(np.abs(curvatures) * size**2))
        return self._parabola(values, base, slot, shorter)[0] if 3 * shorter < step else slopes

    def _parabola(self, values: Array, base: Array, slot: int, step: float) -> tuple[Array, Array]:
        """Return slopes and half the curvatures, from both sides or else from two steps to one."""
        here = values[slot]
        sides = here + step * np.array([1.0, -1.0, 2.0, -2.0])
        inside = sides[(self._lower[slot] <= sides) & (sides <= self._upper[slot])]
        found = self._results_at(values, slot, inside.tolist(), 2)
        (first, near), (last, far) = (
            (side - here, (result - base) / (side - here)) for side, result in (found[0], found[-1])
        )
        curvatures = (far - near) / ((last - first) or np.inf)
        return near - curvatures * first, curvatures

    def _column(self, values: Array, base: Array, slot: int) -> Array:
        """Step as the user says. Where that is left to the default, see that it swamps nothing."""
        settings, here = self._settings, values[slot]
        step = settings.step or FORWARD_STEP
        if settings.step_calc != "abs":
            step *= abs(here) or 1.0
        elif not settings.step:
            step = self._default_step(here, slot)
        step = max(step, LEAST_RELATIVE_STEP * abs(here))
        if not settings.step:
            step *= UNROUND
        difference = partial(self._slopes, values, base, slot)
        slopes, span = difference(step), self._upper[slot] - self._lower[slot]
        if not settings.step and span > 0:
            slopes = above_roundoff(slopes, base, step, span, difference)
        short = MOST_RELATIVE_STEP * UNROUND * abs(here)
        if settings.step or settings.step_calc != "abs" or not 0 < 10 * short < step:
            return slopes
        # A small value may be a small quantity, or a large one near zero. A step in proportion to
        # it suits the first. For the second it gives only round-off, which does not repeat.
        near = difference(short)
        differs = (near != 0) & ~np.isclose(near, slopes, rtol=_AGREEMENT, atol=0.0)
        if not differs.any():
            return slopes
        again = difference(short / np.e)
        return np.where(differs & np.isclose(near, again, rtol=_AGREEMENT, atol=0.0), near, slopes)

    def _slopes(self, values: Array, base: Array, slot: int, step: float) -> Array:
        """Take one difference, but the other way at a bound or where the function fails."""
        settings, here = self._settings, values[slot]
        sides = (
            [here - step, here + step]
            if settings.form == "backward"
            else [here + step, here - step]
        )
        sides = [side for side in sides if self._lower[slot] <= side <= self._upper[slot]] or sides

        found = self._results_at(values, slot, sides, 2 if settings.form == "central" else 1)
        (first, at_first), (last, at_last) = [(here, base), *found][-2:]
        np.copyto(self._stepped, at_last, where=at_last != base)
        return (at_last - at_first) / (last - first)

    def _results_at(
        self, values: Array, slot: int, sides: Sequence[float], count: int
    ) -> list[tuple[float, Array]]:
        """Return the first `count` of `sides` at which the function works, with its results."""
        found: list[tuple[float, Array]] = []
        cause = EvaluationError("no finite difference can be taken, to either side")
        for side in sides:
            moved = values.copy()
            moved[slot] = side
            try:
                result = self._function(moved)
            except EvaluationError as error:
                cause = error
                continue
            if np.isfinite(result).all():
                found.append((side, result))
                if len(found) == count:
                    break
        if not found:
            raise cause
        return found

    def _default_step(self, here: float, slot: int) -> float:
        """Return OpenMDAO's step, or a shorter one for a variable that is known to be small."""
        lower, upper = self._lower[slot], self._upper[slot]
        size = 0.1 * (upper - lower)
        if lower > 0 or upper < 0:  # though a tiny bound may only be there to keep it off zero
            size = max(abs(here), 1e-3 * min(upper - lower, 1.0))
        step = FORWARD_STEP if self._factors is None else FORWARD_STEP / self._factors[slot]
        return float(min(step, MOST_RELATIVE_STEP * size) or step)

    def _complex_steps(self, values: Array) -> None:
        step = self._settings.step or 1e-40
        with ExitStack() as stack:
            for unit in self._units:
                stack.enter_context(unit.complex_step())
            for at, slot in enumerate(self._columns):
                moved = values.astype(complex)
                moved[slot] += 1j * step
                self._matrix[:, at] = self._function(moved).imag / step
