"""A cut through the model's tree: the systems that are placed as wholes, and their connections."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from networkx.utils import UnionFind

from .graph import ModelGraph, loops_in_order

Knots = Mapping[int, Sequence[int]]
"""For each component that cannot find its state by itself, the loop through which it does."""


@dataclass
class Node:
    """The live components of one system, or of all the systems that the user put together."""

    name: str
    paths: list[str]
    members: list[int]
    listed: bool
    """Whether the user made it a subproblem."""
    needs: set[int]
    sources: set[int] = field(default_factory=set)
    consumers: dict[int, int] = field(default_factory=dict)
    """How many of its entries each other node reads."""
    in_loop: bool = False
    own: int = 0
    """How many entries of design variables it alone reads, and of any integer ones."""


class Cut:
    """Nodes, known by their position, that together hold every live component once."""

    def __init__(
        self,
        graph: ModelGraph,
        systems: Mapping[str, list[int]],
        knots: Knots,
        listed: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.graph = graph
        self.by_user = listed is not None
        self.nodes = [
            Node(name, paths, members, name in (listed or ()) and given, graph.needs(members))
            for name, paths, given in _join(graph, systems, knots, listed or {})
            for members in [sorted(number for path in paths for number in systems[path])]
        ]
        self.node_of = {n: at for at, node in enumerate(self.nodes) for n in node.members}
        self._connect()
        self.order = self._find_loops()

    def source_of(self, entry: int) -> int:
        """Return the node that computes a varying entry, or -1 for a design variable's."""
        return self.node_of.get(self.graph.producer[entry], -1)

    def _connect(self) -> None:
        design = self.graph.design
        readers = Counter(entry for node in self.nodes for entry in node.needs & design)
        for at, node in enumerate(self.nodes):
            node.own = sum(readers[entry] == 1 for entry in node.needs & design)
            node.own += len(self.graph.integers(node.members))
            for source, width in Counter(map(self.source_of, node.needs - design)).items():
                node.sources.add(source)
                self.nodes[source].consumers[at] = width

    def _find_loops(self) -> list[int]:
        """Mark the nodes that are in coupling loops, and return all nodes, sources first."""
        nodes = self.nodes
        # A system may well stand between two parts of a subproblem that the user has named.
        parts = loops_in_order(
            range(len(nodes)), lambda at: () if nodes[at].listed else nodes[at].sources
        )
        loops: Iterable[Iterable[int]] = parts
        if self.by_user:
            of_components = self.graph.in_order(self.graph.live)
            loops = [*parts, *([self.node_of[n] for n in loop] for loop in of_components)]
        for loop in map(set, loops):
            for at in loop:
                nodes[at].in_loop |= len(loop) > 1
        return [at for part in parts for at in part]


def _inseparable(graph: ModelGraph, knots: Knots) -> Iterator[tuple[int, int, str]]:
    """Yield pairs of components that no link can stand between, with what to say of the second."""
    for number in sorted(graph.live):
        for source in graph.live.intersection(graph.components[number].ties):
            yield source, number, "reads a discrete output of it. Discrete values cannot be linked"
    for number in {loop[0]: number for number, loop in knots.items()}.values():  # one a loop
        for other in knots[number]:
            yield other, number, "finds its state only through their loop. That cannot be cut"


def _join(
    graph: ModelGraph,
    systems: Mapping[str, list[int]],
    knots: Knots,
    listed: Mapping[str, Sequence[str]],
) -> list[tuple[str, list[str], bool]]:
    """Return each node's name and systems, and whether the user listed them."""
    system_of = {number: path for path, members in systems.items() for number in members}
    joined = UnionFind(systems)
    for paths in listed.values():
        joined.union(*paths)
    named = {joined[paths[0]]: name for name, paths in listed.items()}
    for source, number, reason in _inseparable(graph, knots):
        other, path = system_of[source], system_of[number]
        names = {named[root] for root in (joined[path], joined[other]) if root in named}
        if len(names) > 1:
            raise ValueError(
                f"the partition separates '{other}' from '{path}', which {reason}: "
                "put both in one subproblem."
            )
        joined.union(path, other)
        if names:
            named[joined[path]] = names.pop()

    together: dict[str, list[str]] = {joined[paths[0]]: [] for paths in listed.values()}
    for path in systems:
        together.setdefault(joined[path], []).append(path)
    return [(named.get(root, paths[0]), paths, root in named) for root, paths in together.items()]
