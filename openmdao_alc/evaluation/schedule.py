"""Decide how some components are run: in which order, and under whose solver."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..adapter.graph import Model
from ..adapter.partials import is_implicit
from ..adapter.solvers import iterates, solves_itself, solves_residuals
from ..partition.graph import ancestors, loops_in_order


class Item(NamedTuple):
    """Systems that are run together."""

    paths: Sequence[str]
    members: Sequence[int]
    """The components in them that were asked for."""
    sweeps: bool
    """Whether they form a loop that no solver of their own converges."""
    newton: bool
    """Whether the user has left them to a Newton solver, which now cannot be used."""


def schedule(model: Model, members: Iterable[int]) -> list[Item]:
    """Return `members` in the order of their data.

    A group is run as a whole, by its own solver, if it needs one and has not been split.
    """
    graph, inside = model.graph, set(members)
    loops = [loop for loop in graph.in_order(inside) if graph.is_loop(loop)]
    loops += [[number] for number in sorted(inside) if is_implicit(model.components[number])]
    wholes = {path for loop in loops for path in _solving_group(model, loop, inside)}

    systems: dict[str, list[int]] = {}
    for number in sorted(inside):
        path = graph.components[number].path
        whole = next((group for group in reversed([*ancestors(path)]) if group in wholes), path)
        systems.setdefault(whole, []).append(number)
    paths = list(systems)
    position = {number: at for at, path in enumerate(paths) for number in systems[path]}

    def sources(at: int) -> set[int]:
        upstream = (source for number in systems[paths[at]] for source in graph.upstream[number])
        found = {position[source] for source in upstream if source in inside}
        return found - {at} if paths[at] in wholes else found

    items = []
    for loop in loops_in_order(range(len(paths)), sources):
        together = [paths[at] for at in loop]
        numbers = sorted(number for path in together for number in systems[path])
        sweeps = len(loop) > 1 or loop[0] in sources(loop[0])
        newton = any(_left_to_newton(model, path, sweeps) for path in together)
        items.append(Item(together, numbers, sweeps, newton))
    return items


def first_out_of_order(model: Model) -> tuple[str, str] | None:
    """Return a component that runs before its source with no solver over both, and that source."""
    graph = model.graph
    for number in sorted(graph.needed):
        for source in graph.upstream[number]:
            if source > number:
                early, late = graph.components[number].path, graph.components[source].path
                above = set(ancestors(early)).intersection(ancestors(late))
                if not any(map(model.iterates, above)):
                    return early, late
    return None


def _solving_group(model: Model, loop: Sequence[int], inside: set[int]) -> list[str]:
    """Return the largest unsplit group with a solver for `loop`, if there is one."""
    found = []
    for path in ancestors(model.graph.components[loop[0]].path):
        live = model.live_in[path]
        if not live <= inside:
            break
        if live.issuperset(loop) and iterates(model.systems[path]) and _suffices(model, path):
            found = [path]
    return found


def _suffices(model: Model, group: str) -> bool:
    """Tell whether the solvers within a group converge all of its implicit states."""
    for number in model.live_in[group]:
        component = model.components[number]
        if is_implicit(component) and not solves_residuals(component):
            newtons = [
                p for p in ancestors(component.pathname) if solves_residuals(model.systems[p])
            ]
            if len(newtons[0]) < len(group) if newtons else not solves_itself(component):
                return False
    return True


def _left_to_newton(model: Model, path: str, in_loop: bool) -> bool:
    system = model.systems[path]
    if not solves_itself(system):
        return True
    if not (in_loop or (is_implicit(system) and not iterates(system))):
        return False
    return any(solves_residuals(model.systems[group]) for group in ancestors(path))
