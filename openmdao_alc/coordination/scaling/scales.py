"""The sizes against which moves, violations and savings are judged.

A variable's size is its magnitude. That fails near zero, so it also has a floor: the shortest move
that matters to some function of it. A function's size is how far it moves when the variables move
by theirs. A `ref` only raises a floor, which never loosens the stop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.matrices import Entries, sums
from ..data.stacked import Linearized, Stacked
from ..data.structure import Array, Indices

MATTERS = 0.1
"""A change in a function matters if it is this share of its other terms."""
_HEADROOM = 30.0
"""No floor exceeds its variable's largest value by more. A slope that happens to be near zero
would otherwise make it as large as one likes."""
_NEGLIGIBLE = 1e-3
"""A start below this share of the move that matters stands for zero, and tells nothing."""
_OF_REF = 0.3
"""The share of its `ref` that a variable is sized at, unless a function curves too much."""
_VANISHED_ROW = 3e-2
"""The terms of a row count for at least this share of its past size, or of its `ref` if less."""
_VANISHED_OBJECTIVE, _LEAST_OBJECTIVE = 1e-4, 1e-3
"""The objective's size is at least that share of its past size, or this much if that is less."""
_OF_VALUE = 1e-6
"""No function is sized below this share of its value, of which the rest may be rounding."""
_MOST_BEND = 1e3
"""Learned curvature may be left over from a far start, so it adds at most this factor to a size."""
_SHRINKING, _WHILE_APPROACHING = 10.0, 1.5
"""The largest factors by which a size falls in a round."""
_TINY = 1e-200


@dataclass(frozen=True)
class Scales:
    """The sizes at one design, in the model's own units."""

    variables: Array
    rows: Array
    objective: float
    """How far a block's objective moves, on average. No offset changes it."""
    worth: float
    """What an error in the whole objective is a share of: its range, or its magnitude if less."""
    unit: float
    """What an error in a block's gradient is a share of: its range, or its part of thrice that."""
    ceilings: Array
    """With the next two, all that is kept of earlier designs: the most that each size has been."""
    largest_rows: Array
    largest_objective: float

    @property
    def limits(self) -> Array:
        """The sizes of the variables and then of the rows."""
        return np.concatenate([self.variables, self.rows])

    def remembering(self, past: Scales | None) -> Scales:
        """Return these first scales, with the floor that an objective near zero had before."""
        known = min(past.largest_objective, _LEAST_OBJECTIVE / _VANISHED_OBJECTIVE) if past else 0.0
        return replace(self, largest_objective=max(self.largest_objective, known))

    def after(self, old: Scales, approaching: bool = False) -> Scales:
        """Return these scales as far as they are within a bounded factor of the `old` ones.

        While a run is `approaching` the constraints, the objective can drive variables to zero.
        Sizes that followed them at once would make that look like progress.
        """
        factor = _WHILE_APPROACHING if approaching else _SHRINKING
        return replace(
            self,
            variables=np.maximum(self.variables, old.variables / factor),
            rows=np.maximum(self.rows, old.rows / factor),
            objective=max(self.objective, old.objective / factor),
        )


def measure(
    problem: Stacked, at: Linearized, past: Scales | None = None, bold: bool = False
) -> Scales:
    """Return the scales of the design `at`. A copy has the size of its master variable.

    `bold` scales let each variable do something about the constraints that are broken.
    """
    slopes = at.jacobian.magnitudes()
    sizes, ceilings = _variable_sizes(problem, at, slopes, past, bold)
    rows = np.maximum(slopes.times(sizes, problem.height), _OF_VALUE * np.abs(at.rows))
    rows[problem.gaps] /= 2  # a gap has each of its terms twice: in the response and in the target
    rows[rows < _TINY] = 1.0
    reach, value = _objective_range(problem, at, sizes), abs(at.objective)
    largest = max(reach, past.largest_objective if past else 0.0) or 1.0
    least = min(_VANISHED_OBJECTIVE * largest, _LEAST_OBJECTIVE)
    reach = max(reach, least, min(_OF_VALUE * value, _VANISHED_OBJECTIVE * largest))
    # One steep term can make the range far more than the objective, and would hide the others.
    worth = max(min(reach, value), least)
    past_rows = np.maximum(rows, past.largest_rows) if past else rows
    objective, unit = reach / len(problem.columns), min(reach, 3 * worth) / len(problem.columns)
    return Scales(sizes, rows, objective, worth, unit, ceilings, past_rows, largest)


def _variable_sizes(
    problem: Stacked, at: Linearized, slopes: Entries, past: Scales | None, bold: bool
) -> tuple[Array, Array]:
    """Return the variables' sizes, and the ceilings on their floors."""
    width, height, same = problem.width, problem.height, problem.originals
    (gaps, made), refs = problem.computed, problem.refs.variables
    magnitudes = _most(same, np.abs(at.variables), width)
    magnitudes[made] = np.maximum(magnitudes[made], np.abs(at.variables[made] + at.rows[gaps]))
    lower, upper = problem.lower[:width], problem.upper[:width]
    spans = _least(same, np.where(upper > lower, upper - lower, np.inf), width)
    signed = _most(same, (lower > 0) | (upper < 0), width) > 0
    # A node at which a state happens to be near zero is no smaller a quantity for that.
    counts = np.bincount(problem.families)[problem.families]
    means = sums(problem.families, np.abs(at.variables), width)[problem.families] / counts
    usual = _most(same, means * (counts > 1), width) * ~signed
    usual = np.maximum(usual, _OF_REF * _most(same, refs * (refs != 1), width))

    by_slope, by_bend = _moves_that_matter(problem, at, slopes, past)
    known = np.isfinite(by_slope)
    if past:
        ceilings = np.maximum(_HEADROOM * magnitudes, past.ceilings)
    else:
        at_zero = magnitudes <= _NEGLIGIBLE * np.where(known, by_slope, 0.0)
        typical = np.maximum(np.where(refs == 1, np.minimum(spans, 1.0), refs), usual)
        ceilings = np.maximum(magnitudes, typical * at_zero)
    # Every function of a variable that only the master has is linear, so its slopes hold for good.
    alone = np.flatnonzero(known[problem.y] & (problem.decomposition.counts == 0)) + problem.y.start
    ceilings[alone] = np.maximum(ceilings[alone], by_slope[alone])
    by_slope = np.where(known, by_slope, ceilings / (_HEADROOM if past else 1.0))
    moves = np.minimum(np.maximum(by_slope, usual), by_bend)

    def sized() -> Array:
        # One that cannot reach zero mostly goes by its magnitude, but its bound may be next to it.
        floors = np.where(signed, MATTERS, 1.0) * np.minimum(moves, np.maximum(ceilings, usual))
        return np.minimum(np.maximum(magnitudes, floors), spans)[same]

    # A coupling can be as large as its sources make it, whatever it has been so far.
    sizes = sized()
    ceilings[made] = np.maximum(ceilings[made], slopes.times(sizes, height)[gaps] - sizes[made])
    sizes = sized()
    if bold:
        lacks = problem.excess(at.rows)
        lacks *= lacks > slopes.where(same[slopes.columns] < problem.y.start).times(sizes, height)
        needs = _least(same[slopes.columns], _ratios(lacks[slopes.rows], slopes.values), width)
        sizes = np.maximum(sizes, np.minimum(MATTERS * np.nan_to_num(needs, posinf=0.0), spans))
    sizes[problem.y] = np.fmax(sizes[problem.y], problem.decomposition.master.sizes)
    return np.maximum(sizes[same], _TINY**0.5), ceilings


def _moves_that_matter(
    problem: Stacked, at: Linearized, slopes: Entries, past: Scales | None
) -> tuple[Array, Array]:
    """Return each variable's shortest move that matters, by its slopes and by its curvature."""
    width, height, same = problem.width, problem.height, problem.originals
    worth = float(np.abs(at.gradient * at.variables).sum())
    if past:  # far from feasible, the objective's value says little of what it is to be
        apart = min((problem.excess(at.rows) / past.rows).max(initial=0.0), 1.0)
        worth = max(past.worth, MATTERS * apart * past.largest_objective)
    unit = worth / len(problem.columns)
    # A row of one variable is as good as a bound, and says nothing of its size.
    telling = ~problem.repeats & (np.bincount(slopes.rows, minlength=height) > 1)
    slopes = slopes.where(telling[slopes.rows])
    terms = slopes.values * np.abs(at.variables[slopes.columns])
    # What a constraint lacks, or has to spare, is one more of its terms.
    distances = np.abs([at.rows - problem.lower[width:], problem.upper[width:] - at.rows])
    totals = sums(slopes.rows, terms, height) + distances.min(axis=0)
    least = np.zeros(height)
    if past:
        least = _VANISHED_ROW * np.minimum(past.largest_rows, np.minimum(problem.refs.limits, 1.0))
    others = totals[slopes.rows] - terms
    others = np.maximum(others * (others > 1e-12 * terms), least[slopes.rows])
    by_slope = _least(same[slopes.columns], _ratios(MATTERS * others, slopes.values), width)
    gradient = sums(same, np.abs(at.gradient), width)
    by_slope = np.minimum(by_slope, _ratios(np.full(width, MATTERS * unit), gradient))

    bends, totals = at.bends.magnitudes(), np.maximum(totals, least)
    squares = _least(same[bends.columns], _ratios(totals[bends.rows], bends.values), width)
    own = _ratios(np.full(width, unit), sums(same, np.abs(at.objective_bends), width))
    return by_slope, np.sqrt(MATTERS * np.minimum(squares, own))


def _objective_range(problem: Stacked, at: Linearized, sizes: Array) -> float:
    """Return how far the whole objective moves when the variables move by their sizes."""
    slopes, starts = np.abs(at.gradient), [part.start for part in (*problem.columns, problem.y)]
    owners = np.searchsorted(starts, np.arange(problem.width), side="right") - 1
    # Floors follow this size, so many variables at zero must not add theirs up in it.
    terms = sums(owners, slopes * np.minimum(sizes, np.abs(at.variables)), len(starts))
    single = _most(owners, slopes * sizes, len(starts))
    bends = _most(owners, np.abs(at.objective_bends) * sizes**2, len(starts))
    by_slopes = float(np.maximum(terms, single).sum())
    most = _MOST_BEND * max(by_slopes, abs(at.objective), 1)
    return by_slopes + min(MATTERS * float(bends.sum()), most)


def _ratios(numerators: Array, denominators: Array) -> Array:
    """Return the quotients, which are infinite where either part vanishes."""
    known = (numerators > 0) & (denominators > _TINY)
    with np.errstate(over="ignore"):
        return np.divide(numerators, denominators, out=np.full(len(known), np.inf), where=known)


def _least(places: Indices, values: Array, count: int) -> Array:
    found = np.full(count, np.inf)
    np.minimum.at(found, places, values)
    return found


def _most(places: Indices, values: np.ndarray, count: int) -> Array:
    found = np.zeros(count)
    np.maximum.at(found, places, values.astype(float))
    return found
