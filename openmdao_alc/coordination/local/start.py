"""A block's first point: the one that it is given, or the nearest that a search can leave."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.structure import Array, EvaluationError
from .memory import Memory
from .subproblem import Subproblem

_NUDGES = (0.0, 1e-6, 1e-2, -1e-2, 0.3, -0.3)
"""Shares of each variable's magnitude, towards the middle of its bounds."""


@dataclass(frozen=True)
class Begin:
    """A task that returns a first point and its responses, or why there is none."""

    start: Array
    afresh: bool = False
    """Whether to forget the curvature, kinks and multipliers that were learned elsewhere."""

    def __call__(self, subproblem: Subproblem) -> tuple[Array, Array] | str:
        block, known = subproblem.block, subproblem.memory
        if self.afresh:
            blank = replace(Memory.blank(block), differenced=known.differenced)
            subproblem.import_memory(replace(blank, values=known.values, jacobians=known.jacobians))
        start = np.clip(self.start, block.lower, block.upper)
        span = np.minimum(block.upper - block.lower, np.where(start == 0, 1.0, np.abs(start)))
        inward = np.where(block.upper - start >= start - block.lower, span, -span)
        reasons = []
        for share in _NUDGES:
            point = np.clip(start + share * inward, block.lower, block.upper)
            try:
                point = _off_the_ridge(subproblem, point, inward)
            except EvaluationError as error:
                reasons.append(str(error))
                continue
            return point, subproblem.values(point)
        return reasons[0]


def _off_the_ridge(subproblem: Subproblem, point: Array, inward: Array) -> Array:
    """Nudge the variables on which nothing has a slope, if that gives them one.

    A symmetric start can be a maximum or a saddle, and no step along the slopes would leave it.
    """
    block = subproblem.block

    def sloped(point: Array) -> np.ndarray:
        jacobian = subproblem.derivatives(point)
        columns = jacobian.columns[np.isin(jacobian.rows, block.computed_rows)]
        return np.bincount(columns, minlength=len(point)) > 0

    flat = ~sloped(point) & (inward != 0)
    shares = 1e-2 / (1 + np.arange(len(point)) % 7 / 7)  # unequal, so as to break symmetry
    while flat.any():
        nudged = np.clip(point + flat * shares * inward, block.lower, block.upper)
        try:
            helped = flat & sloped(nudged)
        except EvaluationError:
            break
        if (helped == flat).all():
            return nudged
        flat = helped
    return point
