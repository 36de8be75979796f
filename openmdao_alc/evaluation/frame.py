"""What the values and the derivatives of one block share: its slots, and its systems on them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..adapter.graph import Model
from ..adapter.guesses import GroupGuess, groups_that_guess
from ..adapter.partials import Partials
from ..adapter.slots import Slots
from ..adapter.system import Calls, Unit
from ..coordination.data.structure import Array, Indices
from .noise import Findings
from .schedule import schedule


class Frame:
    """The slots of some components, of the variables that drive them, and of `results`."""

    def __init__(
        self,
        model: Model,
        members: Sequence[int],
        variables: Indices,
        results: Indices,
        bounds: tuple[Array, Array] | None = None,
    ) -> None:
        self.model, self.members = model, members
        self.items = schedule(model, members)
        self.calls = Calls(model)
        systems = [model.systems[path] for item in self.items for path in item.paths]
        self.slots = slots = Slots(
            [
                variables,
                results,
                *(model.outputs_of(system) for system in systems),
                *(model.wiring_of(system).sources for system in systems),
            ]
        )
        self._units: dict[str, Unit] = {}
        self._partials: dict[str, Partials] = {}
        self._guesses: dict[str, GroupGuess] = {}
        self.findings: dict[int, Findings] = {}
        """What is known of the noise of each part that is differenced."""

        self.variables = slots.of(variables)
        self.computed = np.zeros(len(slots), bool)
        """The slots that the members compute. Some outputs may be design variables instead."""
        for number in members:
            self.computed[slots.span(model.graph.components[number].outputs)] = True
        self.computed[self.variables] = False
        self.varies = self.computed.copy()
        self.varies[self.variables] = [e not in model.integers.places for e in variables.tolist()]

        self.results = np.zeros(len(slots), bool)
        self.results[slots.of(results)] = True
        self.bounds = np.full(len(slots), -np.inf), np.full(len(slots), np.inf)
        if bounds is not None:
            self.bounds[0][self.variables], self.bounds[1][self.variables] = bounds

    def unit(self, path: str) -> Unit:
        """Return the system at `path`, working on these slots."""
        if path not in self._units:
            self._units[path] = Unit(self.model, self.model.systems[path], self.slots)
        return self._units[path]

    def component(self, number: int) -> Unit:
        """Return a component, working on these slots."""
        return self.unit(self.model.graph.components[number].path)

    def guesses(self, paths: Sequence[str]) -> list[GroupGuess]:
        """Return the guesses of the groups above some systems, in the order of a solver's calls."""
        groups = groups_that_guess(self.model, paths)
        for path in set(groups) - self._guesses.keys():
            self._guesses[path] = GroupGuess(self.model, path, self.slots)
        return [self._guesses[path] for path in groups]

    def partials(self, unit: Unit) -> Partials:
        """Return a component's derivatives with respect to these slots."""
        path = unit.system.pathname
        if path not in self._partials:
            self._partials[path] = Partials(self.model, unit, self.varies)
        return self._partials[path]

    @staticmethod
    def rows(unit: Unit) -> Indices:
        """Return the slots of a system's outputs."""
        return np.arange(unit.outputs.start, unit.outputs.stop)
