"""A model as plain data. An *entry* is one scalar of the model's flat vector of outputs."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import networkx as nx


class Variable(NamedTuple):
    """An output, under the name that the user knows."""

    name: str
    entries: range
    units: str | None = None


class Component(NamedTuple):
    """A component, with the entries that it computes and those that it reads."""

    path: str
    outputs: range
    reads: frozenset[int]
    ties: tuple[int, ...] = ()
    """The components whose discrete outputs it reads."""
    integers: frozenset[int] = frozenset()
    """The entries of integer design variables that it reads. They are never linked."""


@dataclass(frozen=True)
class ModelGraph:
    """Components are known by their position in the run order. Variables follow their entries."""

    components: Sequence[Component]
    variables: Sequence[Variable]
    design: frozenset[int]
    responses: frozenset[int]
    apart: frozenset[str] = frozenset()
    """The components that stand for systems to which a parallel group has given their own ranks."""
    note: str = ""
    """Why a component stands for a group that could not be taken apart, if one does."""

    def variable_of(self, entry: int) -> Variable:
        """Return the output that holds `entry`."""
        return self.variables[bisect_right(self._variable_ends, entry)]

    @cached_property
    def _variable_ends(self) -> list[int]:
        return [variable.entries.stop for variable in self.variables]

    @cached_property
    def producer(self) -> list[int]:
        """The component that computes each entry, or -1 for an entry of a design variable."""
        producer = [-1] * (self._variable_ends[-1] if self.variables else 0)
        for number, component in enumerate(self.components):
            outputs = component.outputs
            producer[outputs.start : outputs.stop] = [number] * len(outputs)
        for entry in self.design:
            producer[entry] = -1
        return producer

    def producers(self, entries: Iterable[int]) -> set[int]:
        """Return the components that compute `entries`."""
        producer = self.producer
        return {producer[entry] for entry in entries} - {-1}

    @cached_property
    def upstream(self) -> list[list[int]]:
        """For each component, those that it reads from."""
        return [sorted(self.producers(c.reads).union(c.ties)) for c in self.components]

    @cached_property
    def varying(self) -> set[int]:
        """The components that some design variable reaches."""
        downstream: list[list[int]] = [[] for _ in self.components]
        for number, sources in enumerate(self.upstream):
            for source in sources:
                downstream[source].append(number)
        readers = (
            number
            for number, component in enumerate(self.components)
            if component.integers or not component.reads.isdisjoint(self.design)
        )
        return reach(readers, downstream.__getitem__)

    @cached_property
    def needed(self) -> set[int]:
        """The components that the objective or a constraint depends on."""
        return reach(self.producers(self.responses), self.upstream.__getitem__)

    @cached_property
    def live(self) -> set[int]:
        """The components that an optimization has to run."""
        return self.varying & self.needed

    def varies(self, entry: int) -> bool:
        """Tell whether `entry` is a design variable's, or is computed by a live component."""
        producer = self.producer[entry]
        return producer < 0 or producer in self.live

    def needs(self, members: Iterable[int]) -> set[int]:
        """Return the varying entries that `members` read and do not compute."""
        inside = set(members)
        producer, live = self.producer, self.live
        return {
            entry
            for number in inside
            for entry in self.components[number].reads
            if (source := producer[entry]) < 0 or (source in live and source not in inside)
        }

    def integers(self, members: Iterable[int]) -> set[int]:
        """Return the entries of the integer design variables that `members` read."""
        return {entry for number in members for entry in self.components[number].integers}

    def feeding(self, targets: Iterable[int], among: set[int]) -> set[int]:
        """Return those of `among` that are `targets`, or feed them through others of `among`."""
        return reach(among.intersection(targets), lambda n: among.intersection(self.upstream[n]))

    def in_order(self, members: Iterable[int]) -> list[list[int]]:
        """Return `members` as loops and lone components, each after those that it reads from."""
        return loops_in_order(members, self.upstream.__getitem__)

    def is_loop(self, members: Sequence[int]) -> bool:
        """Tell whether one item of `in_order` feeds back."""
        return len(members) > 1 or members[0] in self.upstream[members[0]]


def reach(starts: Iterable[int], neighbours: Callable[[int], Iterable[int]]) -> set[int]:
    """Return `starts` and all that can be reached from them."""
    seen = set(starts)
    waiting = list(seen)
    while waiting:
        for other in neighbours(waiting.pop()):
            if other not in seen:
                seen.add(other)
                waiting.append(other)
    return seen


def loops_in_order(
    nodes: Iterable[int], sources: Callable[[int], Iterable[int]]
) -> list[list[int]]:
    """Return the strongly connected parts in topological order, low numbers first on a tie."""
    inside = set(nodes)
    edges = [(s, node) for node in sorted(inside) for s in sources(node) if s in inside]
    if all(source < node for source, node in edges):
        return [[node] for node in sorted(inside)]
    graph = nx.DiGraph(edges)
    graph.add_nodes_from(inside)
    parts = nx.condensation(graph)
    members = {part: sorted(data["members"]) for part, data in parts.nodes.items()}
    order = nx.lexicographical_topological_sort(parts, key=lambda part: members[part][0])
    return [members[part] for part in order]


def ancestors(path: str) -> Iterator[str]:
    """Yield the groups above a system, from its parent to the root, whose path is empty."""
    while path:
        path = path.rpartition(".")[0]
        yield path
