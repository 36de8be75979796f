"""The constraints that are relaxed when no support variables are kept: equations (8) to (10)."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np
from scipy import sparse

from ...data.structure import Array, Decomposition, Indices, Master

MASTER = -1
Neighbours = Mapping[str, Collection[str]]


@dataclass(frozen=True)
class Relaxation:
    """The constraints ``c = matrix @ u - offset = 0``, and the linking objective ``cost @ u``.

    u holds every link's response, and then *extra* variables: slacks, and master variables or
    copies of them. Each entry belongs to a block, or to the `MASTER`.
    """

    matrix: sparse.csr_array
    offset: Array
    cost: Array
    owners: Indices
    variables: Indices
    """For each entry of u, the master variable that it stands for, or -1 for a slack."""
    lower: Array
    upper: Array
    stages: Sequence[Sequence[int]]
    """The blocks in the order of a sweep. Those of one stage share no constraint."""


def copy_bounds(decomposition: Decomposition) -> tuple[Array, Array]:
    """Return the tightest bounds that the blocks put on their copies of each master variable."""
    upper = np.full(len(decomposition.master.start), np.inf)
    lower = -upper
    for block in decomposition.blocks:
        copied = block.copies >= 0
        np.maximum.at(lower, block.links[copied], block.lower[block.copies[copied]])
        np.minimum.at(upper, block.links[copied], block.upper[block.copies[copied]])
    return lower, upper


def master_within_copies(decomposition: Decomposition) -> Master:
    """Return the master, with its variables also kept within the bounds of their copies."""
    master, (lower, upper) = decomposition.master, copy_bounds(decomposition)
    return replace(
        master, lower=np.maximum(lower, master.lower), upper=np.minimum(upper, master.upper)
    )


def relax_linking(decomposition: Decomposition) -> Relaxation:
    """Return the traditional ALC, with a master of shared variables, couplings and slacks."""
    draft = _Draft(decomposition)
    stand_ins = []
    for variable, links in enumerate(draft.holders):
        stand_ins.append(links[0] if len(links) == 1 else draft.add(variable, MASTER))
        if len(links) > 1:
            for link in links:
                draft.tie(stand_ins[-1], link)
    return draft.finish(stand_ins, has_master=True)


def distribute(decomposition: Decomposition, neighbours: Neighbours | None = None) -> Relaxation:
    """Return the distributed ALC, in which each variable's copies are tied along a tree.

    A tree makes the constraints (8) linearly independent. Without `neighbours` it is a star about
    the block that computes the variable, or else the first that has it. With them, a block that
    lies between two holders gets a copy to pass on, as a parent does in target cascading.
    """
    draft = _Draft(decomposition)
    graph = None if neighbours is None else _graph(decomposition, neighbours)
    stand_ins = []
    for variable, links in enumerate(draft.holders):
        if not links:
            stand_ins.append(draft.add(variable, draft.block_near(variable)))
            continue
        root = max(links, key=lambda link: decomposition.computed[link])
        stand_ins.append(root)
        entries = {draft.owners[link]: link for link in links}
        if graph is None:
            edges = [(draft.owners[root], block) for block in entries if entries[block] != root]
        else:
            edges = _tree(decomposition, graph, variable, draft.owners[root], set(entries))
        for near, far in edges:
            for block in (near, far):
                if block not in entries:
                    entries[block] = draft.add(variable, block)
            draft.tie(entries[near], entries[far])
    return draft.finish(stand_ins, has_master=False)


def _graph(decomposition: Decomposition, neighbours: Neighbours) -> nx.Graph:
    indices = {block.name: index for index, block in enumerate(decomposition.blocks)}
    graph = nx.empty_graph(len(indices))
    for name, others in neighbours.items():
        if unknown := [one for one in (name, *others) if one not in indices]:
            raise ValueError(
                f"Option 'neighbours' names '{unknown[0]}', which is not a subproblem. "
                f"The subproblems are {list(indices)}."
            )
        graph.add_edges_from((indices[name], indices[other]) for other in others)
    return graph


def _tree(
    decomposition: Decomposition, graph: nx.Graph, variable: int, root: int, holders: set[int]
) -> list[tuple[int, int]]:
    """Return edges that join the holders of a variable, through as few other blocks as need be."""
    paths = nx.single_source_dijkstra_path(
        graph, root, weight=lambda _near, far, _edge: 1 if far in holders else len(graph)
    )
    if apart := sorted(holders - set(paths)):
        first, second = (decomposition.blocks[index].name for index in (root, apart[0]))
        raise ValueError(
            f"Option 'neighbours' does not connect '{first}' with '{second}', which both have "
            f"'{decomposition.master.variable_names[variable]}'. Make them neighbours, directly or "
            "through other subproblems."
        )
    steps = (edge for block in sorted(holders) for edge in nx.utils.pairwise(paths[block]))
    return list(dict.fromkeys(steps))


class _Draft:
    """A relaxation in the making. A constraint is its factors by entry of u."""

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition, self._master = decomposition, decomposition.master
        blocks = decomposition.blocks
        self.owners = [index for index, block in enumerate(blocks) for _ in block.links]
        self._variables = decomposition.links.tolist()
        self._bounds = [(-np.inf, np.inf)] * len(self.owners)
        self._constraints: list[dict[int, float]] = []
        self._limits: list[tuple[float, float]] = []
        self.holders: list[list[int]] = [[] for _ in self._master.start]
        """The links of each master variable."""
        for link, variable in enumerate(self._variables):
            self.holders[variable].append(link)

    def add(self, variable: int, owner: int, bounds: tuple[float, float] | None = None) -> int:
        """Add an extra variable, and return its place in u."""
        self.owners.append(owner)
        self._variables.append(variable)
        self._bounds.append(bounds or (self._master.lower[variable], self._master.upper[variable]))
        return len(self.owners) - 1

    def tie(self, first: int, second: int) -> None:
        """Add a consistency constraint."""
        self._constraints.append({first: 1.0, second: -1.0})
        self._limits.append((0.0, 0.0))

    def block_near(self, variable: int) -> int:
        """Return a block that is in a linking constraint with a variable that no block has."""
        matrix = self._master.matrix
        partners = matrix[matrix[:, [variable]].nonzero()[0]].indices
        return next((self.owners[self.holders[k][0]] for k in partners if self.holders[k]), 0)

    def finish(self, stand_ins: Sequence[int], has_master: bool) -> Relaxation:
        """Write the linking functions in the entries that stand in for the master's variables."""
        self._add_linking_constraints(stand_ins)
        colours = self._colours()
        offset = np.zeros(len(self._limits))
        for row, (lower, upper) in enumerate(self._limits):
            factors = self._constraints[row]
            if lower == upper:
                offset[row] = lower
                continue
            # The slack is the inequality's own value, within its limits. It goes to whoever comes
            # last in a sweep, so that an inactive constraint is left with no multiplier at all.
            owners = [self.owners[entry] for entry in factors]
            last = MASTER if has_master else max(owners, key=colours.__getitem__, default=0)
            factors[self.add(-1, last, (lower, upper))] = -1.0
        matrix = sparse.dok_array((len(offset), len(self.owners)))
        for row, factors in enumerate(self._constraints):
            for entry, factor in factors.items():
                matrix[row, entry] = factor
        cost = np.zeros(len(self.owners))
        cost[list(stand_ins)] = self._master.cost
        floors, ceilings = np.array(self._bounds, float).reshape(-1, 2).T
        stages: list[list[int]] = [[] for _ in set(colours)]
        for block, colour in enumerate(colours):
            stages[colour].append(block)
        whose, variables = np.array(self.owners, np.intp), np.array(self._variables, np.intp)
        return Relaxation(matrix.tocsr(), offset, cost, whose, variables, floors, ceilings, stages)

    def _add_linking_constraints(self, stand_ins: Sequence[int]) -> None:
        """Add the master's rows, and those of its bounds that nothing else keeps."""
        master = self._master
        rows = master.matrix.tolil()
        for variables, factors, lower, upper in zip(
            rows.rows, rows.data, master.row_lower, master.row_upper, strict=True
        ):
            pairs = zip(variables, factors, strict=True)
            if row := {stand_ins[variable]: factor for variable, factor in pairs if factor}:
                self._constraints.append(row)
                self._limits.append((lower, upper))
        lower, upper = copy_bounds(self._decomposition)
        for variable in np.flatnonzero((master.lower > lower) | (master.upper < upper)).tolist():
            if stand_ins[variable] < len(self._decomposition.links):
                self._constraints.append({stand_ins[variable]: 1.0})
                self._limits.append((master.lower[variable], master.upper[variable]))

    def _colours(self) -> list[int]:
        """Give each block the first colour that no constraint of it has yet."""
        taken: list[list[set[int]]] = [[] for _ in self._decomposition.blocks]
        for factors in self._constraints:
            used: set[int] = set()
            for block in {self.owners[entry] for entry in factors} - {MASTER}:
                taken[block].append(used)
        colours = []
        for constraints in taken:
            others: set[int] = set().union(*constraints)
            colours.append(min(set(range(len(others) + 1)) - others))
            for used in constraints:
                used.add(colours[-1])
        return colours
