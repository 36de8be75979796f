"""What each value of each integer would be worth to its own subproblem, at given prices.

A subproblem can tell that alone, and all of them at once. The answers add up to the cuts of
generalized Benders decomposition (Geoffrion 1972): estimates for every choice, which are lower
bounds if the problem is convex and no subproblem has two integers.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data.penalty import Penalty
from ..data.records import Solution
from ..data.structure import Array, Block, Indices
from ..local.sqp import Leash
from ..local.subproblem import Subproblem, holding
from ..solvers.master import least_gaps
from .choices import Choice, Choices
from .trials import Trial

Option = tuple[int, int]
"""An integer's number, and a value for it."""

_STEPS, _TOLERANCE = 6, 1e-3
"""An estimate is worth no more SQP steps or digits. A violation below the latter is none."""
_STIFFNESS = 1e-2
"""The scaled 2 w^2. It only keeps a link that costs nothing from running off."""
_ONLY_THE_GAPS = 100.0
"""The scaled price at which a subproblem closes its gaps whatever that costs."""


class Cut(NamedTuple):
    """`constant` plus the `changes` of a choice's values: the objective, or else a violation."""

    constant: float
    changes: Mapping[Option, float]
    is_objective: bool = False

    def at(self, choice: Choice) -> float:
        """Return its estimate for a choice."""
        return self.constant + sum(self.changes.get(option, 0.0) for option in enumerate(choice))


class _Borrowed:
    """A subproblem's cached and counted functions, whose solvers' states stay where they are."""

    def __init__(self, subproblem: Subproblem) -> None:
        self.values, self.jacobian = subproblem.values, subproblem.jacobian


@dataclass(frozen=True)
class Survey:
    """A task that solves equation (7) roughly: at `start`, and then with each one of `changes`."""

    start: Solution
    changes: Sequence[tuple[int, int]]
    """A variable's position, and its value."""
    penalty: Penalty
    objective_size: float

    def __call__(self, subproblem: Subproblem) -> list[Solution]:
        found = [self._solve(subproblem, subproblem.block, self.start.point)]
        start = self.start.point if np.isnan(found[0].values[0]) else found[0].point
        for column, value in self.changes:
            block = replace(subproblem.block, start=start)
            block = holding(block, np.array([column]), np.array([value], float))
            found.append(self._solve(subproblem, block, block.start))
        return found

    def _solve(self, subproblem: Subproblem, block: Block, start: Array) -> Solution:
        scratch = Subproblem(replace(block, functions=_Borrowed(subproblem)))
        scratch.memory.sizes = subproblem.memory.sizes
        scratch.memory.curvature = deepcopy(subproblem.memory.curvature)
        scratch.memory.curvature.skip()
        leash = Leash(_STEPS, 1.0, np.append(0 * start, -self.start.constraint_multipliers), 0.3)
        tolerance = max(_TOLERANCE, subproblem.resolution)
        return scratch.optimize(self.penalty, start, tolerance, self.objective_size, leash).solution


def cuts_at(
    trial: Trial,
    choices: Choices,
    menus: Sequence[Sequence[int]],
    run: Callable[[Mapping[int, Survey]], Mapping[int, list[Solution]]],
) -> list[Cut]:
    """Return what a trial's best round tells of all others on the `menus`.

    If it is feasible, its multipliers price the links. If not, the gaps that it left do.
    """
    decomposition, choice, is_feasible = choices.decomposition, trial.choice, trial.is_feasible
    record = trial.outcome.best
    assert record is not None
    sizes, targets = record.sizes[decomposition.links], record.design[decomposition.links]
    if is_feasible:
        prices = Penalty(record.targets, record.multipliers, record.weights).slopes(
            record.responses
        )
    else:
        # A joint step's own design may break the master's limits.
        targets = least_gaps(decomposition, record)[0][decomposition.links]
        gaps = (targets - record.responses) / sizes
        gaps *= np.abs(gaps) > _TOLERANCE * record.inconsistency
        prices = _ONLY_THE_GAPS * record.objective_size * gaps / sizes
        prices /= np.abs(gaps).max(initial=0.0) or 1.0
    penalty = Penalty(targets, prices, np.sqrt(0.5 * _STIFFNESS * record.objective_size) / sizes)

    options = [_options(numbers, menus, choice) for numbers in choices.numbers]
    tasks = {}
    for index, span in enumerate(decomposition.spans):
        if options[index] or not is_feasible:
            columns = dict(zip(choices.numbers[index], choices.columns[index], strict=True))
            changes = [(columns[number], value) for number, value in options[index]]
            start = record.solutions[index]
            tasks[index] = Survey(start, changes, penalty.part(span), record.objective_size)

    cuts: list[Cut] = []
    total, by_option = 0.0, defaultdict[Option, float](float)
    for index, found in run(tasks).items():
        block, span = decomposition.blocks[index], decomposition.spans[index]
        values = np.array([solution.values for solution in found])
        if np.isnan(values[0, 0]):
            continue
        worth = (
            is_feasible * values[:, 0] + (targets[span] - values[:, block.link_rows]) @ prices[span]
        )
        total += worth[0]
        for option, change in zip(options[index], np.nan_to_num(worth[1:] - worth[0]), strict=True):
            by_option[option] += change
        cuts += _own_limits(block, options[index], found)
    if is_feasible:
        return [Cut(record.objective, by_option, is_objective=True), *cuts]
    return [Cut(total, by_option), *cuts]


def _options(numbers: Indices, menus: Sequence[Sequence[int]], choice: Choice) -> list[Option]:
    return [(n, value) for n in numbers.tolist() for value in menus[n] if value != choice[n]]


def _own_limits(block: Block, options: list[Option], found: list[Solution]) -> Iterator[Cut]:
    """Yield cuts for the values that cannot be evaluated, and for limits that some would break."""
    held = np.array([solution.values[block.constraint_rows] for solution in found])
    failed = np.isnan([solution.values[0] for solution in found])
    if failed.any():
        yield Cut(0.0, {options[at - 1]: 1.0 for at in np.flatnonzero(failed)})
    held[failed] = held[0]
    allowed = _TOLERANCE * np.array([solution.constraint_sizes for solution in found])
    numbers = np.array([number for number, _ in options])
    for excess in (held - block.constraint_upper, block.constraint_lower - held):
        excess[np.abs(excess) <= allowed] = 0.0
        for row in np.flatnonzero(np.isfinite(excess[0])):
            here, changes = excess[0, row], excess[1:, row] - excess[0, row]
            if here + sum(changes[numbers == n].max(initial=0.0) for n in set(numbers)) > 0:
                yield Cut(here, dict(zip(options, changes, strict=True)))
