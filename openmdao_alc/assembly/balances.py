"""Find the loops that cannot be cut, because a state in them is known only through the loop.

A balance's residual compares two inputs, and does not hold its state. With copies for inputs, it
would have no solution.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..adapter.graph import Model
from ..adapter.solvers import solves_itself, solves_residuals
from ..evaluation.frame import Frame
from ..partition.graph import ancestors
from .probes import Bounds, probing, sizes_of, step_within

STEP = 1e-3
"""How far states are moved, as a share of their sizes, to see whether the residuals follow."""


def loops_of_states(model: Model) -> dict[int, list[int]]:
    """Return, for each implicit component that is left to a group's solver, its loop there."""
    graph, found = model.graph, {}
    by_group: dict[str, dict[int, list[int]]] = {}
    for number in sorted(graph.live):
        component = model.components[number]
        if solves_itself(component):
            continue
        solving = (g for g in ancestors(component.pathname) if solves_residuals(model.systems[g]))
        group = next(solving, "")
        if group not in by_group:
            loops = graph.in_order(model.live_in[group])
            by_group[group] = {n: loop for loop in loops for n in loop}
        if len(loop := by_group[group][number]) > 1:
            found[number] = loop
    return found


def balances_among(model: Model, bounds: Bounds, numbers: Iterable[int]) -> list[int]:
    """Return the implicit components that have a residual which ignores all their states."""
    return [number for number in numbers if _is_balance(model, bounds, number)]


def _is_balance(model: Model, bounds: Bounds, number: int) -> bool:
    frame = Frame(model, [number], np.zeros(0, np.intp), np.zeros(0, np.intp))
    unit, entries = frame.component(number), frame.slots.entries
    values = model.outputs[entries]
    with probing(model, entries), frame.calls:
        before = unit.residuals(values)
        states = values[unit.outputs]
        step = STEP * np.maximum(sizes_of(states), 1e-3) * np.linspace(0.5, 1.0, len(states))
        lower, upper = model.output_bounds(unit.system)
        own = entries[unit.outputs]
        within = np.maximum(lower, bounds[0][own]), np.minimum(upper, bounds[1][own])
        states += step_within(states, step, within)
        return bool(np.any(unit.residuals(values) == before))
    return True
