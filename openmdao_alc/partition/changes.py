"""Changes to a partition, for reasons that only running the model shows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from networkx.utils import UnionFind

from .graph import ancestors
from .partition import Decision, Partition, Role, Subproblem


def joined(
    partition: Partition, pairs: Iterable[tuple[int, int]], reasons: Mapping[int, str]
) -> Partition:
    """Return the partition in which each pair of subproblems is one, named after the earlier.

    `reasons` say of some of them why they were joined.
    """
    old, sets = partition.subproblems, UnionFind(range(len(partition.subproblems)))
    for pair in pairs:
        sets.union(*pair)
    groups = sorted(map(sorted, sets.to_sets()))
    position = {at: new for new, group in enumerate(groups) for at in group}
    subproblems = [
        Subproblem(old[group[0]].name, sorted({n for at in group for n in old[at].members}))
        for group in groups
    ]
    number_of = {subproblem.name: at for at, subproblem in enumerate(old)}

    def decide(decision: Decision) -> Decision:
        was = [number_of[name] for name in decision.subproblems]
        names = tuple(dict.fromkeys(subproblems[position[at]].name for at in was))
        if decision.role is Role.SUBPROBLEM and was[0] in reasons:
            return Decision(decision.system, Role.PART, names, reasons[was[0]])
        return decision._replace(subproblems=names)

    home = {number: position[at] for number, at in partition.home.items()}
    decisions = [decide(decision) for decision in partition.decisions]
    return replace(partition, subproblems=subproblems, home=home, decisions=decisions)


def as_linking(partition: Partition, at: int, numbers: Sequence[int], reason: str) -> Partition:
    """Return the partition in which whole systems of a subproblem are linking functions.

    What is left of the subproblem is named after its first system.
    """
    (name, members), components = partition.subproblems[at], partition.graph.components
    paths = {p for n in numbers for p in (components[n].path, *ancestors(components[n].path))}
    rest = sorted(set(members) - set(numbers))
    left = [
        d.system for d in partition.decisions if name in d.subproblems and d.system not in paths
    ]
    kept = [Subproblem(left[0] if name in paths else name, rest)] if rest else []

    def decide(decision: Decision) -> Decision:
        if name not in decision.subproblems:
            return decision
        if decision.system in paths:
            return Decision(decision.system, Role.LINKING, (), reason)
        if decision.system == kept[0].name != name:
            why = "computes terms of its own from a budget's design variables"
            return Decision(decision.system, Role.SUBPROBLEM, (kept[0].name,), why)
        return decision._replace(subproblems=(kept[0].name,))

    home = {n: own - (own > at and not rest) for n, own in partition.home.items()}
    return replace(
        partition,
        subproblems=[*partition.subproblems[:at], *kept, *partition.subproblems[at + 1 :]],
        home={number: home[number] for number in home.keys() - set(numbers)},
        linking=sorted([*partition.linking, *numbers]),
        decisions=[decide(decision) for decision in partition.decisions],
    )
