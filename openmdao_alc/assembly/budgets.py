"""Find the budgets whose total feeds back, as take-off mass does.

By its connections, the system that adds up such a total is a subproblem. As a linking function
it has a price and shares, and the total becomes a master variable that the others copy.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence

from networkx.utils import UnionFind

from ..adapter.graph import Model
from ..evaluation.program import Sum
from ..partition.changes import as_linking
from ..partition.graph import ModelGraph, ancestors
from ..partition.partition import Partition
from .affine import affine_sums, looks_affine
from .probes import Bounds, are_formulas


def lift_budgets(
    model: Model,
    bounds: Bounds,
    partition: Partition,
    kept: Container[str],
    general: frozenset[str],
) -> tuple[Partition, dict[int, Sum]]:
    """Return the partition with the systems that add up a budget as linking ones, and the totals.

    The subproblems in `kept` stay, as do those that hold a component in `general`.
    """
    graph, totals, terms = model.graph, dict[int, Sum](), set[int]()
    limited = {entry for goal in model.constraints for entry in goal.entries.tolist()}
    hosts = Counter(number for one in partition.subproblems for number in one.members)
    readers, systems = defaultdict(set), defaultdict(list)
    for at, needs in enumerate(partition.needs):
        for entry in needs:
            readers[entry].add(at)
    for decision in partition.decisions:
        for name in decision.subproblems:
            systems[name].append(decision.system)

    def owners(entries: Iterable[int], adder: int, others_read: set[int]) -> set[int]:
        """Return the subproblems that compute `entries`, or that alone would design them."""
        found = {partition.home[number] for number in graph.producers(entries)}
        for entry in graph.design.intersection(entries):
            users = readers[entry] - (set() if entry in others_read else {adder})
            found |= users if len(users) == 1 else set()
        return found

    lifted = []
    for at, (name, members) in enumerate(partition.subproblems):
        fed = readers.keys() & _outputs(graph, members)
        if name in kept or not fed or any(hosts[number] > 1 for number in members):
            continue
        if graph.integers(members):
            continue
        adders = _connected(graph, members, systems[name], graph.producers(fed))
        needs, others_read = graph.needs(adders), graph.needs(set(members) - set(adders))
        budgets = limited & _outputs(graph, adders)
        if not budgets or len(owners(needs, at, others_read)) < 2:
            continue
        if any(graph.components[n].path in general or graph.components[n].ties for n in members):
            continue
        if not (needs.isdisjoint(totals) and terms.isdisjoint(fed)):
            continue  # a total of totals, which may feed back into itself
        if any(readers[entry] == {at} for entry in (needs & graph.design) - others_read) and not (
            are_formulas(model, adders) and looks_affine(model, bounds, adders)
        ):
            continue  # a discipline, with design variables of its own
        sums = affine_sums(model, bounds, adders, sorted(fed | budgets))
        shared = (owners(sums[entry].terms, at, others_read) for entry in budgets & sums.keys())
        if fed <= sums.keys() and any(len(users) > 1 for users in shared):
            totals |= {entry: sums[entry] for entry in fed}
            terms |= needs
            lifted.append((at, adders))
    for at, adders in reversed(lifted):
        reason = "adds up a budget, whose total is linked as a sum"
        partition = as_linking(partition, at, adders, reason)
    return partition, totals


def _outputs(graph: ModelGraph, members: Iterable[int]) -> set[int]:
    return {entry for number in members for entry in graph.components[number].outputs}


def _connected(
    graph: ModelGraph, members: Sequence[int], systems: Sequence[str], starts: set[int]
) -> list[int]:
    """Return the `members` that share one of `systems` with `starts`, or are connected to them."""
    inside, whole = set(members), set(systems)
    together = UnionFind(members)
    for number in members:
        path = graph.components[number].path
        system = next((p for p in (path, *ancestors(path)) if p in whole), path)
        together.union(number, system, *inside.intersection(graph.upstream[number]))
    roots = {together[number] for number in starts}
    return [number for number in members if together[number] in roots]
