"""Changes to a partition, for reasons that only running the model shows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from networkx.utils import UnionFind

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


def as_linking(partition: Partition, gone: int, reason: str) -> Partition:
    """Return the partition in which a subproblem that repeats nothing is a linking function."""
    name, members = partition.subproblems[gone]
    return replace(
        partition,
        subproblems=[other for other in partition.subproblems if other.name != name],
        home={number: at - (at > gone) for number, at in partition.home.items() if at != gone},
        linking=sorted([*partition.linking, *members]),
        decisions=[
            Decision(d.system, Role.LINKING, (), reason) if name in d.subproblems else d
            for d in partition.decisions
        ],
    )
