"""The normal step of Byrd and Omojokun: how near a move can come to constraints out of its reach.

The limits are in the form of `qp`, and the move stays within `reach`, which has a row for
the way down and one for the way up.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ..data.matrices import Matrix
from ..data.structure import Array
from .qp import SparseProgram, within_reach

_ROUNDING = 1e-14
_DAMPING = 1e-3
"""Of a move that fills the radius, against the violation, so that none is made for a trifle."""
_FARTHEST = 30.0
"""A violation is counted up to this many times what a move can remove. More only costs digits."""
_MOST_DENSE = 60
_EVEN_ENOUGH = 0.2
"""A more careful approach is taken if it gains this share of what plain least squares can."""


def lacks(matrix: Matrix, move: Array, lower: Array, upper: Array) -> Array:
    """Return by how much each row has to change, after `move`, to be within its limits."""
    rows = matrix @ move
    return np.clip(rows, lower[len(move) :], upper[len(move) :]) - rows


def violation_after(move: Array, matrix: Matrix, lower: Array, upper: Array) -> float:
    """Return the norm of what the rows lack after `move`."""
    return float(np.linalg.norm(lacks(matrix, move, lower, upper)))


def widened(lower: Array, upper: Array, reached: Array, room: float = 0.0) -> tuple[Array, Array]:
    """Return the limits that admit what is `reached`: equalities move, and others give `room`."""
    equal = lower == upper
    return (
        np.where(equal, reached, np.minimum(lower, reached - room)),
        np.where(equal, reached, np.maximum(upper, reached + room)),
    )


def within(lower: Array, upper: Array, reach: Array) -> tuple[Array, Array]:
    """Return the limits, cut to the reach."""
    return np.maximum(lower, -reach[0]), np.minimum(upper, reach[1])


def radius_of(reach: Array) -> float:
    """Return how far every variable can move, one way or the other."""
    return float(reach.max(axis=0).min())


def normal_step(
    matrix: Matrix, lower: Array, upper: Array, reach: Array, hard: int, enough: float
) -> Array:
    """Return the shortest move that leaves no more violation than is `enough`, or else an approach.

    The last `hard` rows hold already, and are not traded against the others.
    """
    violation = partial(violation_after, matrix=matrix, lower=lower, upper=upper)
    before = violation(even := np.zeros(matrix.shape[1]))
    if before > enough:
        even = proportional(matrix, lower, upper, reach)
    gain = before - violation(even)
    if _EVEN_ENOUGH * before < gain < before - enough:
        return even
    # Constraints that hold are kept if that gains enough, as in Fletcher and Leyffer's restoration.
    height, width = matrix.shape
    soft = np.arange(height) < height - hard
    holds = ((lower < upper) & (lower <= 0) & (upper >= 0))[width:] & soft
    for chosen in (soft & ~holds, soft) if holds.any() else (soft,):
        left = violation(squares := least_squares(matrix, lower, upper, reach, chosen))
        if before - left > _EVEN_ENOUGH * before:
            break
    return even if left > enough and gain > _EVEN_ENOUGH * (before - left) else squares


def least_squares(
    matrix: Matrix, lower: Array, upper: Array, reach: Array, chosen: np.ndarray
) -> Array:
    """Return a short move that leaves the least violation. Rows not `chosen` have to hold."""
    height, width = matrix.shape
    lack, radius = lacks(matrix, np.zeros(width), lower, upper), radius_of(reach)
    if np.abs(lack).max(initial=0.0) < _ROUNDING:
        return np.zeros(width)
    zoom, soft = min(np.abs(lack).max(), radius), int(chosen.sum())
    low, high = within(lower, upper, reach)
    most = _FARTHEST * (abs(matrix) @ np.minimum(np.maximum(-low, high)[:width], 1e4)) + zoom
    constant = np.append(np.zeros(width), lack - np.clip(lack, -most, most))
    damping = 1e-10 + _DAMPING * min(np.linalg.norm(lack) / radius, 1.0) ** 2 / width
    diagonal = np.append(np.full(width, damping), np.ones(soft))
    if width + soft <= _MOST_DENSE and isinstance(matrix, np.ndarray):
        parts = np.diag(diagonal), np.hstack([matrix, np.eye(height)[:, chosen]])
    else:
        elastic = sparse.hstack(
            [sparse.csr_array(matrix), sparse.eye_array(height, format="csc")[:, chosen]]
        )
        parts = sparse.diags_array(diagonal), elastic
    limits = within_reach((low - constant) / zoom, (high - constant) / zoom)
    free = np.full(soft, np.inf)
    elastic_limits = np.insert(limits[0], width, -free), np.insert(limits[1], width, free)
    program = SparseProgram(*parts, *elastic_limits)
    program.solve(np.zeros(width + soft))
    return np.clip(zoom * program.last_point[:width], low[:width], high[:width])


def proportional(matrix: Matrix, lower: Array, upper: Array, reach: Array) -> Array:
    """Return the move that removes the largest share of every violation alike.

    This is a part of Newton's step, which no scaling of the rows can lead astray.
    """
    width = matrix.shape[1]
    lack = lacks(matrix, np.zeros(width), lower, upper)
    worst, met = np.abs(lack).max(), np.append(np.zeros(width), lack)
    zoom = min(worst, radius_of(reach))
    low, high = within(lower, upper, reach)
    limits = within_reach((low - met) / zoom, (high - met) / zoom)
    program = SparseProgram(
        sparse.diags_array(np.append(np.full(width, 0.1 * _DAMPING / width), 0.0)),
        sparse.hstack([sparse.csr_array(matrix), sparse.csr_array(-lack[:, None] / worst)]),
        np.insert(limits[0], width, 0.0),
        np.insert(limits[1], width, worst / zoom),
    )
    found = program.estimate(np.append(np.zeros(width), -1.0))
    return np.clip(zoom * found[:width], low[:width], high[:width])
