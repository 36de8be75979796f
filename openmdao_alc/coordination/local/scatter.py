"""The noise in a table of values along a line, from its third differences (Moré and Wild 2011)."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..data.structure import Array

_MEDIAN_TO_DEVIATION = 1.5  # as for a normal distribution
_MOST_DIGITS = 10
"""Values that all end after this many digits, at points that are not round, were rounded."""


def grid_of(count: int) -> Array:
    """Return points about one apart. Evenly spaced, a line could be rounded alike at them all."""
    return np.r_[0.0, np.arange(1, count) + np.random.default_rng(0).uniform(-0.4, 0.4, count - 1)]


def third_differences(grid: Array, table: Array) -> Array:
    """Return those of each column, scaled so that independent noise keeps its deviation."""
    windows = sliding_window_view(grid, 4)
    weights = 1 / (windows[:, :, None] - windows[:, None, :] + np.eye(4)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.einsum("wrk,wk->wr", sliding_window_view(table - table[0], 4, axis=0), weights)


def deviations(grid: Array, table: Array) -> Array:
    """Return each column's standard deviation. The median is not misled by a kink on the line.

    So few values may well scatter too little, but a last printed digit shows its error for sure.
    """
    measured = _MEDIAN_TO_DEVIATION * np.median(np.abs(third_differences(grid, table)), axis=0)
    return np.maximum(measured, _last_digits(table) / np.sqrt(12))


def _last_digits(table: Array) -> Array:
    """Return the place value of each column's last digit, or 0 if it is not seen to have one."""
    places = np.zeros(table.shape[1])
    # A value that only jumps, as from 1 to 2, is exact.
    moves = np.count_nonzero(np.diff(table, axis=0), axis=0) > len(table) // 2
    with np.errstate(all="ignore"):
        first = 10.0 ** np.floor(np.log10(np.abs(table).max(axis=0)))
        for digits in reversed(range(_MOST_DIGITS)):
            shifted = table / first * 10.0**digits
            is_whole = np.abs(shifted - np.round(shifted)) <= 8 * np.spacing(10.0 ** (digits + 1))
            places = np.where(moves & is_whole.all(axis=0), first / 10.0**digits, places)
    return places
