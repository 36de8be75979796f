"""Read a set-up model: its components, its connections and its vector of outputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.component import Component as OpenMDAOComponent
from openmdao.core.system import System
from openmdao.utils.units import unit_conversion

from ..coordination.data.structure import Array, Indices
from ..partition.graph import Component, ModelGraph, Variable, ancestors
from .goals import Goal, read_goals
from .integers import Integers
from .solvers import iterates


class Wiring(NamedTuple):
    """How inputs get their values: ``(outputs[sources] + offset) * factor``."""

    sources: Indices
    factor: Array
    offset: Array


class Model:
    """The user's model, with its graph. Components are in the graph's order."""

    whole_run = 0
    """In a stand-in for a model on several ranks: the run of the real one that it goes with."""
    post_processing_error: Exception | None = None
    """There too: what the real one's post-processing raised in that run."""

    def __init__(self, driver: om.Driver, integers: Collection[str] = ()) -> None:
        problem = driver._problem()
        self.root = root = problem.model
        self.mode: str = problem._mode
        """The direction in which OpenMDAO would differentiate: fwd or rev."""
        self.systems: dict[str, System] = {s.pathname: s for s in root.system_iter(True)}

        self.entries: dict[str, range] = {
            name: range(start, stop) for name, start, stop in root._outputs.ranges()
        }
        """Where each output stands in the flat vector, by absolute name."""
        design, self.objective, self.constraints = read_goals(driver, self.entries)
        self.integers = Integers(driver, design, integers)
        self.design = [goal for goal in design if goal.name not in self.integers.names]
        """The continuous design variables."""
        sources = root._conn_global_abs_in2out
        self._wiring = {
            name: read_wiring(root, name, self.entries[sources[name]])
            for name in root._var_abs2meta["input"]
        }

        self.components = [s for s in self.systems.values() if isinstance(s, OpenMDAOComponent)]
        self._index()

    def _index(self) -> None:
        self.number_of = {c.pathname: number for number, c in enumerate(self.components)}
        self.graph = self._read_graph()
        self.jacobians: dict[str, object] = {}
        """The Jacobians whose approximations have been set up for the blocks, by component."""
        self.live_in: dict[str, set[int]] = defaultdict(set)
        """The live components of each group."""
        for number in self.graph.live:
            for group in ancestors(self.components[number].pathname):
                self.live_in[group].add(number)

    @property
    def outputs(self) -> Array:
        """The model's own flat vector of outputs, not a copy."""
        return self.root._outputs.asarray()

    def run(self, driver: om.Driver) -> None:
        """Run the whole model once."""
        run_model(driver)

    def iterates(self, group: str) -> bool:
        """Tell whether a group has a solver that converges loops."""
        return iterates(self.systems[group])

    def drop_colorings(self, members: Iterable[int]) -> bool:
        """Pass that request on for components that are stand-ins. Tell whether any had one."""
        return False

    def holds(self, group: str) -> bool:
        """Tell whether all that is in a group is in this model's vector."""
        return True

    def outputs_of(self, system: System) -> range:
        """Return the entries that a component or a group holds."""
        for first in system._var_abs2meta["output"]:
            start = self.entries[first].start
            return range(start, start + system._outputs.asarray().size)
        return range(0)

    def wiring_of(self, system: System) -> Wiring:
        """Return the wiring of all the inputs of a component or a group."""
        parts = [self._wiring[name] for name, _, _ in system._inputs.ranges()]
        if not parts:
            return Wiring(np.zeros(0, np.intp), np.zeros(0), np.zeros(0))
        return Wiring(*map(np.concatenate, zip(*parts, strict=True)))

    def discrete_sources(self, system: System) -> list[tuple[System, str, System, str]]:
        """Return (target, its input, source, its output) for each discrete input."""
        links = []
        for name in system._var_allprocs_discrete["input"]:
            target, _, inner = name.rpartition(".")
            source, _, outer = self.root._conn_global_abs_in2out[name].rpartition(".")
            links.append((self.systems[target], inner, self.systems[source], outer))
        return links

    def output_bounds(self, component: System) -> tuple[Array, Array]:
        """Return the bounds within which solvers are to keep a component's outputs."""
        sides: tuple[list[Array], list[Array]] = [np.zeros(0)], [np.zeros(0)]
        for meta in component._var_abs2meta["output"].values():
            for side, key, missing in zip(
                sides, ("lower", "upper"), (-np.inf, np.inf), strict=True
            ):
                given = missing if meta[key] is None else np.ravel(meta[key])
                side.append(np.full(meta["size"], given, dtype=float))
        return np.concatenate(sides[0]), np.concatenate(sides[1])

    def constrained_bounds(self, system: System) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return which outputs have a constraint as tight as their lower, and their upper bound."""
        outputs = self.outputs_of(system)
        lower, upper = self.output_bounds(system)
        held = np.zeros((2, len(outputs)), bool)
        for goal in self.constraints:
            inside = (goal.entries >= outputs.start) & (goal.entries < outputs.stop)
            at = goal.entries[inside] - outputs.start
            for side, (sign, limits, bounds) in enumerate(
                [(-1, goal.lower[inside], lower[at]), (1, goal.upper[inside], upper[at])]
            ):
                repeats = (sign * limits <= sign * bounds) | np.isclose(limits, bounds, atol=0.0)
                held[side, at] |= repeats & np.isfinite(bounds)
        return held[0], held[1]

    def find_output(self, name: str) -> range | None:
        """Return the entries of the source of a promoted or absolute name, if there is one."""
        try:
            return self.entries.get(self.root.get_source(name))
        except (KeyError, RuntimeError):
            return None

    def _read_graph(self) -> ModelGraph:
        design = _entries_of(self.design)
        components = []
        for system in self.components:
            outputs = self.outputs_of(system)
            reads = set(self.wiring_of(system).sources.tolist())
            if isinstance(system, om.ImplicitComponent):  # some of its states may be designed
                reads |= design.intersection(outputs)
            ties = {self.number_of[link[2].pathname] for link in self.discrete_sources(system)}
            integers = self.integers.read_by(system, reads)
            components.append(
                Component(system.pathname, outputs, frozenset(reads), tuple(sorted(ties)), integers)
            )

        root = self.root
        names = known_names(root, self.entries)
        variables = [
            Variable(names[name], entries, root._var_abs2meta["output"][name]["units"])
            for name, entries in self.entries.items()
        ]
        responses = _entries_of([self.objective, *self.constraints])
        return ModelGraph(components, variables, design, responses)


def read_wiring(root: om.Group, name: str, entries: range) -> Wiring:
    """Return the wiring of one input, whose source has these `entries`."""
    sources = np.arange(entries.start, entries.stop)
    if hasattr(root, "get_conn_graph"):
        picked = root.get_conn_graph().get_src_index_array(name)
    elif (picked := root._var_abs2meta["input"][name]["src_indices"]) is not None:
        picked = picked.shaped_array()  # before OpenMDAO 3.43
    if picked is not None:
        sources = sources[np.ravel(picked)]
    units = root._var_allprocs_abs2meta["output"][root._conn_global_abs_in2out[name]]["units"]
    wanted = root._var_abs2meta["input"][name]["units"]
    factor, offset = 1.0, 0.0
    if units and wanted and units != wanted:
        factor, offset = unit_conversion(units, wanted)
    return Wiring(sources, np.full(sources.size, factor), np.full(sources.size, offset))


def known_names(root: om.Group, outputs: Iterable[str]) -> dict[str, str]:
    """Return the names by which the user knows some outputs."""
    names = {name: root._resolver.abs2prom(name, "output") for name in outputs}
    for target, source in root._conn_global_abs_in2out.items():
        if source.startswith("_auto_ivc.") and source in names:
            names[source] = root._resolver.abs2prom(target, "input")
    return names


def _entries_of(goals: list[Goal]) -> frozenset[int]:
    return frozenset(entry for goal in goals for entry in goal.entries.tolist())


def run_model(driver: om.Driver) -> None:
    """Run the whole model once, and count the run in the driver's result."""
    driver._run_solve_nonlinear()
