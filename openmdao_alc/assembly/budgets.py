"""Find the budgets whose total feeds back, as take-off mass does.

By its connections, the system that adds up such a total is a subproblem. As a linking function
it has a price and shares, and the total becomes a master variable that the others copy.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container

from ..adapter.graph import Model
from ..evaluation.program import Sum
from ..partition.changes import as_linking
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
    """Return the partition without the subproblems that only add up a budget, and their totals.

    The subproblems in `kept` stay, as do those that hold a component in `general`.
    """
    graph, totals = model.graph, dict[int, Sum]()
    limited = {entry for goal in model.constraints for entry in goal.entries.tolist()}
    hosts = Counter(number for one in partition.subproblems for number in one.members)
    readers = Counter(entry for needs in partition.needs for entry in needs)

    def sources(entries: set[int]) -> set[int]:
        return {partition.home[number] for number in graph.producers(entries)}

    lifted, terms = [], set[int]()
    for at, (name, members) in enumerate(partition.subproblems):
        needs, components = partition.needs[at], [graph.components[n] for n in members]
        if name in kept or len(sources(needs)) < 2 or any(hosts[n] > 1 for n in members):
            continue
        outputs = [entry for component in components for entry in component.outputs]
        fed, budgets = readers.keys() & outputs, limited.intersection(outputs)
        if not (fed and budgets) or any(c.path in general or c.ties for c in components):
            continue
        if not (needs.isdisjoint(totals) and terms.isdisjoint(fed)):
            continue  # a total of totals, which may feed back into itself
        is_designed = any(readers[entry] == 1 for entry in needs & graph.design)
        if is_designed and not (
            are_formulas(model, members) and looks_affine(model, bounds, members)
        ):
            continue
        sums = affine_sums(model, bounds, members, sorted(fed | budgets))
        shared = (len(sources(set(sums[entry].terms))) > 1 for entry in budgets & sums.keys())
        if fed <= sums.keys() and any(shared):
            totals |= {entry: sums[entry] for entry in fed}
            terms |= needs
            lifted.append(at)
    for at in reversed(lifted):
        partition = as_linking(partition, at, "adds up a budget, whose total is linked as a sum")
    return partition, totals
