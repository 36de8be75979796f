"""Find blocks that read what another block leaves in a file or a global, past OpenMDAO.

Such a block's responses change when only another block has moved. Without one, that costs two
evaluations a block, and a third for a block in the middle of a loop. With some, a bisection that
serves all the readers at once finds their writers, in log2(blocks) passes.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..adapter.formulas import is_formula
from ..adapter.graph import Model
from ..coordination.data.structure import Array
from ..partition.graph import ancestors
from .build import Built
from .sums import value_of

ABOVE_NOISE = 10.0
"""How many times the difference between repeats a change must be, to count."""
NEGLIGIBLE = 1e-4
"""A change of this share of what the block's own move does is no reason to join anything."""
ROUND_OFF = 1e-13
REPEATS = 3
"""How often a path must show before it is believed. Random noise then makes one very rarely."""


class HiddenPath(NamedTuple):
    """Two blocks, by their positions."""

    writer: int
    reader: int
    feeds_back: bool
    """Whether the whole of the reader runs before the writer."""


def hidden_paths(model: Model, built: Built) -> list[HiddenPath]:
    """Return one writer for each block that has any. The model must stand at its start."""
    members = [[model.number_of[p] for p in block.systems] for block in built.layout.blocks]
    hosts = Counter(number for numbers in members for number in numbers)
    members = [[n for n in numbers if hosts[n] == 1] or numbers for numbers in members]
    own = (model.components[number] for numbers in members for number in numbers)
    if model.graph.apart and all(c.pathname in model.graph.apart or is_formula(c) for c in own):
        return []  # the user's own run has them work at once, so none can wait for another's file
    return _Search(model, built, members).paths()


class _Search:
    def __init__(self, model: Model, built: Built, members: list[list[int]]) -> None:
        self._model, self._built, self._outputs = model, built, model.outputs.copy()
        self._blocks, self._probes = built.decomposition.blocks, built.probes
        self._members = members
        self._order = sorted(range(len(members)), key=lambda at: min(self._members[at]))
        self._as_run: dict[int, Array] = {}
        # Last to first, so that each is evaluated while the earlier ones are still at the start.
        self._moved = {at: self._probes[at].move() for at in self._order[::-1]}

    def paths(self) -> list[HiddenPath]:
        suspects = sorted({*self._changed_by_earlier(), *self._changed_by_later()})
        if not suspects:
            return []
        self._put(self._order, moved=False)
        self._base = {at: self._evaluate(at, moved=False) for at in suspects}
        self._put(self._order, moved=True)
        self._noise = {}
        for at in suspects:
            first, second = (self._evaluate(at, moved=False) for _ in range(2))
            self._evaluate(at, moved=True)
            if self._differ(at, self._base[at], first, noise := np.abs(first - second)):
                self._noise[at] = noise
        return [
            HiddenPath(writer, reader, max(self._members[reader]) < min(self._members[writer]))
            for reader, writer in self._bisect().items()
            if writer != reader and self._is_path(writer, reader)
        ]

    def _changed_by_earlier(self) -> Iterable[int]:
        for at in self._order[1:]:
            if moved := self._moved[at]:
                again = self._evaluate(at, moved=True)
                if not np.array_equal(again, moved.responses) and self._differ(
                    at, moved.responses, again, np.abs(again - self._evaluate(at, moved=True))
                ):
                    yield at

    def _changed_by_later(self) -> Iterable[int]:
        """Compare with the whole model's run each block that runs after some later one."""
        components = self._model.components
        later_loops, later_first, found = set[str](), np.inf, []
        for at in reversed(self._order):
            members = self._members[at]
            groups = {group for n in members for group in ancestors(components[n].pathname)}
            if later_first < max(members) or not later_loops.isdisjoint(groups):
                found.append(at)
            later_loops.update(group for group in groups if self._model.iterates(group))
            later_first = min(members)
        for at in reversed(found):
            if self._differ(at, self._in_whole_run(at), self._evaluate(at, moved=False)):
                yield at

    def _bisect(self) -> dict[int, int]:
        """Return the block at whose move each suspect changes, when they are moved in order."""
        count = len(self._order)
        spans = dict.fromkeys(self._noise, (0, count))  # unchanged with so many moved, and changed
        while open_ := {at: span for at, span in spans.items() if span[1] - span[0] > 1}:
            tests: dict[int, list[int]] = {}
            for at, (low, high) in open_.items():
                tests.setdefault((low + high) // 2, []).append(at)
            self._put(self._order, moved=False)
            moved = set()
            for number, block in enumerate(self._order[: max(tests)], 1):
                self._evaluate(block, moved=True)
                moved.add(block)
                for at in tests.get(number, ()):
                    found, (low, high) = self._evaluate(at, moved=False), spans[at]
                    changed = self._differ(at, self._base[at], found, self._noise[at])
                    spans[at] = (low, number) if changed else (number, high)
                    self._put(moved & {at}, moved=True)
        self._put(self._order, moved=False)
        return {at: self._order[low] for at, (low, _) in spans.items()}

    def _is_path(self, writer: int, reader: int) -> bool:
        """Tell whether the reader follows every move of the writer, there and back."""
        found = []
        for moved in (True, False) * REPEATS:
            self._evaluate(writer, moved)
            found.append(self._evaluate(reader, moved=False))
        there, back = np.array(found[::2]), np.array(found[1::2])
        if np.isnan(back).any() or np.isnan(there).any():
            return bool(np.isnan(there).all() and not np.isnan(back).any())
        noise = np.maximum(np.ptp(there, axis=0), np.ptp(back, axis=0))
        return self._differ(reader, back[0], there[0], noise)

    def _put(self, blocks: Iterable[int], moved: bool) -> None:
        for at in blocks:
            self._evaluate(at, moved)

    def _evaluate(self, at: int, moved: bool) -> Array:
        """Return a block's responses at its start or its moved point, all NaN if it fails."""
        there = self._moved[at] if moved else None
        found = self._probes[at].at(there.point if there else self._blocks[at].start)
        return np.full(len(self._built.responses[at]), np.nan) if found is None else found

    def _in_whole_run(self, at: int) -> Array:
        if at not in self._as_run:
            rows = self._built.responses[at]
            self._as_run[at] = np.array([value_of(row, self._outputs) for row in rows])
        return self._as_run[at]

    def _differ(self, at: int, before: Array, after: Array, noise: Array | float = 0.0) -> bool:
        """A block that fails only after the others have moved has changed, too."""
        moved = self._moved[at]
        own = np.abs(moved.responses - self._in_whole_run(at)) if moved else 0.0
        least = np.nan_to_num(ABOVE_NOISE * noise) + np.nan_to_num(NEGLIGIBLE * own)
        same = np.abs(after - before) <= least + ROUND_OFF * np.abs(before)
        return bool(np.any(np.isfinite(before) & ~same))
