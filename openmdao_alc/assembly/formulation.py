"""Share the objective and the constraints out among the blocks and the master: problem (4)."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..adapter.goals import Goal
from ..adapter.graph import Model
from ..evaluation.program import Sum
from ..partition.partition import Partition
from .affine import affine_sums, common_knowers
from .probes import Bounds
from .sums import inner_sums, split_off_sums

SATISFIED = 1e-6
"""The violation, for its `limit_sizes`, that is put down to round-off in a constant constraint."""


class Row(NamedTuple):
    """One entry of a constraint, as a sum of entries that blocks know."""

    goal: Goal
    position: int
    sum: Sum

    def is_nearly_met(self, value: float) -> bool:
        """Tell whether `value` breaks the bounds by round-off at most."""
        goal, at = self.goal, self.position
        slack = SATISFIED * goal.limit_sizes[at]
        return bool(goal.lower[at] - slack <= value <= goal.upper[at] + slack)


class Definition(NamedTuple):
    """The row that makes a master variable equal a sum: its supports plus `rest` are zero."""

    entry: int
    rest: Sum
    """The terms that are master variables themselves, the variable among them."""
    supports_of: int
    """The row whose support variables it adds: itself, or a constraint on the same sum."""


@dataclass
class Share:
    """What falls to one block."""

    name: str
    members: list[int]
    variables: set[int]
    """The entries of design variables and couplings that it reads."""
    in_master: bool = False
    integers: set[int] = field(default_factory=set)
    """The entries of the integer design variables that it reads."""
    objective: dict[int, float] = field(default_factory=dict)
    constraints: list[Row] = field(default_factory=list)
    supports: list[tuple[int, Sum]] = field(default_factory=list)
    """Its terms of each linking constraint or sum, by the position of the master's row."""


class Formulation:
    """Who computes what, still in terms of the model's entries."""

    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        partition: Partition,
        general: frozenset[str],
        totals: dict[int, Sum],
    ) -> None:
        """`totals` are the outputs of linking components that subproblems read."""
        self.model, self.graph, self._bounds = model, model.graph, bounds
        self.shares = [
            Share(subproblem.name, list(subproblem.members), set(needs))
            for subproblem, needs in zip(partition.subproblems, partition.needs, strict=True)
        ]
        for share in self.shares:
            share.integers = self.graph.integers(share.members)
        unread = self.graph.responses.difference(*(share.integers for share in self.shares))
        self.shares[0].integers |= model.integers.places.keys() & unread
        self._home = dict(partition.home)
        self.affine = dict(totals)
        """The responses and sums that linking components compute as affine functions."""
        self.sums = dict(totals)
        """The sums that subproblems or nonlinear functions read, in place of their terms."""
        self.inner: dict[int, Sum] = {}
        """Those of them that are no output. They are numbered on from the model's entries."""
        self.nonlinear: set[int] = set()
        """The responses that the master's block computes."""
        self._local: dict[int, int] = {}
        """The subproblem that computes each of the other responses of linking components."""
        self.linking = set(partition.linking)
        if self.linking:
            self._read_linking_functions(self.linking, general)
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
        self.forgiven: set[tuple[str, int]] = set()
        """The name and position of each constant that is taken to meet its bounds."""
        self.sign = -1.0 if model.objective.negated else 1.0
        self.objective = self._share_objective()
        """What is left of the objective for the master."""
        for goal in model.constraints:
            for position in np.flatnonzero(np.isfinite(goal.lower) | np.isfinite(goal.upper)):
                total = self._as_sum(int(goal.entries[position]))
                self._share_constraint(Row(goal, int(position), total))
        self.definitions: list[Definition] = []
        """The master's rows that follow the linking constraints."""
        self._define_sums()

    def owner(self, entry: int) -> int | None:
        """Return the block that computes an entry or alone designs it, or None for the master."""
        if entry in self.sums or entry in self._local:
            return self._local.get(entry)
        if entry in self.model.integers.places:
            return next(at for at, share in enumerate(self.shares) if entry in share.integers)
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
                self.affine |= affine_sums(model, self._bounds, members, list(some))

        self.nonlinear = set(results) - self.affine.keys()
        if self.nonlinear:
            self._hand_to_subproblems(linking)
        if self.nonlinear:
            self._add_master_block(linking, general)

    def _hand_to_subproblems(self, linking: set[int]) -> None:
        """Let a subproblem that knows all that a response depends on run its components."""
        graph = self.graph
        members = sorted(graph.feeding(graph.producers(self.nonlinear), linking))
        knowers = {
            entry: set() if entry in graph.design else {self._home[graph.producer[entry]]}
            for entry in graph.needs(members)
        }
        for at, share in enumerate(self.shares):
            for entry in share.variables & knowers.keys():
                knowers[entry].add(at)
        known = common_knowers(self.model, members, knowers)
        self._local = {entry: min(known[entry]) for entry in self.nonlinear if known.get(entry)}
        adders = graph.producers(self.sums)  # which would overwrite a subproblem's copies
        for entry in list(self._local) if adders else ():
            if not adders.isdisjoint(graph.feeding([graph.producer[entry]], linking)):
                del self._local[entry]
        self.nonlinear -= self._local.keys()
        for at, number in {(at, graph.producer[entry]) for entry, at in self._local.items()}:
            share = self.shares[at]
            share.members = sorted(graph.feeding([number], linking).union(share.members))

    def _add_master_block(self, linking: set[int], general: frozenset[str]) -> None:
        model, results = self.model, sorted(self.nonlinear)
        members, inputs, sums = split_off_sums(model, self._bounds, linking, results, general)
        self.affine |= sums
        self.sums |= sums
        if general.isdisjoint(self.graph.components[number].path for number in members):
            terms = sorted(inputs - self.sums.keys())
            found = inner_sums(model, self._bounds, members, terms, results)
            self.inner = dict(enumerate(found, model.outputs.size))
            self.sums |= self.inner
            inputs = inputs.difference(*(total.terms for total in found)) | self.inner.keys()

        name, taken = "master", {share.name for share in self.shares}
        while name in taken:
            name += "_"
        self._home |= dict.fromkeys(members, len(self.shares))
        self.shares.append(Share(name, members, inputs, in_master=True))

    def _define_sums(self) -> None:
        constrained = {int(row.goal.entries[row.position]): at for at, row in enumerate(self.rows)}
        for number, (entry, total) in enumerate(sorted(self.sums.items()), len(self.rows)):
            terms = self._by_owner(total)
            rest = Sum(terms.pop(None, {}) | {entry: -1.0}, total.constant)
            self.definitions.append(Definition(entry, rest, constrained.get(entry, number)))
            for owner, own in terms.items():
                if owner is not None and entry not in constrained:
                    self.shares[owner].supports.append((number, Sum(own)))

    def _as_sum(self, entry: int) -> Sum:
        if entry in self.affine:
            return self.affine[entry]
        if self.graph.varies(entry) or entry in self.model.integers.places:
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
            if row.is_nearly_met(row.sum.constant):
                self.forgiven.add((row.goal.name, row.position))
                return
        for owner in owners:
            self.shares[owner].supports.append((len(self.rows), Sum(terms[owner])))
        self.rows.append(row._replace(sum=Sum(direct, row.sum.constant)))
