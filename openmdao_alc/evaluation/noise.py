"""The noise in a function's values, such as a code has that prints few digits.

It is measured much as by Moré and Wild, "Estimating computational noise" (2011), but only once the
differences that were taken anyway have given cause.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..coordination.data.structure import Array, EvaluationError
from ..coordination.local.scatter import deviations, grid_of, third_differences

Function = Callable[[Array], Array]

UNROUND = 1 - 1e-4 * np.pi
"""A factor on steps, so that a result with few digits shows that it was rounded."""
HARMLESS = 1e-11
"""The relative noise that costs a forward difference of the default step its fifth digit."""
FEW_DIGITS = 10
"""A value that ends after this many digits was rounded, unless the point was round as well."""
SPACINGS = (1e-5, 1e-3, 2e-2)
"""Of a table's points, as shares of the variables' sizes. One must move a rounded value."""
POINTS = 13
"""A kink spoils three third differences, which leaves the median of the ten alone."""
REACH = SPACINGS[-1] * POINTS
"""No table goes farther than this."""
LEAST_SIGN_CHANGES = 3
"""Noise changes the sign of most third differences, and a kink that of two."""
MEASUREMENTS = 3
"""After this many, what looks like noise is taken for kinks or curvature."""
CURVED = 0.1
"""The trapezoidal rule errs by less than this share of the change in a smooth function's slope."""
SLOPE_ERROR = 1e-5
"""The relative error of a forward difference of the default step, if the function is smooth."""


class Noise(NamedTuple):
    """The standard deviation of each result, and the size that it is to be compared with."""

    levels: Array
    sizes: Array

    def share(self, least_sizes: Array | float = 0.0) -> float:
        """Return the largest relative noise."""
        sizes = np.maximum(np.maximum(self.sizes, least_sizes), np.finfo(float).tiny)
        return float(np.max(self.levels / sizes, initial=0.0))


class Sample(NamedTuple):
    """A function's results and their differences at one point."""

    point: Array
    results: Array
    slopes: Array


class Findings(NamedTuple):
    """All that is known of one function's noise. Later derivatives depend on it."""

    noise: Noise | None = None
    measurements: int = 0
    last: Sample | None = None


def line_through(
    point: Array, sizes: Array, lower: Array, upper: Array, function: Function, base: Array
) -> tuple[Array, Callable[[float], Array]]:
    """Return a direction that keeps a table within the bounds, and the results at its multiples.

    Where `function` fails, its `base` value at `point` stands in.
    """
    above, below = upper - point, point - lower
    direction = np.minimum(sizes, np.maximum(above, below) / REACH)
    direction *= np.where(above < below, -1, 1) * np.linspace(0.6, UNROUND, len(sizes))

    def along(distance: float) -> Array:
        with suppress(EvaluationError):
            if np.isfinite(results := function(point + distance * direction)).all():
                return results
        return base

    return direction, along


def examine(
    known: Findings,
    sample: Sample,
    steps: Array,
    stepped: Array,
    direction: Array,
    along: Callable[[float], Array],
) -> Findings:
    """Measure the noise if a `sample`, whose `steps` moved results to `stepped`, gives cause.

    `along` gives the results at a multiple of `direction` from the sample's point. One such value
    mostly clears a smooth function, and spares it the table.
    """
    base, is_rounded = sample.results, _any_is_rounded(stepped)
    flat = ~sample.slopes.any(axis=1)
    is_flat = known.last is None and flat.any()
    is_odd = known.last is not None and _disagree(known.last, sample, steps)
    if not (is_rounded or is_flat or is_odd):
        return known._replace(last=sample)
    if is_rounded:
        suspected = True
    elif is_flat:
        suspected = not np.array_equal(along(REACH / 2)[flat], base[flat])
    else:
        distance = SPACINGS[0] / 10
        error = np.abs(along(distance) - base - distance * sample.slopes @ direction)
        allowed = 10 * SLOPE_ERROR * distance * np.abs(sample.slopes) @ np.abs(direction)
        suspected = bool(np.any(error > allowed + HARMLESS * np.abs(base)))
    noise = measure(along, base) if suspected else None
    return Findings(noise, known.measurements + 1, None if noise else sample)


def _any_is_rounded(values: Array) -> bool:
    """Tell whether a value has few decimal digits, or single precision."""
    with np.errstate(all="ignore"):
        shifted = values * 10.0 ** (FEW_DIGITS - 1 - np.floor(np.log10(np.abs(values))))
        is_short = np.abs(shifted - np.round(shifted)) <= 4 * np.spacing(np.abs(shifted))
        return bool(np.any(is_short | ((values.astype(np.float32) == values) & (values != 0))))


def _disagree(first: Sample, second: Sample, steps: Array) -> bool:
    """Tell whether the slopes at two points, by differences of `steps`, miss the actual change."""
    move = second.point - first.point
    error = np.abs(second.results - first.results - (first.slopes + second.slopes) @ move / 2)
    bend = np.abs(second.slopes - first.slopes) @ np.abs(move)
    allowed = CURVED * bend + SLOPE_ERROR * np.abs(second.slopes) @ np.abs(move)
    allowed += HARMLESS * np.abs(second.results)
    # Over a move as short as the steps, their truncation error alone is as large as the bend.
    return bool(np.any(CURVED**2 * np.abs(move) > steps) and np.any(error > allowed))


def measure(along: Callable[[float], Array], base: Array) -> Noise | None:
    """Return the noise of a function `along` a line, whose value at zero is `base`, if it harms."""
    levels, sizes, pending = np.zeros_like(base), np.abs(base), np.ones(len(base), bool)
    grid = grid_of(POINTS)
    for spacing in SPACINGS:
        if not pending.any():
            break
        end = along(spacing * grid[-1])
        if np.array_equal(end[pending], base[pending]):
            continue
        table = np.array([base, *(along(spacing * at) for at in grid[1:-1]), end])
        moves = pending & (np.count_nonzero(np.diff(table, axis=0), axis=0) > POINTS // 2)
        third = third_differences(grid, table)
        changes = np.count_nonzero(third[1:] * third[:-1] < 0, axis=0)
        found = deviations(grid, table)
        noisy = moves & (changes >= LEAST_SIGN_CHANGES)
        slopes = (np.abs(end - base) - 4 * found) / (spacing * grid[-1])
        levels[noisy], sizes[noisy] = found[noisy], np.maximum(sizes, slopes)[noisy]
        pending &= ~moves
    levels[levels <= HARMLESS * sizes] = 0.0
    return Noise(levels, sizes) if levels.any() else None
