"""Find a system on several ranks that hands its work on in a file or a global, past OpenMDAO.

In one process a block that repeats such a geometry runs it and its readers in one go. On ranks, all
blocks call the one geometry at once, and a reader would find what another block has had it write.
"""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

import numpy as np

from ..adapter.formulas import is_formula
from ..adapter.graph import Model
from ..adapter.partials import differencing_of
from ..coordination.data.structure import Array, EvaluationError
from ..evaluation.program import Program, Sum
from ..partition.graph import ancestors
from .build import Built
from .hidden import ABOVE_NOISE, ROUND_OFF, HiddenPath


def paths_through_shared_state(model: Model, built: Built) -> list[HiddenPath]:
    """Return paths that join the blocks which share such a system. The model is at its start."""
    hosts: dict[int, list[int]] = defaultdict(list)
    for at, block in enumerate(built.layout.blocks if model.graph.apart else ()):
        for path in block.systems:
            hosts[model.number_of[path]].append(at)
    shared = {tuple(at) for n, at in hosts.items() if len(at) > 1 and _may_hide(model, n)}
    for first, *others in sorted(shared):
        own = [n for n, at in sorted(hosts.items()) if len(at) == 1 and at[0] in (first, *others)]
        if _follow_a_move(model, built, own, first):
            return [HiddenPath(first, other, feeds_back=False) for other in others]
    return []


def _may_hide(model: Model, number: int) -> bool:
    """Without ``approx_totals`` above it, the user's own derivatives would miss such a path."""
    component = model.components[number]
    groups = (model.systems[group] for group in ancestors(component.pathname))
    return not is_formula(component) and any(map(differencing_of, groups))


def _follow_a_move(model: Model, built: Built, readers: list[int], block: int) -> bool:
    """Tell whether `readers`, at their own inputs, give other results once `block` has moved."""
    entries = [entry for n in readers for entry in model.graph.components[n].outputs]
    program = Program(model, readers, [], [Sum({entry: 1.0}) for entry in entries])
    probe, start = built.probes[block], built.decomposition.blocks[block].start
    before = model.outputs.copy()

    def change() -> Array:
        with suppress(EvaluationError):
            return np.abs(program.trial(np.zeros(0)) - before[entries])
        return np.full(len(entries), np.inf)

    probe.move()
    moved = change() - ROUND_OFF * np.abs(before[entries])
    probe.at(start)
    follows = np.any(moved > 0) and np.any(moved > ABOVE_NOISE * change())
    model.outputs[:] = before
    return bool(follows)
