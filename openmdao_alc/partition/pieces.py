"""Cut a model that lies on several ranks into *pieces*: systems that only ever run as wholes.

The rest of the package sees each piece as one explicit component. So a piece must hold both ends of
whatever cannot be copied between ranks, and the solvers that its outputs need.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .graph import ModelGraph, ancestors
from .search import NARROW


class Outlined(NamedTuple):
    """What every rank knows of a component or a group, wherever that is."""

    ranks: tuple[int, ...]
    children: tuple[str, ...]
    iterates: bool
    solves_residuals: bool
    shares_differences: bool
    """Whether it has ``num_par_fd``, and so exists in several copies."""
    divided: bool = False
    """Whether it has distributed variables."""
    has_products: bool = False
    """Whether it is matrix-free, so that its ranks might iterate for different times."""
    unsolved: bool = False
    """Whether it is implicit, and leaves its states to a solver above."""
    balance: bool = False
    """Whether it is unsolved, and its residuals may not hold its states."""
    formula: bool = False
    """Whether it runs none of the user's code."""
    solitary: bool = False
    """Whether one of its ranks can run it while the others do something else."""
    has_partials: bool = True
    inexact: bool = False
    """Whether it takes finite differences."""
    differencing: tuple[Any, ...] | None = None
    """The settings of a group's ``approx_totals``."""


class Connection(NamedTuple):
    """An output, and the paths of the component that has it and of one that reads it."""

    name: str
    source: str
    target: str
    size: int
    kind: str
    """'distributed', 'discrete', or nothing for one that can be copied."""


@dataclass(frozen=True)
class Outline:
    """The whole model without its values. The graph has an entry for a whole variable."""

    systems: Mapping[str, Outlined]
    graph: ModelGraph
    connections: Sequence[Connection]

    @cached_property
    def live_in(self) -> dict[str, set[int]]:
        """The live components of each system."""
        found = defaultdict(set)
        for number in self.graph.live:
            path = self.graph.components[number].path
            for system in (path, *ancestors(path)):
                found[system].add(number)
        return found

    @cached_property
    def varying(self) -> set[str]:
        """The systems that some design variable reaches."""
        paths = [self.graph.components[number].path for number in self.graph.varying]
        return {system for path in paths for system in (path, *ancestors(path))}

    def within(self, path: str) -> Iterator[str]:
        """Yield a system and all below it, in the order of a run."""
        yield path
        for child in self.systems[path].children:
            yield from self.within(child)

    def is_spread(self, path: str) -> bool:
        """Tell whether a group has dealt its ranks out among its children."""
        group = self.systems[path]
        return any(self.systems[child].ranks != group.ranks for child in group.children)

    def is_replicated(self, path: str) -> bool:
        """Tell whether each of a system's ranks has all of it."""
        return len(self.systems[path].ranks) == 1 or not any(
            self.systems[inner].divided
            or self.systems[inner].has_products
            or self.systems[inner].shares_differences
            or self.is_spread(inner)
            for inner in self.within(path)
        )

    def is_formula(self, path: str) -> bool:
        """Tell whether none of a system's live components runs the user's code."""
        return all(self.systems[inner].formula for inner in self.live_paths(path))

    def is_solitary(self, path: str) -> bool:
        """Tell whether one of a system's ranks can run its live components by itself."""
        is_plain = not any(self.systems[inner].iterates for inner in self.within(path))
        solitary = all(self.systems[inner].solitary for inner in self.live_paths(path))
        return is_plain and solitary and self.is_replicated(path)

    def live_paths(self, path: str) -> list[str]:
        """Return the live components of a system."""
        return [self.graph.components[number].path for number in sorted(self.live_in[path])]


class Pieces(NamedTuple):
    """Systems that together hold every component once, in the order of a run."""

    paths: Sequence[str]
    apart: frozenset[str]
    """Those to which a group has given ranks of their own."""
    note: str
    """Why the outermost group that could not be opened has stayed whole, if there is one."""


def find_pieces(outline: Outline, wanted: Collection[str] = ()) -> Pieces:
    """Open the groups that deal out ranks, or that hold a `wanted` system, and all above them."""
    sealed = _inseparable(outline)
    asked = {group for path in wanted if path in outline.systems for group in ancestors(path)}
    spread = {path for path in outline.systems if outline.is_spread(path)}
    opened = {"", *asked, *spread, *(group for path in spread for group in ancestors(path))}
    while True:
        paths = list(_descend(outline, "", opened - sealed.keys()))
        if more := {g: why for p in paths for g, why in _solvers_above(outline, p)}:
            sealed |= more
        elif (lone := _lone_group(outline, paths)) and lone not in {*opened, *sealed}:
            opened.add(lone)
        else:
            break
    for path in asked.intersection(paths):
        raise ValueError(
            f"the partition names a system within '{path or 'model'}', which on several ranks runs "
            f"only as a whole, because {sealed[path]}. Name no system within it."
        )
    apart = frozenset(path for path in paths if path and next(ancestors(path)) in spread)
    whole = sorted((opened & sealed.keys()).intersection(paths), key=len)
    note = f"'{whole[0] or 'model'}' runs as a whole, for {sealed[whole[0]]}" if whole else ""
    return Pieces(paths, apart, note)


def _descend(outline: Outline, path: str, opened: set[str]) -> Iterator[str]:
    if path in opened:
        for child in outline.systems[path].children:
            yield from _descend(outline, child, opened)
    else:
        yield path


def _inseparable(outline: Outline) -> dict[str, str]:
    """Return the groups that cannot be opened, with the reasons."""
    systems, graph = outline.systems, outline.graph
    sealed = {path: "it has num_par_fd" for path in systems if systems[path].shares_differences}
    for name, source, target, _, kind in outline.connections:
        if kind and source != target and outline.live_in[source] and outline.live_in[target]:
            sealed[_common([source, target])] = f"the {kind} '{name}' passes between its subsystems"
    balances = [path for path in outline.live_paths("") if systems[path].balance]
    for group in {_solver_of(outline, path, residuals=True) or "" for path in balances}:
        for loop in graph.in_order(outline.live_in[group]):
            paths = [graph.components[number].path for number in loop]
            for path in paths if len(paths) > 1 else ():
                if systems[path].balance and (_solver_of(outline, path, True) or "") == group:
                    sealed[_common(paths)] = f"'{path}' needs its whole loop to find its state"
    return sealed


def _solvers_above(outline: Outline, piece: str) -> Iterator[tuple[str, str]]:
    """Yield the groups whose solvers a piece needs, if it cannot be solved by ours."""
    if outline.is_replicated(piece):
        return
    graph = outline.graph
    for loop in graph.in_order(outline.live_in[piece]):
        paths = [graph.components[number].path for number in loop]
        needs = [(path, True) for path in paths if outline.systems[path].unsolved]
        needs += [(_common(paths), False)] if graph.is_loop(loop) else []
        for path, residuals in needs:
            group = _solver_of(outline, path, residuals)
            if group is not None and len(group) < len(piece):
                yield group, f"'{path}' is spread over ranks and needs its solver"


def _solver_of(outline: Outline, path: str, residuals: bool) -> str | None:
    """Return the nearest system from `path` up that iterates, on `residuals` if need be."""
    for candidate in (path, *ancestors(path)):
        system = outline.systems[candidate]
        if system.solves_residuals if residuals else system.iterates:
            return candidate
    return None


def _lone_group(outline: Outline, pieces: Sequence[str]) -> str | None:
    """Return the group that does all the work, if its subsystems exchange little."""
    live = [path for path in pieces if outline.live_in[path]]
    working = [path for path in live if not outline.is_formula(path)]
    groups = working or [path for path in live if outline.systems[path].children]
    if len(groups) != 1 or not (children := outline.systems[groups[0]].children):
        return None
    crossing = {
        name: size
        for name, source, target, size, _ in outline.connections
        if outline.live_in[source] and _common([source, target]) == groups[0]
    }
    return groups[0] if sum(crossing.values()) <= NARROW * len(children) else None


def _common(paths: Iterable[str]) -> str:
    """Return the smallest system that holds all of `paths`."""
    return max(set.intersection(*({path, *ancestors(path)} for path in paths)), key=len)
