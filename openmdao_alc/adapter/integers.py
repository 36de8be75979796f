"""The design variables that take whole values only.

To the model's graph they are constants, so nothing is differentiated or probed along them. Only the
subproblems that read one have it among their variables.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from difflib import get_close_matches

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from ..coordination.data.structure import Array, Indices
from .goals import FIRST_DISCRETE, Goal, picked_positions
from .slots import Slots

_ROUNDING = 1e-9
"""Undoing a design variable's scaling can leave a whole bound this far off."""


class Integers:
    """Those of the `design` variables that are discrete, or are among `names`."""

    def __init__(self, driver: om.Driver, design: Sequence[Goal], names: Collection[str]) -> None:
        self._root = root = driver._problem().model
        named = {_find(driver, name) for name in names}
        self.goals: list[Goal] = []
        self._discrete: dict[str, tuple[Indices, Indices]] = {}
        """By a discrete source's name: its entries, and where they stand in its value."""
        for goal in design:
            meta = driver._designvars[goal.name]
            if (source := meta["source"]) in root._discrete_outputs:
                shape = np.shape(root._discrete_outputs[source])
                self._discrete[source] = goal.entries, picked_positions(meta, shape)
            elif goal.name not in named:
                continue
            self.goals.append(_with_whole_bounds(goal, driver.msginfo))
        self.names = [goal.name for goal in self.goals]
        self.places = {
            entry: (goal, position)
            for goal in self.goals
            for position, entry in enumerate(goal.entries.tolist())
        }
        """The design variable of each entry, and its position there."""

    def read_by(self, component: System, reads: Collection[int]) -> frozenset[int]:
        """Return the integers among the entries that a component `reads`, and its discrete ones."""
        discrete = (self._discrete[source][0].tolist() for source in self._sources(component))
        return frozenset(self.places.keys() & reads).union(*discrete)

    def box(self, entries: Sequence[int]) -> Array:
        """Return the present values of some entries, their lower bounds and their upper ones."""
        present = self._present()
        places = zip(entries, map(self.places.__getitem__, entries), strict=True)
        rows = [(present[entry], goal.lower[at], goal.upper[at]) for entry, (goal, at) in places]
        return np.reshape(rows, (-1, 3)).T

    def write(self, entries: Sequence[int], values: Array) -> None:
        """Give the model the whole values within the bounds that are nearest to `values`."""
        wanted = self._present() | dict(zip(entries, values.tolist(), strict=True))
        sources = {own[0]: source for source, (own, _) in self._discrete.items()}
        for goal in self.goals:
            found = np.rint([wanted[entry] for entry in goal.entries.tolist()])
            found = np.clip(found, goal.lower, goal.upper) + 0.0
            if goal.entries[0] < FIRST_DISCRETE:
                self._root._outputs.asarray()[goal.entries] = found
            else:
                self._set_discrete(sources[goal.entries[0]], found)

    def loader(self, system: System, slots: Slots) -> Callable[[Array], None] | None:
        """Return what sets the discrete variables that a system reads, from a block's values."""
        sources = {
            source: slots.of(self._discrete[source][0])
            for source in self._sources(system)
            if self._discrete[source][0][0] in slots.entries
        }

        def load(values: Array) -> None:
            for source, own in sources.items():
                self._set_discrete(source, values[own].real)

        return load if sources else None

    def _sources(self, system: System) -> set[str]:
        connections = self._root._conn_global_abs_in2out
        sources = {connections[name] for name in system._var_allprocs_discrete["input"]}
        return sources & self._discrete.keys()

    def _present(self) -> dict[int, float]:
        outputs = self._root._outputs.asarray()
        found = {entry: float(outputs[entry]) for entry in self.places if entry < FIRST_DISCRETE}
        for source, (entries, positions) in self._discrete.items():
            values = np.ravel(self._root._discrete_outputs[source])[positions]
            found.update(zip(entries.tolist(), map(float, values), strict=True))
        return found

    def _set_discrete(self, source: str, values: Array) -> None:
        """Keep the value's type. An array is replaced, since its readers hold the same object."""
        outputs = self._root._discrete_outputs
        if isinstance(old := outputs[source], np.ndarray):
            outputs[source] = new = old.copy()
            new.flat[self._discrete[source][1]] = np.rint(values)
        else:
            outputs[source] = type(old)(round(values.item()))


def is_colored(component: System) -> bool:
    """Tell whether OpenMDAO would nudge all inputs, integers too, to color its differences."""
    coloring = component._coloring_info
    is_declared = bool(coloring.dynamic or coloring.static) and component._has_approx
    return is_declared and not isinstance(component, om.ExecComp)


def save_discretes(root: om.Group) -> Callable[[], None]:
    """Return a function that gives the model's discrete variables back their present values."""
    sides = [side for side in (root._discrete_inputs, root._discrete_outputs) if side]
    saved = [dict(side.items()) for side in sides]

    def restore() -> None:
        for side, values in zip(sides, saved, strict=True):
            for name, value in values.items():
                side[name] = value

    return restore


def _find(driver: om.Driver, name: str) -> str:
    """Return the driver's name for a design variable, given any of its names."""
    declared = driver._designvars
    if name in declared:
        return name
    try:
        source = driver._problem().model.get_source(name)
    except (KeyError, RuntimeError):
        source = None
    for known, meta in declared.items():
        if meta["source"] == source:
            return str(known)
    near = [known for known in declared if known.endswith(f".{name}")]
    near = near or get_close_matches(name, list(declared), 1)
    remedy = f"Did you mean '{near[0]}'?" if near else "Declare it with add_design_var()."
    raise ValueError(
        f"{driver.msginfo}: option 'integers' names '{name}', which is no design variable. {remedy}"
    )


def _with_whole_bounds(goal: Goal, msginfo: str) -> Goal:
    if goal.factor != 1 or goal.offset:
        raise ValueError(
            f"{msginfo}: integer '{goal.name}' is declared in {goal.units}, and the model holds it "
            "in other units, so it cannot be whole in both. Leave out its units in "
            "add_design_var(), or give the model the same."
        )
    lower, upper = np.ceil(goal.lower - _ROUNDING) + 0.0, np.floor(goal.upper + _ROUNDING)
    if (lower > upper).any():
        raise ValueError(
            f"{msginfo}: no whole number lies within the bounds of integer '{goal.name}'. "
            "Widen them."
        )
    return goal._replace(lower=lower, upper=upper)
