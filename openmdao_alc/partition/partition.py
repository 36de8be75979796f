"""The result of the search: which components make up each subproblem, and why."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from .graph import ModelGraph


class Role(Enum):
    """What has become of a system."""

    SUBPROBLEM = "subproblem"
    PART = "part"
    EXPANDER = "repeated"
    LINKING = "linking function"
    CONSTANT = "constant"
    UNUSED = "left out"


class Decision(NamedTuple):
    """What has become of one system, and why."""

    system: str
    role: Role
    subproblems: tuple[str, ...]
    reason: str


class Subproblem(NamedTuple):
    """The components that one subproblem runs."""

    name: str
    members: Sequence[int]


@dataclass(frozen=True)
class Partition:
    """Every live component is in a subproblem or is linking. Only expanders are in several."""

    graph: ModelGraph
    subproblems: Sequence[Subproblem]
    home: Mapping[int, int]
    """The subproblem that gives each component's outputs to the others."""
    linking: Sequence[int]
    decisions: Sequence[Decision]
    note: str = ""
    """Why the model was not split, if it was not."""

    @cached_property
    def needs(self) -> list[set[int]]:
        """For each subproblem, the entries of design variables and couplings that it reads."""
        return [self.graph.needs(subproblem.members) for subproblem in self.subproblems]

    @cached_property
    def linked(self) -> list[set[int]]:
        """For each subproblem, the entries that it exchanges, with linking functions too."""
        readers = defaultdict(list)
        for at, needs in enumerate(self.needs):
            for entry in needs:
                readers[entry].append(at)
        for entry in self.graph.needs(self.linking) - self.graph.design:
            readers.setdefault(entry, [])

        linked: list[set[int]] = [set() for _ in self.subproblems]
        for entry, users in readers.items():
            source = self.graph.producer[entry]
            if source >= 0 or len(users) > 1:
                for at in users if source < 0 else (*users, self.home[source]):
                    linked[at].add(entry)
        return linked
