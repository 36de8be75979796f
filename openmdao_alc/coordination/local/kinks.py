"""Kinks in a block's functions, as `max`, `abs` and linear tables have.

An optimum often lies on one. No gradient vanishes there, and a smooth model zigzags across it. So a
kink that has caused trouble is located, and becomes a plane that the block stays on one side of.
The plane's multiplier is a force that the kink has to supply: the jump of the gradient across it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data.structure import Array, EvaluationError
from .evaluator import Evaluator
from .local_model import LocalModel
from .memory import Kink, Memory

_MARGIN = 1e-8
_SMEAR = 1e-4
_LEAST_JUMP = 1e-2
SHARP, _ALARMING = 3.0, 15.0
"""A smooth function's scaled slopes seldom change by so many times the scaled step."""
_MOST_FALSE_ALARMS = 2
_MOST_KINKS = 12


def notice(evaluator: Evaluator, near: Array, far: Array, objective_size: float) -> None:
    """Look for a kink if the slopes have leapt over a short step, unless that often misled."""
    memory = evaluator.memory
    if memory.false_alarms < _MOST_FALSE_ALARMS:
        spent = evaluator.evaluations
        if locate(evaluator, near, far, objective_size, _ALARMING):
            memory.false_alarms = 0
        elif evaluator.evaluations > spent:
            memory.false_alarms += 1


def locate(
    evaluator: Evaluator, near: Array, far: Array, objective_size: float, sharpness: float = SHARP
) -> bool:
    """Look for a kink between two points, by bisection. Tell whether one was added."""
    memory = evaluator.memory
    sizes = memory.sizes.at(near)
    if any(kink.parts(near, far) for kink in memory.kinks):
        return False
    try:
        found = _bisect(evaluator, near, far, sizes, objective_size, sharpness)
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
    sharpness: float,
) -> Kink | None:
    """Follow the half in which the slopes change more. A smooth function's change halves too."""
    ends = [(point, evaluator.slopes_at(point)) for point in (near, far)]
    scale = np.maximum(abs(ends[0][1]), abs(ends[1][1])) @ sizes + 1e-300
    scale[0] = max(scale[0], objective_size)

    def jumps(first: Array, second: Array) -> Array:
        return abs(first - second) @ sizes / scale

    jump, length = jumps(ends[0][1], ends[1][1]).max(), abs((far - near) / sizes).max()
    if jump < max(sharpness * length, _LEAST_JUMP) or not length:
        return None
    whole, spread, smear = length, 0.0, _SMEAR * evaluator.memory.takes_smears
    while length > 0.1 * _MARGIN:
        point = (ends[0][0] + ends[1][0]) / 2
        slopes = evaluator.slopes_at(point)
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
        sides = [evaluator.slopes_at(np.clip(at, block.lower, block.upper)) for at in beside]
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


class Verdict(NamedTuple):
    """What the kinks that hold a solution say of it."""

    error: float
    """The scaled force that the planes supply and the kinks do not."""
    onward: Array | None
    """Where to go on from, if that force is too large."""


def judge(
    evaluator: Evaluator, model: LocalModel, multipliers: Array, weighting: Array, tolerance: float
) -> Verdict:
    """Check the planes' `multipliers` against the slopes just across each.

    A point on a kink is stationary if some mean of the gradients on both sides is (Clarke's
    condition). A plane with no kink behind it is dropped.
    """
    memory, sizes = evaluator.memory, model.sizes
    active = np.flatnonzero(multipliers)
    normals = model.matrix[len(model.constraint_sizes) :][active]
    room = model.upper[len(model.upper) - len(multipliers) :][active]
    margins = np.array([memory.kinks[index].margin for index in active])
    moves = np.linalg.pinv(normals, 1e-6).T * (room + 2 * margins)[:, None]  # one plane each
    if margins.max() > _MARGIN and multipliers[active] @ margins > 10 * tolerance:
        # The margin is now the main error. Within it, this may be a sharp but smooth bend.
        memory.kinks = [kink for kink in memory.kinks if kink.margin == _MARGIN]
        memory.takes_smears = False
        return Verdict(float(multipliers.sum()), model.point)
    here = evaluator.jacobian(model.point)

    def across(move: Array) -> tuple[Array, Array]:
        point = np.clip(model.point + move * sizes, model.block.lower, model.block.upper)
        try:
            return point, (evaluator.slopes_at(point) - here) * sizes
        except EvaluationError:
            return model.point, 0 * here

    points, changes = zip(*map(across, moves), strict=True)
    for index, change in zip(active, changes, strict=True):
        kink = memory.kinks[index]
        if abs(change[kink.row]).sum() < 0.1 * abs(kink.normal) @ sizes:
            del memory.kinks[index]
            return Verdict(float(multipliers.sum()), model.point)
    jumps = weighting @ np.array(changes) / model.objective_size
    strengths = (jumps * normals).sum(axis=1) / (normals**2).sum(axis=1)
    usage = multipliers[active] / np.maximum(strengths, 1e-30)
    shares = np.minimum(usage, 1.0)
    if shares.sum() > 1:
        # Kinks that add up, like those of two tables, may each give their all. Three terms that
        # tie in one maximum may not.
        both = across(moves.sum(axis=0))[1]
        if abs(both - sum(changes)).sum() > 1e-3 * min(abs(change).sum() for change in changes):
            shares /= shares.sum()
    error = float(abs(shares @ jumps - multipliers[active] @ normals).max())
    overrun = error > tolerance and (usage > shares).any()
    error = max(error, float(multipliers[active] @ margins))  # what stopping short costs
    return Verdict(error, points[int(np.argmax(usage))] if overrun else None)
