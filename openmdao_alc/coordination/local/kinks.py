"""Kinks in a block's functions, as `max`, `abs` and linear tables have.

An optimum often lies on one. No gradient vanishes there, and a smooth model zigzags across it. So a
kink that has caused trouble is located, and becomes a plane that the block stays on one side of.
The plane's multiplier is a force that the kink has to supply: the jump of the gradient across it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.structure import Array, EvaluationError
from .evaluator import Evaluator
from .memory import Kink, Memory

_MARGIN = 1e-8
_SMEAR = 1e-4
_LEAST_JUMP = 1e-2
_SHARP = 3.0
"""A smooth function's scaled slopes seldom change by so many times the scaled step."""
_BESIDE, _NOISE_SIGMAS = 1e-5, 5.0
"""Slopes that change nearly as much over so short a move, away from any kink, are noisy. Jumps
within so many times their scatter are then ignored."""
_MOST_FALSE_ALARMS = 3
_MOST_KINKS = 12


def hunt(evaluator: Evaluator, near: Array, far: Array, objective_size: float) -> bool:
    """Look for a kink on a step that failed, unless that has often misled. Tell if one is new."""
    memory, spent = evaluator.memory, evaluator.gradients
    if memory.false_alarms >= _MOST_FALSE_ALARMS:
        return False
    found = _locate(evaluator, near, far, objective_size)
    memory.false_alarms = 0 if found else memory.false_alarms + (evaluator.gradients > spent)
    return found


def _locate(evaluator: Evaluator, near: Array, far: Array, objective_size: float) -> bool:
    """Look for a kink between two points, by bisection. Tell whether one was added."""
    memory, sizes = evaluator.memory, evaluator.sizes_at(near)
    if any(kink.parts(near, far) for kink in memory.kinks):
        return False
    try:
        found = _bisect(evaluator, near, far, sizes, objective_size)
    except EvaluationError:
        return False
    if found is None:
        return False
    others = [kink for kink in memory.kinks if not _is_replaced(kink, found, sizes)]
    memory.kinks = [*others[1 - _MOST_KINKS :], found]
    memory.curvature = Memory.blank(evaluator.block).curvature  # it took the kink for a bend
    return True


def _bisect(
    evaluator: Evaluator,
    near: Array,
    far: Array,
    sizes: Array,
    objective_size: float,
) -> Kink | None:
    """Follow the half in which the slopes change more. A smooth function's change halves too."""
    ends = [(point, evaluator.jacobian(point)) for point in (near, far)]
    scale = np.maximum(abs(ends[0][1]), abs(ends[1][1])) @ sizes + 1e-300
    scale[0], noise = max(scale[0], objective_size), evaluator.memory.curvature.noise[:-1]

    def jumps(first: Array, second: Array) -> Array:
        return np.maximum(abs(first - second) @ sizes - noise, 0.0) / scale

    jump, length = jumps(ends[0][1], ends[1][1]).max(), abs((far - near) / sizes).max()
    if jump < max(_SHARP * length, _LEAST_JUMP) or not length:
        return None
    if length > 10 * _BESIDE and not noise.any():
        again = evaluator.jacobian(far + (near - far) * _BESIDE / length)
        if jumps(again, ends[1][1]).max() > jump / _NOISE_SIGMAS:
            noise += _NOISE_SIGMAS * np.linalg.norm((again - ends[1][1]) * sizes, axis=1)
            return None
    whole, spread, smear = length, 0.0, _SMEAR * evaluator.memory.takes_smears
    while length > 0.1 * _MARGIN:
        point = (ends[0][0] + ends[1][0]) / 2
        slopes = evaluator.jacobian(point)
        halves = [jumps(slopes, end[1]).max() for end in ends]
        ends[int(np.argmin(halves))] = point, slopes
        jump, share, length = max(halves), max(halves) / jump, length / 2
        if jump > _LEAST_JUMP and length < min(smear, whole / 3) and share < 0.95:
            spread = 4 * length / whole  # finite differences smear a kink over their step
            break
        if jump <= _LEAST_JUMP or share < 0.65:
            return None
    point, sides = (ends[0][0] + ends[1][0]) / 2, [ends[0][1], ends[1][1]]
    if spread:
        block = evaluator.block
        beside = [point + sign * spread * (far - near) for sign in (-1, 1)]
        sides = [evaluator.jacobian(np.clip(at, block.lower, block.upper)) for at in beside]
    row = int(np.argmax(jumps(*sides)))
    normal = sides[1][row] - sides[0][row]
    normal[abs(normal) * sizes < 1e-6 * (abs(normal) @ sizes)] = 0.0
    if not normal.any():
        return None
    margin = spread * abs(normal @ (far - near)) / (abs(normal) @ sizes)
    return Kink(point, normal, row, max(margin, _MARGIN))


def _is_replaced(old: Kink, new: Kink, sizes: Array) -> bool:
    """Tell whether two planes are tangents of the same kink, which may be curved."""
    first, second = (
        kink.normal * sizes / np.linalg.norm(kink.normal * sizes) for kink in (old, new)
    )
    apart = (new.point - old.point) / sizes
    return bool(abs(first @ second) > 0.9 and abs(first @ apart) < 0.3 * abs(apart).max() + 1e-6)


def planes(evaluator: Evaluator, point: Array) -> tuple[Array, Array]:
    """Return the limits ``normals @ move <= room`` that keep a scaled move on its side of each."""
    kinks, sizes = evaluator.memory.kinks, evaluator.sizes_at(point)
    normals, room = np.zeros((len(kinks), len(point))), np.zeros(len(kinks))
    for index, kink in enumerate(kinks):
        normal = kink.normal / (abs(kink.normal) @ sizes)
        ahead = float(normal @ (kink.point - point))
        normals[index] = np.copysign(1.0, ahead) * normal * sizes
        room[index] = max(abs(ahead) - kink.margin, 0.0)
    return normals, room


class Verdict(NamedTuple):
    """What the kinks that hold a point say of it."""

    gradient: Array
    """What the slopes across them add to the Lagrangian's gradient."""
    slack: float
    """What it costs the objective that the point stands off them."""
    onward: Array | None = None
    """Where to go on from, if they cannot hold it."""


def judge(
    evaluator: Evaluator, point: Array, multipliers: Array, weighting: Array, tolerance: float
) -> Verdict:
    """Check the planes' `multipliers` against the slopes just across each.

    A point on a kink is stationary if some mean of the gradients on both sides is (Clarke's
    condition). A plane with no kink behind it is dropped. `multipliers` and `tolerance` are in the
    objective's units.
    """
    memory, block, sizes = evaluator.memory, evaluator.block, evaluator.sizes_at(point)
    active = np.flatnonzero(multipliers)
    normals, room = (part[active] for part in planes(evaluator, point))
    multipliers, margins = multipliers[active], np.array([memory.kinks[k].margin for k in active])
    moves = np.linalg.pinv(normals, 1e-6).T * (room + 2 * margins)[:, None]  # one plane each
    if margins.max() > _MARGIN and multipliers @ margins > 10 * tolerance:
        # The margin is now the main error. Within it, this may be a sharp but smooth bend.
        memory.kinks = [kink for kink in memory.kinks if kink.margin == _MARGIN]
        memory.takes_smears = False
        return Verdict(0 * point, 0.0, point)
    here = evaluator.jacobian(point)

    def across(move: Array) -> tuple[Array, Array]:
        beyond = np.clip(point + move * sizes, block.lower, block.upper)
        try:
            return beyond, (evaluator.jacobian(beyond) - here) * sizes
        except EvaluationError:
            return point, 0 * here

    points, changes = zip(*map(across, moves), strict=True)
    for index, change in zip(active, changes, strict=True):
        kink = memory.kinks[index]
        if abs(change[kink.row]).sum() < 0.1 * abs(kink.normal) @ sizes:
            del memory.kinks[index]
            return Verdict(0 * point, 0.0, point)
    jumps = weighting @ np.array(changes)
    strengths = (jumps * normals).sum(axis=1) / (normals**2).sum(axis=1)
    usage = multipliers / np.maximum(strengths, 1e-30 * multipliers)
    shares = np.minimum(usage, 1.0)
    if shares.sum() > 1:
        # Kinks that add up, like those of two tables, may each give their all. Three terms that
        # tie in one maximum may not.
        both = across(moves.sum(axis=0))[1]
        if abs(both - sum(changes)).sum() > 1e-3 * min(abs(change).sum() for change in changes):
            shares /= shares.sum()
    overrun = (
        abs(shares @ jumps - multipliers @ normals).max() > tolerance and (usage > shares).any()
    )
    onward = points[int(np.argmax(usage))] if overrun else None
    return Verdict(shares @ jumps / sizes, float(multipliers @ (room + margins)), onward)


@dataclass(frozen=True)
class Hunt:
    """The task of `hunt`."""

    near: Array
    far: Array
    objective_size: float

    def __call__(self, evaluator: Evaluator) -> bool:
        return hunt(evaluator, self.near, self.far, self.objective_size)


@dataclass(frozen=True)
class Judge:
    """The task of `judge`."""

    point: Array
    multipliers: Array
    weighting: Array
    tolerance: float

    def __call__(self, evaluator: Evaluator) -> Verdict:
        return judge(evaluator, self.point, self.multipliers, self.weighting, self.tolerance)
