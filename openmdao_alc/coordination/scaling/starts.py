"""What the blocks' first surveys say of each other's copies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.structure import Array, Decomposition
from ..local.survey import Narrow, Survey

_DISAGREEMENT = 30.0


def without_noise(decomposition: Decomposition, surveys: Sequence[Survey]) -> dict[int, Array]:
    """Return new starts for blocks whose copies hold what a solver left of a zero.

    Such a value says nothing of the coupling's size, as its producer's slopes show.
    """
    pairs = list(zip(decomposition.blocks, surveys, strict=True))
    floors = np.zeros(len(decomposition.master.start))
    for block, found in pairs:
        np.maximum.at(floors, block.links, found.link_floors * (block.copies < 0))
    starts = {}
    for index, (block, found) in enumerate(pairs):
        copies, links = block.copies[block.copies >= 0], block.links[block.copies >= 0]
        noise = copies[np.abs(found.point[copies]) < 1e-6 * floors[links]]
        if found.point[noise].any():
            starts[index] = found.point.copy()
            starts[index][noise] = 0.0
    return starts


def narrowings(
    decomposition: Decomposition, surveys: Sequence[Survey], responses: Array
) -> dict[int, Narrow]:
    """Return tasks for the blocks that size a copy far above what its other holders do.

    A block that hardly feels a copy, as a KS function its lesser terms, cannot tell its size.
    """
    floors = np.concatenate([found.link_floors for found in surveys])
    own = np.maximum(floors, np.abs(responses))
    least = np.full(len(decomposition.master.start), np.inf)
    np.minimum.at(least, decomposition.links, np.where(own > 0, own, np.inf))
    limits = _DISAGREEMENT * least[decomposition.links]
    return {
        index: Narrow(surveys[index].point, limits[span])
        for index, span in enumerate(decomposition.spans)
        if (floors[span] > limits[span]).any()
    }


def with_couplings_passed_on(
    decomposition: Decomposition, points: Sequence[Array], responses: Array
) -> list[Array]:
    """Return the points with each copy of a coupling at what its producer computed."""
    made = np.full(len(decomposition.master.start), np.nan)
    computed = decomposition.computed
    made[decomposition.links[computed]] = responses[computed]
    starts = [point.copy() for point in points]
    for block, start in zip(decomposition.blocks, starts, strict=True):
        known = (block.copies >= 0) & ~np.isnan(made[block.links])
        start[block.copies[known]] = made[block.links[known]]
    return starts
