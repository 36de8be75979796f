"""Narrow a decomposition to the limits that were set on its Problems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..assembly.layout import Label, Layout
from ..coordination.data.structure import Array, Block, Decomposition, Master
from .edits import tightest

Part = TypeVar("Part", Block, Master)


class Place(NamedTuple):
    """A variable or a constraint of a decomposition."""

    block: int | None
    """None for the master."""
    is_constraint: bool
    entry: int

    def label(self, layout: Layout) -> Label:
        """Return what it stands for."""
        if self.block is None:
            return (layout.rows if self.is_constraint else layout.variables)[self.entry]
        labels = layout.blocks[self.block]
        return (labels.constraints if self.is_constraint else labels.variables)[self.entry]


class Limit(NamedTuple):
    """What a user asks of one number, in the decomposition's units."""

    owner: str
    """The Problem on which it was set, as messages call it."""
    place: Place
    lower: float
    upper: float


def places_of(block: Block, index: int) -> list[Place]:
    """Return the place of each of a block's variables. A copy's is that of its master variable."""
    places = [Place(index, False, at) for at in range(len(block.start))]
    for link, copy in zip(block.links.tolist(), block.copies.tolist(), strict=True):
        if copy >= 0:
            places[copy] = Place(None, False, link)
    return places


def narrowed(whole: Decomposition, layout: Layout, limits: Sequence[Limit]) -> Decomposition:
    """Return the problem under these further limits, or refuse those that contradict others."""
    if not limits:
        return whole
    master = whole.master
    sides: dict[tuple[int | None, bool], Array] = {
        (None, False): np.array([master.lower, master.upper]),
        (None, True): np.array([master.row_lower, master.row_upper]),
    }
    for index, block in enumerate(whole.blocks):
        sides[index, False] = np.array([block.lower, block.upper])
        sides[index, True] = np.array([block.constraint_lower, block.constraint_upper])
    for owner, place, lower, upper in limits:
        held = sides[place.block, place.is_constraint][:, place.entry]
        held[:] = tightest(held, np.array([lower, upper]))
        if held[0] > held[1]:
            label = place.label(layout)
            least, most = label.factor * held + label.offset
            raise ValueError(
                f"with the limits set on {owner}, {label.text} must be at least {least:.9g} and at "
                f"most {most:.9g}. Correct them, or those of the whole model or another Problem."
            )
    blocks = []
    for index, block in enumerate(whole.blocks):
        box, (lower, upper), copied = sides[index, False], sides[index, True], block.copies >= 0
        copies = block.copies[copied]
        box[:, copies] = tightest(box[:, copies], sides[None, False][:, block.links[copied]])
        blocks.append(replace(boxed(block, box), constraint_lower=lower, constraint_upper=upper))
    lower, upper = sides[None, True]
    master = replace(boxed(master, sides[None, False]), row_lower=lower, row_upper=upper)
    return Decomposition(blocks, master)


def boxed(part: Part, box: Array) -> Part:
    """Return a block or a master with other bounds, and its start within them."""
    return replace(part, lower=box[0], upper=box[1], start=np.clip(part.start, box[0], box[1]))
