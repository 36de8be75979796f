"""Share the objective and the constraints out among the blocks and the master: problem (4)."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..partition.partition import Partition
from .adapter.goals import Goal
from .adapter.graph import Model
from .affine import affine_sums, inputs_that_matter
from .program import Sum

SATISFIED = 1e-7
"""The relative violation that is forgiven in a constraint which no design variable reaches."""


class Row(NamedTuple):
    """One entry of a constraint, as a sum of entries that blocks know."""

    goal: Goal
    position: int
    sum: Sum


@dataclass
class Share:
    """What falls to one block."""

    name: str
    members: list[int]
    variables: set[int]
    """The entries of design variables and couplings that it reads."""
    in_master: bool = False
    objective: dict[int, float] = field(default_factory=dict)
    constraints: list[Row] = field(default_factory=list)
    supports: list[tuple[int, Sum]] = field(default_factory=list)
    """Its terms of each linking constraint, by the constraint's position."""


class Formulation:
    """Who computes what, still in terms of the model's entries."""

    def __init__(self, model: Model, partition: Partition, general: frozenset[str]) -> None:
        self.model, self.graph = model, model.graph
        self.shares = [
            Share(subproblem.name, list(subproblem.members), set(needs))
            for subproblem, needs in zip(partition.subproblems, partition.needs, strict=True)
        ]
        self._home = dict(partition.home)
        self.affine: dict[int, Sum] = {}
        """The responses that linking components compute as affine functions."""
        self.nonlinear: set[int] = set()
        if partition.linking:
            self._read_linking_functions(set(partition.linking), general)
        if len(self.shares) == 1:
            self.shares[0].variables |= self.graph.design & self.graph.responses

        self.readers: dict[int, list[int]] = defaultdict(list)
        """The blocks that have each entry among their variables."""
        for at, share in enumerate(self.shares):
            for entry in share.variables:
                self.readers[entry].append(at)
        self.rows: list[Row] = []
        """The linking constraints, with only the terms that are master variables themselves."""
        self.constant: list[Row] = []
        """The constraints that no design variable reaches."""
        self.sign = -1.0 if model.objective.negated else 1.0
        self.objective = self._share_objective()
        """What is left of the objective for the master."""
        for goal in model.constraints:
            for position in np.flatnonzero(np.isfinite(goal.lower) | np.isfinite(goal.upper)):
                total = self._as_sum(int(goal.entries[position]))
                self._share_constraint(Row(goal, int(position), total))

    def owner(self, entry: int) -> int | None:
        """Return the block that computes an entry or alone designs it, or None for the master."""
        producer = self.graph.producer[entry]
        if producer >= 0:
            return self._home[producer]
        readers = self.readers.get(entry, ())
        return readers[0] if len(readers) == 1 else None

    def _read_linking_functions(self, linking: set[int], general: frozenset[str]) -> None:
        """Find the affine responses, and make a block of the others: equations (12) to (14)."""
        graph, model = self.graph, self.model
        results = sorted(entry for entry in graph.responses if graph.producer[entry] in linking)
        for number, some in groupby(results, graph.producer.__getitem__):
            if graph.components[number].path not in general:
                members = sorted(graph.feeding([number], linking))
                self.affine |= affine_sums(model, members, list(some))

        self.nonlinear = set(results) - self.affine.keys()
        if self.nonlinear:
            members = sorted(graph.feeding(graph.producers(self.nonlinear), linking))
            inputs = inputs_that_matter(model, members, sorted(self.nonlinear))
            name, taken = "master", {share.name for share in self.shares}
            while name in taken:
                name += "_"
            self._home |= dict.fromkeys(members, len(self.shares))
            self.shares.append(Share(name, members, inputs or graph.needs(members), in_master=True))

    def _as_sum(self, entry: int) -> Sum:
        if entry in self.affine:
            return self.affine[entry]
        if self.graph.varies(entry):
            return Sum({entry: 1.0})
        return Sum({}, float(self.model.outputs[entry]))

    def _by_owner(self, total: Sum) -> dict[int | None, dict[int, float]]:
        terms: dict[int | None, dict[int, float]] = defaultdict(dict)
        for entry, weight in total.terms.items():
            terms[self.owner(entry)][entry] = weight
        return terms

    def _share_objective(self) -> Sum:
        total = self._as_sum(int(self.model.objective.entries[0]))
        terms = self._by_owner(Sum({e: self.sign * w for e, w in total.terms.items()}))
        for owner, own in terms.items():
            if owner is not None:
                self.shares[owner].objective = own
        return Sum(terms[None], self.sign * total.constant)

    def _share_constraint(self, row: Row) -> None:
        terms = self._by_owner(row.sum)
        direct = terms.pop(None, {})
        owners = [owner for owner in terms if owner is not None]
        if len(owners) == 1 and self.shares[owners[0]].variables.issuperset(direct):
            self.shares[owners[0]].constraints.append(row)
            return
        if not row.sum.terms:
            self.constant.append(row)
            value, slack = row.sum.constant, SATISFIED * max(1.0, abs(row.sum.constant))
            if (
                row.goal.lower[row.position] - slack
                <= value
                <= row.goal.upper[row.position] + slack
            ):
                return
        for owner in owners:
            self.shares[owner].supports.append((len(self.rows), Sum(terms[owner])))
        self.rows.append(row._replace(sum=Sum(direct, row.sum.constant)))
