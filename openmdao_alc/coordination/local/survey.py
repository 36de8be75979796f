"""Tasks that take a block's measure: at a start, after a failed step, and before success."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.structure import Array, EvaluationError
from . import kinks
from .memory import Memory
from .subproblem import Subproblem


@dataclass(frozen=True)
class Survey:
    """A block at its start."""

    point: Array
    values: Array
    objective_swing: float
    link_floors: Array


@dataclass(frozen=True)
class Inspect:
    """A task that evaluates a block at `start`, or just beside it, or else says why it cannot."""

    start: Array
    afresh: bool = False
    """Whether to forget what was learned elsewhere."""

    def __call__(self, subproblem: Subproblem) -> Survey | str:
        if self.afresh:
            subproblem.import_memory(Memory.blank(subproblem.block))
        return _survey(subproblem, self.start)


def _survey(subproblem: Subproblem, start: Array) -> Survey | str:
    block = subproblem.block
    start = np.clip(start, block.lower, block.upper)
    span = np.minimum(block.upper - block.lower, np.where(start == 0, 1.0, np.abs(start)))
    inward = np.where(block.upper - start >= start - block.lower, span, -span)
    reasons = []
    for share in (0.0, 1e-6, 1e-2, -1e-2, 0.3, -0.3):
        point = np.clip(start + share * inward, block.lower, block.upper)
        try:
            jacobian = subproblem.slopes_at(point)
        except EvaluationError as error:
            reasons.append(str(error))
            continue
        point, jacobian = _off_the_ridge(subproblem, point, jacobian, inward)
        subproblem.rescale(point, jacobian, 1.0)
        return _measure(subproblem, point)
    return reasons[0]


def _measure(subproblem: Subproblem, point: Array) -> Survey:
    jacobian, sizes = subproblem.jacobian(point), subproblem.memory.sizes.at(point)
    return Survey(
        point,
        subproblem.values(point),
        subproblem.objective_swing(point, jacobian, sizes),
        subproblem.link_floors(jacobian, sizes),
    )


def _off_the_ridge(
    subproblem: Subproblem, point: Array, jacobian: Array, inward: Array
) -> tuple[Array, Array]:
    """Nudge the variables on which nothing has a slope, if that gives them one.

    A symmetric start can be a maximum or a saddle, and no step along the slopes would leave it.
    """
    block = subproblem.block
    computed = block.computed_rows
    flat = ~jacobian[computed].any(axis=0) & (inward != 0)
    shares = 1e-2 / (1 + np.arange(len(point)) % 7 / 7)  # unequal, so as to break symmetry
    while flat.any():
        nudged = np.clip(point + flat * shares * inward, block.lower, block.upper)
        try:
            found = subproblem.slopes_at(nudged)
        except EvaluationError:
            break
        sloped = flat & found[computed].any(axis=0)
        if (sloped == flat).all():
            return nudged, found
        flat = sloped
    return point, jacobian


@dataclass(frozen=True)
class Narrow:
    """A task that limits the sizes of a block's copies, and measures it again."""

    point: Array
    limits: Array
    """For each link."""

    def __call__(self, subproblem: Subproblem) -> Survey:
        copies = subproblem.block.copies
        subproblem.memory.sizes.narrow(copies[copies >= 0], self.limits[copies >= 0])
        return _measure(subproblem, self.point)


@dataclass(frozen=True)
class Cap:
    """A task that puts lasting ceilings on the sizes of a block's copies, and measures it again."""

    point: Array
    ceilings: Array
    """For each link."""

    def __call__(self, subproblem: Subproblem) -> Survey:
        copies = subproblem.block.copies
        subproblem.memory.sizes.cap(copies[copies >= 0], self.ceilings[copies >= 0])
        return _measure(subproblem, self.point)


@dataclass(frozen=True)
class FindKink:
    """A task that tells whether it found a kink between two points."""

    near: Array
    far: Array
    objective_size: float

    def __call__(self, subproblem: Subproblem) -> bool:
        # The linking functions are cheap, and the likeliest to have kinks.
        sharpness = 0.0 if subproblem.block.in_master else kinks.SHARP
        return kinks.locate(subproblem, self.near, self.far, self.objective_size, sharpness)


class Remeasured(NamedTuple):
    """A block's sizes, by what holds at its solution alone."""

    holds: bool
    """False if a variable's size has fallen greatly."""
    link_floors: Array
    old_swing: float
    swing: float


@dataclass(frozen=True)
class Remeasure:
    """A task that sizes a block afresh at `point`."""

    point: Array
    objective_size: float

    def __call__(self, subproblem: Subproblem) -> Remeasured:
        point, scales = self.point, subproblem.memory.sizes
        before, jacobian = scales.at(point), subproblem.jacobian(point)
        swing = subproblem.objective_swing(point, jacobian, before)
        scales.distrust_past()
        sizes = subproblem.rescale(point, jacobian, self.objective_size)
        return Remeasured(
            bool((sizes > 0.2 * before).all()),
            subproblem.link_floors(jacobian, sizes),
            swing,
            subproblem.objective_swing(point, jacobian, sizes),
        )
