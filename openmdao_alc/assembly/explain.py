"""Describe a decomposition: as a table for the user, and as plain data for files."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from ..coordination.data.structure import Decomposition
from ..partition.partition import Partition, Role
from ..partition.table import Function, Link, PartitionTable, Summary
from .formulation import Formulation
from .layout import Layout


def tabulate(partition: Partition, formulation: Formulation, layout: Layout) -> PartitionTable:
    """Return the table of what went where."""
    systems = defaultdict(list)
    for decision in partition.decisions:
        for name in decision.subproblems:
            systems[name].append((decision.role is not Role.SUBPROBLEM, decision.system))
    summaries = []
    for block in layout.blocks[: len(partition.subproblems)]:
        own = sum(label.kind == "design" for label in block.variables)
        paths = [path for _, path in sorted(systems[block.name], key=lambda item: item[0])]
        counts = own, len(block.variables) - own, len(block.constraints), len(block.links)
        summaries.append(Summary(block.name, paths, *counts))
    return PartitionTable(
        summaries, partition.decisions, _links(layout), _functions(formulation), partition.note
    )


def _links(layout: Layout) -> list[Link]:
    positions = defaultdict(set)
    users: dict[tuple[str, str, str | None], dict[str, None]] = defaultdict(dict)
    for block in layout.blocks:
        for label in block.links:
            source = label.block if label.kind == "coupling" else None
            key = label.name, str(label.kind), source
            positions[key].add(label.position)
            if block.name != source:
                users[key][block.name] = None
    return [
        Link(name, kind, len(positions[name, kind, source]), source, list(blocks))
        for (name, kind, source), blocks in users.items()
    ]


def _functions(formulation: Formulation) -> list[Function]:
    model, shares = formulation.model, formulation.shares
    linking = {(row.goal.name, row.position) for row in formulation.rows}
    constant = {(row.goal.name, row.position) for row in formulation.constant}
    gathered = shares[-1].variables if shares[-1].in_master else set()
    gathered = gathered.union(*(total.terms for total in formulation.sums.values()))

    functions = []
    for goal in (model.objective, *model.constraints):
        sizes: dict[str, int] = defaultdict(int)
        terms = defaultdict(set, nonlinear=gathered)
        for position, entry in enumerate(goal.entries.tolist()):
            key = goal.name, position
            if entry in formulation.nonlinear:
                sizes["nonlinear"] += 1
            elif key in constant:
                sizes["constant"] += 1
            elif key in linking or (goal is model.objective and entry in formulation.affine):
                sizes["affine"] += 1
                if entry in formulation.affine:
                    terms["affine"].update(formulation.affine[entry].terms)
        for kind, size in sizes.items():
            owners = {formulation.owner(entry) for entry in terms[kind]}
            names = [shares[at].name for at in sorted(o for o in owners if o is not None)]
            functions.append(Function(goal.name, kind, size, names))
    return functions


def describe(table: PartitionTable, layout: Layout, decomposition: Decomposition) -> dict[str, Any]:
    """Return the table and the layout in JSON's types. Bounds and starts have no part in it."""
    return {
        "subproblems": [
            {
                "name": block.name,
                "in_master": block.in_master,
                "systems": list(labels.systems),
                "variables": [label._asdict() for label in labels.variables],
                "constraints": [label._asdict() for label in labels.constraints],
                "links": block.links.tolist(),
            }
            for block, labels in zip(decomposition.blocks, layout.blocks, strict=True)
        ],
        "variables": [label._asdict() for label in layout.variables],
        "rows": [label._asdict() for label in layout.rows],
        "objective": layout.objective._asdict(),
        "sign": layout.sign,
        "decisions": [
            d._asdict() | {"role": d.role.value, "subproblems": list(d.subproblems)}
            for d in table.decisions
        ],
        "links": [link._asdict() for link in table.links],
        "functions": [function._asdict() for function in table.functions],
        "table": table.table(),
    }
