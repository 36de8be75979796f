"""Tell every rank the outline of the whole model, of which each has set up only its own part."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from ...partition.graph import Component, ModelGraph, Variable
from ...partition.pieces import Connection, Outline, Outlined
from ..formulas import is_formula, is_self_contained
from ..partials import differencing_of, has_inexact_partials, has_partials
from ..solvers import iterates, solves_itself, solves_residuals
from ..system import scaled

_STEP = 1e-3
"""How far states are moved, as a share of their sizes, to see whether the residuals follow."""


def comm_of(system: System) -> Any:
    """Return all the ranks that a system was given, before it shared them out for differences."""
    return system.comm if system._full_comm is None else system._full_comm


def is_spread(problem: om.Problem) -> bool:
    """Tell whether the model has been set up across several ranks."""
    return problem.model.comm is not None and comm_of(problem.model).size > 1


def wants_ranks(group: om.Group) -> str | None:
    """Return a subsystem that has ``min_procs`` above 1, among those that were added so far."""
    for name, info in (group._subsystems_allprocs or group._static_subsystems_allprocs).items():
        if group._proc_info.get(name, (1,))[0] > 1:
            return str(name)
        if isinstance(info.system, om.Group) and (inner := wants_ranks(info.system)):
            return f"{name}.{inner}"
    return None


def discrete_design(driver: om.Driver) -> str | None:
    """Return a design variable that is discrete, if there is one."""
    outputs = driver._problem().model._var_allprocs_abs2meta["output"]
    return next((n for n, m in driver._designvars.items() if m["source"] not in outputs), None)


class RankSets:
    """Which of the model's ranks the communicators of its systems hold."""

    def __init__(self, root: om.Group) -> None:
        self._all = comm_of(root).Get_group()
        self._known: dict[int, tuple[int, ...]] = {}

    def of(self, comm: Any) -> tuple[int, ...]:
        """Return the ranks of `comm`, by their numbers in the model's communicator."""
        if (handle := comm.py2f()) not in self._known:
            group = comm.Get_group()
            self._known[handle] = tuple(group.Translate_ranks(range(comm.size), self._all))
            group.Free()
        return self._known[handle]


def survey(driver: om.Driver, sets: RankSets) -> Outline:
    """Return the outline. All ranks must call this together."""
    root = driver._problem().model
    own = {
        system.pathname: _outlined(system, sets.of(comm_of(system)))
        for system in root.system_iter(include_self=True)
        if comm_of(system).rank == 0
    }
    found: dict[str, Outlined] = {}
    for theirs in reversed(comm_of(root).allgather(own)):
        found |= theirs
    systems: dict[str, Outlined] = {}
    waiting = [""]
    while waiting:
        path = waiting.pop()
        systems[path] = found[path]
        waiting += reversed(found[path].children)
    connections = [_connection(root, *pair) for pair in root._conn_global_abs_in2out.items()]
    return Outline(systems, _graph(driver, systems, connections), connections)


def _outlined(system: System, ranks: tuple[int, ...]) -> Outlined:
    shared = iterates(system), solves_residuals(system), system._num_par_fd > 1
    if isinstance(system, om.Group):
        names = list(system._subsystems_allprocs)
        if system._mpi_proc_allocator.parallel:  # which sorts them by rank
            names = [name for name in system._proc_info if name in system._subsystems_allprocs]
        prefix = f"{system.pathname}." if system.pathname else ""
        children = tuple(prefix + name for name in names)
        return Outlined(ranks, children, *shared, differencing=differencing_of(system))
    unsolved = not solves_itself(system)
    return Outlined(
        ranks,
        (),
        *shared,
        divided=bool(system._has_distrib_vars),
        has_products=bool(system.matrix_free),
        unsolved=unsolved,
        balance=unsolved and (len(ranks) > 1 or _ignores_its_states(system)),
        formula=is_formula(system),
        solitary=is_self_contained(system),
        has_partials=has_partials(system),
        inexact=has_inexact_partials(system),
    )


def _ignores_its_states(component: System) -> bool:
    """Tell whether some residual stays as it is when all the states move. If in doubt, it does."""
    _, outputs, residuals = component.get_nonlinear_vectors()
    start, stored = outputs.asarray(copy=True), residuals.asarray(copy=True)
    step = _STEP * np.maximum(np.abs(start), _STEP) * np.linspace(0.5, 1.0, len(start))
    found = []
    with suppress(Exception), np.errstate(all="ignore"):
        for states in (start, start + step):
            outputs.set_val(states)
            with scaled(component):
                component._apply_nonlinear()
            found.append(residuals.asarray(copy=True))
    outputs.set_val(start)
    residuals.set_val(stored)
    return len(found) < 2 or not np.all(np.abs(found[1] - found[0]) > 0)


def component_of(variable: str) -> str:
    """Return the path of the component that has a variable."""
    return variable.rpartition(".")[0]


def _connection(root: om.Group, target: str, source: str) -> Connection:
    meta = root._var_allprocs_abs2meta["output"].get(source)
    kind = "discrete" if meta is None else "distributed" if meta["distributed"] else ""
    size = 0 if meta is None else int(meta["global_size"])
    return Connection(source, component_of(source), component_of(target), size, kind)


def _graph(
    driver: om.Driver, systems: dict[str, Outlined], connections: Iterable[Connection]
) -> ModelGraph:
    """A design variable has a second entry, since only a part of its source may be designed."""
    root = driver._problem().model
    designed = {meta["source"] for meta in driver._designvars.values()}
    outputs, read = defaultdict(list), defaultdict(set)
    for name in (*root._var_allprocs_abs2meta["output"], *root._var_allprocs_discrete["output"]):
        outputs[component_of(name)].append(name)
    for connection in connections:
        read[connection.target].add(connection.name)

    paths = [path for path in systems if path in outputs]
    entries: dict[str, range] = {}
    spans, count = [], 0
    for path in paths:
        first = count
        for name in outputs[path]:
            entries[name] = range(count, count := count + 1 + (name in designed))
        spans.append(range(first, count))
    design = frozenset(entries[name][1] for name in designed)
    components = []
    for path, span in zip(paths, spans, strict=True):
        reads = {entry for name in read[path] for entry in entries[name]}
        if reads or systems[path].unsolved:  # some of its states may be designed
            reads |= design.intersection(span)
        components.append(Component(path, span, frozenset(reads)))
    responses = frozenset(e for meta in driver._responses.values() for e in entries[meta["source"]])
    return ModelGraph(components, [Variable(*item) for item in entries.items()], design, responses)
