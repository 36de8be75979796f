"""A piece of which this rank has all, as a model of its own that a `Program` can run."""

from __future__ import annotations

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component as OpenMDAOComponent
from openmdao.core.system import System

from ...coordination.data.structure import Array, Indices
from ...partition.graph import Component, ModelGraph, Variable, ancestors
from ..graph import Model, Wiring, known_names, read_wiring
from ..integers import Integers
from .boundary import Boundary

_OUTSIDE = -1
"""Stands among a group's components for those that are not in the piece."""


class Replica(Model):
    """Its vector is the piece's outputs, then what the piece reads, then its constant inputs.

    The real model must have just run, for those constants.
    """

    def __init__(
        self, driver: om.Driver, boundary: Boundary, piece: str, integers: Indices
    ) -> None:
        """`integers` are the boundary's entries that are never differentiated along."""
        self.root, self.mode = boundary.root, driver._problem()._mode
        self._piece = system = boundary.systems[piece]
        self._above = list(ancestors(piece))
        inside = {inner.pathname: inner for inner in system.system_iter(include_self=True)}
        self.systems = {group: boundary.systems[group] for group in self._above} | inside
        self.components = [s for s in inside.values() if isinstance(s, OpenMDAOComponent)]
        self.entries = {name: range(start, stop) for name, start, stop in system._outputs.ranges()}
        self.integers = Integers(driver, [], ())

        reads, count = boundary.reads[piece], len(system._outputs)
        self.read: Indices = count + np.arange(len(reads))
        """The entry of each value that the piece reads."""
        own = boundary.outputs(system, reads)
        self.read[own.listed] = own.local
        self.is_continuous = ~np.isin(reads, integers)
        given = boundary.outputs(system, boundary.gives[piece])
        self.given: Indices = given.local[np.argsort(given.listed)]
        """That of each of its results."""
        self._values = np.r_[
            system._outputs.asarray(), np.zeros(len(reads)), system._inputs.asarray()
        ]
        self._wire(boundary, piece, count + len(reads))
        self._take_constraints(boundary)
        self._index()
        for group in self._above:  # so that none of them is run as a whole
            self.live_in[group].add(_OUTSIDE)

    @property
    def outputs(self) -> Array:
        """The vector as the last run of the whole model left it."""
        return self._values

    def holds(self, group: str) -> bool:
        """Tell whether all of a group is within the piece."""
        return group not in self._above

    def discrete_sources(self, system: System) -> list[tuple[System, str, System, str]]:
        """Return the links within the piece. Those from outside are constant."""
        links = []
        for name in system._var_allprocs_discrete["input"]:
            target, _, inner = name.rpartition(".")
            source, _, outer = self.root._conn_global_abs_in2out[name].rpartition(".")
            if source in self.systems:
                links.append((self.systems[target], inner, self.systems[source], outer))
        return links

    def _wire(self, boundary: Boundary, piece: str, first_constant: int) -> None:
        size, places = len(self._piece._inputs), boundary.inputs(piece)
        outer = Wiring(first_constant + np.arange(size), np.ones(size), np.zeros(size))
        outer.sources[places.local] = self.read[places.listed]
        outer.factor[places.local], outer.offset[places.local] = places.factor, places.offset
        self._wiring = {}
        for name, start, stop in self._piece._inputs.ranges():
            if (source := self.root._conn_global_abs_in2out[name]) in self.entries:
                self._wiring[name] = read_wiring(self.root, name, self.entries[source])
            else:
                self._wiring[name] = Wiring._make(part[start:stop] for part in outer)

    def _take_constraints(self, boundary: Boundary) -> None:
        places = boundary.outputs(self._piece, np.arange(boundary.size))
        local = np.full(boundary.size, -1)
        local[places.listed] = places.local
        self.constraints = [
            goal._replace(entries=local[goal.entries])
            for goal in boundary.goals[2]
            if (local[goal.entries] >= 0).all()
        ]

    def _read_graph(self) -> ModelGraph:
        design = frozenset(self.read[self.is_continuous].tolist())
        integers = frozenset(self.read[~self.is_continuous].tolist())
        components = []
        for system in self.components:
            outputs, reads = self.outputs_of(system), set(self.wiring_of(system).sources.tolist())
            if isinstance(system, om.ImplicitComponent):
                reads |= design.intersection(outputs)
            ties = tuple(
                sorted({self.number_of[s.pathname] for *_, s, _ in self.discrete_sources(system)})
            )
            components.append(
                Component(system.pathname, outputs, frozenset(reads), ties, integers & reads)
            )
        rest = range(len(self._piece._outputs), len(self._values))
        names = known_names(self.root, self.entries)
        variables = [Variable(names[name], entries) for name, entries in self.entries.items()]
        return ModelGraph(
            [*components, Component("", rest, frozenset())],
            [*variables, Variable(f"an input of {self._piece.pathname}", rest)],
            design,
            frozenset(self.given.tolist()),
        )
