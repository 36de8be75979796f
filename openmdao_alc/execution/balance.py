"""Which host has which block."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

LEAST_GAIN = 0.04
"""Blocks are moved only if that shortens the busiest host's work by this share."""
SECONDS_TO_MOVE = 1e-3
"""About what it costs to move a block, which one round has to pay back."""
_MOST_SWAPS = 4096


def rebalance(
    owners: Mapping[int, int], seconds: Mapping[int, float], hosts: int, fixed: Collection[int] = ()
) -> dict[int, int]:
    """Return new hosts for a few blocks, if that shortens a round. The `fixed` ones stay.

    `owners` and `seconds` give each block's host and its cost. Each step moves one block from the
    busiest host to the idlest, or swaps two, whichever brings these two nearest to each other.
    """
    blocks = np.array(list(owners))
    costs = np.array([seconds[block] for block in owners])
    free = np.array([block not in fixed for block in owners])
    before = np.array(list(owners.values()))
    after, loads = before.copy(), np.bincount(before, costs, hosts)
    best, shortest = before, (1 - LEAST_GAIN) * loads.max()
    for _ in blocks:
        busy, idle = loads.argmax(), loads.argmin()
        gap = loads[busy] - loads[idle]
        going, coming = (np.flatnonzero(free & (after == host)) for host in (busy, idle))
        if len(going) * len(coming) > _MOST_SWAPS:
            coming = coming[:0]
        shifts = costs[going, None] - np.append(costs[coming], 0.0)
        gains = np.minimum(shifts, gap - shifts)
        gains[:, :-1] -= SECONDS_TO_MOVE
        if gains.max(initial=0.0) <= SECONDS_TO_MOVE:
            break
        first, second = np.unravel_index(gains.argmax(), gains.shape)
        after[going[first]] = idle
        if second < len(coming):
            after[coming[second]] = busy
        loads[busy] -= shifts[first, second]
        loads[idle] += shifts[first, second]
        length = loads.max() + SECONDS_TO_MOVE * np.count_nonzero(after != before) / hosts
        if length < shortest:
            best, shortest = after.copy(), length
    moved = best != before
    return dict(zip(blocks[moved].tolist(), best[moved].tolist(), strict=True))
