"""Automatic scaling: the size against which each variable's moves and errors are judged.

A variable's size is its magnitude. That fails near zero, so each also has a floor: the move that
would matter to some function of it. Every rule here gives the same scaled problem in any units.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..data.structure import WIDEST_SPAN, Array, Decomposition, Indices

MATTERS = 0.1
"""A change in a function matters if it is this share of what the other variables cause."""
_SIGNED_SHARE = 0.1
UNIT = 1.0
"""Where nothing else sizes a variable at zero, its past does. That is only trusted this far when
success is at stake, since a start can be wrong by any factor."""


def moves_that_matter(jacobian: Array, magnitudes: Array, shortfalls: Array) -> Array:
    """Return, by function and variable, the move that matters; infinite where there is none.

    `shortfalls` tell how far each function has to move in any case, to meet its constraint.
    """
    slopes = np.abs(jacobian)
    terms = slopes * magnitudes
    total = (terms.sum(axis=1) + shortfalls)[:, None]
    others = total - terms
    known = (slopes > 1e-200) & (others > 1e-12 * total)
    return np.divide(MATTERS * others, slopes, out=np.full(slopes.shape, np.inf), where=known)


class Sizes:
    """Sizes that follow some variables as they move."""

    def __init__(self, lower: Array, upper: Array, depth: float, families: Indices | None) -> None:
        """`depth` is the least share of its peak that a variable which may be zero is sized at.

        `families` tells which variables are one quantity at the nodes of a grid.
        """
        self._families = families
        self._span = self._room = np.where(upper > lower, upper - lower, np.inf)
        self.signed = (lower > 0) | (upper < 0)
        self._depth = np.where(self.signed, 1e-6, depth)
        # One that cannot reach zero mostly goes by its magnitude, but its bound may be next to it.
        self._share = np.where(self.signed, _SIGNED_SHARE, 1.0)
        self._guess = self._peak = self._floor = self._least = np.zeros(len(lower))
        self.started = self._wary = False

    def start(self, values: Array, hints: Array) -> None:
        """Take the first values, and the moves that matter there (infinite where unknown)."""
        blind = np.where(self._span < WIDEST_SPAN, self._span / 4, 1.0) * (values == 0)
        self._guess = np.where(np.isfinite(hints), np.minimum(hints, self._span / 4), blind)
        self._peak = np.abs(values)
        self._floor = self._share * self._guess
        self.started = True
        self._follow_family(values)

    def follow(self, values: Array, hints: Array, limits: Array) -> None:
        """Take newer values and hints. No floor that rests on the past may exceed `limits`."""
        self._peak = np.maximum(self._peak, np.abs(values))
        # A first guess counts for less once the variable has shown how far it really moves.
        moved = self._peak > 1e-6 * self._guess
        past = np.minimum(
            np.maximum(self._peak, self._guess * np.where(moved, 1e-2, 1)), self._span
        )
        past = np.minimum(past, UNIT) if self._wary else past
        blind = 0.0 if self._wary else MATTERS * past
        hints = np.where(np.isfinite(hints), hints, blind)
        ceiling = np.maximum(self._peak, self._guess)
        depths = np.minimum(self._depth * past, limits)
        self._floor = np.maximum(self._share * np.minimum(hints, ceiling), depths)
        np.maximum(self._floor, self._least, out=self._floor)
        self._follow_family(values)

    def _follow_family(self, values: Array) -> None:
        """A node at which a state happens to be near zero is no smaller a quantity for that."""
        if self._families is not None:
            means = np.bincount(self._families, abs(values)) / np.bincount(self._families)
            self._floor = np.maximum(self._floor, means[self._families])

    def widen(self, which: NDArray[np.bool_], moves: Array) -> None:
        """Size these variables by no less than `moves` from now on."""
        self._least = np.where(which, moves, self._least)
        self._floor = np.maximum(self._floor, self._least)

    def cap(self, indices: Indices, ceilings: Array) -> None:
        """Size these variables by no more than `ceilings`, in place of any earlier ones."""
        self._span = self._room.copy()
        self._span[indices] = np.minimum(self._room[indices], ceilings)

    def narrow(self, indices: Indices, limits: Array) -> None:
        """Lower the first guesses for these variables to what others know of them."""
        self._guess[indices] = np.minimum(self._guess[indices], limits)
        self._floor = np.minimum(self._floor, self._guess)

    def distrust_past(self) -> None:
        """From now on, let no floor rest on large values that the variables merely once had."""
        self._wary = True

    def borne_out(self, sizes: Array) -> Array:
        """Return `sizes`, but once success is at stake, none that is only a first guess."""
        return np.minimum(sizes, np.maximum(self._peak, UNIT)) if self._wary else sizes

    @property
    def floors(self) -> Array:
        """The size that each variable would have at zero."""
        return self._floor

    def at(self, values: Array) -> Array:
        """Return the sizes of the variables at `values`."""
        return np.minimum(np.maximum(np.abs(values), self._floor), self._span)


class MasterSizes:
    """The sizes of the master's variables, from what the blocks say of their links."""

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition = decomposition
        master = decomposition.master
        self._peak = np.abs(master.start)
        self._room = np.where(master.upper > master.lower, master.upper - master.lower, np.inf)
        self._spans, self._trusted = self._room, np.inf

    def cap(self, ceilings: Array) -> None:
        """Size the variables by no more than `ceilings`, in place of any earlier ones."""
        self._spans = np.minimum(self._room, ceilings)

    def distrust_past(self) -> None:
        """From now on, let no size rest on large values that the variables merely once had."""
        self._trusted = UNIT

    def remember(self, design: Array) -> None:
        """Take note of a design that the run has reached."""
        self._peak = np.maximum(self._peak, np.abs(design))

    def measure(self, responses: Array, floors: Array, design: Array) -> Array:
        """Return the sizes, given each link's value and floor (0 where its block knows none)."""
        decomposition, master = self._decomposition, self._decomposition.master
        linked = decomposition.counts > 0
        mean = decomposition.gather(np.abs(responses)) / np.maximum(decomposition.counts, 1)
        least, most = np.full(len(design), np.inf), np.zeros(len(design))
        np.minimum.at(least, decomposition.links, np.where(floors > 0, floors, np.inf))
        np.maximum.at(most, decomposition.links, floors)
        sizes = np.maximum(np.where(linked, mean, np.abs(design)), np.minimum(least, most))
        depths = 1e-6 * np.minimum(np.maximum(most, self._peak), self._trusted)
        copied = ~decomposition.computed & (floors > 0)  # a copy's floor has its past in it
        np.minimum.at(depths, decomposition.links[copied], floors[copied])
        sizes = np.maximum(sizes, depths)
        sizes = np.maximum(sizes, np.where(linked, 1e-3, MATTERS) * self._fair_shares(sizes))
        span = self._spans
        sizes = np.where(sizes > 0, sizes, np.where(span < WIDEST_SPAN, span / 4, 1.0))
        return np.fmax(np.minimum(sizes, span), master.sizes)

    def reaches(self, sizes: Array) -> Array:
        """Return the moves over which forces are judged.

        A small term of a budget is free to grow like the others, so its price has to be as right.
        """
        return np.maximum(sizes, np.minimum(0.3 * self._fair_shares(sizes), self._spans))

    def _fair_shares(self, sizes: Array) -> Array:
        """Return the least value at which each variable is an average term of a linking row."""
        master = self._decomposition.master
        rows, columns, values = master.entries
        factors, count = np.abs(values), len(master.row_lower)
        demand = np.abs(np.clip(0.0, master.row_lower, master.row_upper))
        total = demand + np.bincount(rows, factors * sizes[columns], count)
        average = total / np.maximum(np.bincount(rows, minlength=count), 1)
        shares = np.full(len(sizes), np.inf)
        np.minimum.at(shares, columns, average[rows] / factors)
        return np.where(np.isfinite(shares), shares, 0.0)
