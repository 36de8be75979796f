"""The integer variables of a decomposition. A *choice* gives each of them a value."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.records import Round
from ..data.structure import Array, Decomposition, Indices
from ..local.subproblem import Subproblem, holding

Choice = tuple[int, ...]
Places = Mapping[str, Sequence[tuple[int, int]]]
"""By an integer's name, each block that reads it, and its position among that one's variables."""

_LARGEST = 1e12
"""It stands for a missing bound. Not much further on, a float cannot hold a step of one."""
_MENU = 16
"""A catalogue of up to this many entries is surveyed whole. A longer range is sampled."""


@dataclass(frozen=True)
class Hold:
    """A task that fixes a block's integers. A trial does without the block's own optimizer."""

    columns: Indices
    values: Array
    is_trial: bool

    def __call__(self, subproblem: Subproblem) -> None:
        subproblem.hold(self.columns, self.values, self.is_trial)


class Choices:
    """Which values the integers may take, and the continuous problem that goes with each choice."""

    def __init__(self, decomposition: Decomposition, places: Places) -> None:
        self.decomposition, blocks = decomposition, decomposition.blocks
        self.names = list(places)
        own: list[list[tuple[int, int]]] = [[] for _ in blocks]
        self._lower, self._upper, start = [], [], []
        for number, (name, readers) in enumerate(places.items()):
            for index, column in readers:
                own[index].append((number, column))
            lower = np.ceil(max(blocks[j].lower[column] for j, column in readers))
            upper = np.floor(min(blocks[j].upper[column] for j, column in readers))
            if lower > upper:
                raise ValueError(
                    f"the limits that were set on the sub-Problems leave no whole number for "
                    f"'{name}'. Widen them."
                )
            self._lower.append(max(lower, -_LARGEST))
            self._upper.append(min(upper, _LARGEST))
            start.append(int(np.clip(np.rint(blocks[index].start[column]), lower, upper)))
        self.start: Choice = tuple(start)
        self.numbers, self.columns = zip(
            *(np.array(pairs, np.intp).reshape(-1, 2).T for pairs in own), strict=True
        )
        """For each block: which integers it reads, and where it has them."""

    def moved(self, choice: Choice, step: Sequence[int] | Indices) -> Choice:
        """Return the choice that lies a `step` on, as far as the bounds allow."""
        return tuple(map(int, np.clip(np.add(choice, step), self._lower, self._upper)))

    def runaways(self, choice: Choice) -> str:
        """Return a clause on the integers that have run away, or ''."""
        names = [
            f"'{n}'" for n, value in zip(self.names, choice, strict=True) if abs(value) == _LARGEST
        ]
        return f"bound {', '.join(names)}" if names else ""

    def neighbours(self, choice: Choice) -> Iterator[Choice]:
        """Yield the choices that differ by one step in one integer."""
        for number, value in enumerate(choice):
            for other in (value - 1, value + 1):
                if self._lower[number] <= other <= self._upper[number]:
                    yield (*choice[:number], other, *choice[number + 1 :])

    def menus(self, choice: Choice) -> list[list[int]]:
        """Return each integer's values to survey: all, or some at doubling distances."""
        menus = []
        for value, lower, upper in zip(choice, self._lower, self._upper, strict=True):
            if upper - lower < _MENU:
                menus.append(list(range(int(lower), int(upper) + 1)))
                continue
            # Far from its value, a model may be out of its range, whatever its bounds say.
            steps = 2 ** np.arange(int(max(abs(value), _MENU // 2)).bit_length())
            found = np.clip(value + np.r_[0, steps, -steps], lower, upper)
            menus.append(sorted(set(map(int, found))))
        return menus

    def holds(self, choice: Choice, is_trial: bool) -> dict[int, Hold]:
        """Return the tasks that give the blocks this choice."""
        values = np.array(choice, float)
        pairs = enumerate(zip(self.numbers, self.columns, strict=True))
        return {j: Hold(columns, values[numbers], is_trial) for j, (numbers, columns) in pairs}

    def problem(self, choice: Choice, near: Round | None) -> Decomposition:
        """Return the continuous problem of a choice, started from a round's design if given."""
        blocks, master = list(self.decomposition.blocks), self.decomposition.master
        for index, hold in self.holds(choice, False).items():
            if near:
                blocks[index] = replace(blocks[index], start=near.solutions[index].point)
            blocks[index] = holding(blocks[index], hold.columns, hold.values)
        return Decomposition(blocks, replace(master, start=near.design) if near else master)
