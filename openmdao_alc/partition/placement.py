"""Give each node of one cut its role: subproblem, part of one, expander or linking function."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from .cut import Cut
from .expanders import find_expanders, find_relays, needs_through
from .graph import reach
from .partition import Decision, Partition, Role, Subproblem

IsAffine = Callable[[Sequence[int]], bool]
"""Tells whether some components, taken together, are an affine function of their inputs."""


@dataclass
class _Draft:
    """A subproblem in the making."""

    name: str
    members: set[int] = field(default_factory=set)
    reads: set[int] = field(default_factory=set)


def place(cut: Cut, is_affine: IsAffine, eager: bool = False, inner: bool = False) -> Partition:
    """Return the partition at one cut.

    With `eager`, components that read the same design variables side by side are kept apart.
    An `inner` cut goes through groups that the user did not ask to have split.
    """
    return _Placement(cut, is_affine, eager).partition(inner)


class _Placement:
    def __init__(self, cut: Cut, is_affine: IsAffine, eager: bool) -> None:
        self.cut, self.nodes, self.graph = cut, cut.nodes, cut.graph
        self.is_affine, self.eager = is_affine, eager
        self.drafts: dict[int, _Draft] = {}  # by the node that founded each
        self.home: dict[int, int] = {}  # the draft of each component
        self.readers: dict[int, list[int]] = defaultdict(list)  # the drafts that read each entry
        self.placed: dict[int, tuple[Role, str]] = {}  # by node
        self.expanders: dict[int, set[int]] = {}  # the needs of each
        self.relays: set[int] = set()  # those of them that are repeated only for being affine
        self.moved: list[int] = []  # components taken out of linking groups

    def partition(self, inner: bool) -> Partition:
        anchors = self._anchors()
        expanders = find_expanders(self.cut, anchors, self.eager)
        if inner:
            self.relays = find_relays(self.cut, self.is_affine) - expanders
            expanders |= self.relays
        for at in self.cut.order:
            if at in expanders:
                self.expanders[at] = self._needs(at)
        for at, reason in anchors.items():
            if at not in expanders:
                self._found(at, reason)

        feed_anchors = reach(self.drafts, lambda at: self.nodes[at].sources)
        for at in self._turns(feed_anchors):
            self._place(at, at in feed_anchors)
        if not self.eager:
            self._absorb([at for at in self.drafts if at not in anchors])
        self._place_gatherers_that_feed()
        self._thin_linking_groups()
        return self._result(self._host_expanders())

    def _anchors(self) -> dict[int, str]:
        """Return the nodes that are subproblems whatever the others are, with the reasons."""
        anchors = {}
        for at, node in enumerate(self.nodes):
            if node.listed:
                anchors[at] = "named in the partition option"
            elif not self.graph.apart.isdisjoint(node.paths) and not self.cut.by_user:
                anchors[at] = "has MPI ranks of its own"
            elif node.in_loop:
                anchors[at] = "is in a coupling loop"
            elif node.own and not (len(node.sources) > 1 and self.is_affine(node.members)):
                anchors[at] = "has design variables of its own"
        return anchors

    def _turns(self, feed_anchors: set[int]) -> list[int]:
        """Return the other nodes, so that disciplines come before what merely gathers."""

        def turn(at: int) -> tuple[int, int]:
            needs = self._needs(at)
            if not self.nodes[at].consumers:
                return 3, len(needs)
            if needs <= self.graph.design:
                return int(at not in feed_anchors), len(needs)
            return 2, 0

        done = self.drafts.keys() | self.expanders.keys()
        return sorted((at for at in self.cut.order if at not in done), key=turn)

    def _place(self, at: int, feeds_anchor: bool) -> None:
        """Place a node, unless it gathers several subproblems."""
        node, needs = self.nodes[at], self._needs(at)
        design = needs & self.graph.design
        if any(entry not in self.readers for entry in design):
            may_link = not node.consumers or len(node.sources) > 1
            if not (may_link and self.is_affine(node.members)):
                self._found(at, "reads design variables that no earlier subproblem reads")
            return

        knowers = list(islice(self._knowers(needs), 2))
        if design == needs and node.consumers and not self.cut.by_user:
            apart = self.eager or len(node.members) > 1 or len(knowers) > 1
            if not feeds_anchor and (apart if knowers else not self.is_affine(node.members)):
                self._found(at, "computes terms of its own from shared design variables")
                return
            if len(knowers) > 1:
                return
        if knowers:
            self._join(at, knowers[0], "needs only what that subproblem knows")

    def _knowers(self, needs: set[int]) -> Iterator[int]:
        """Yield the drafts that compute or read all of `needs`, producers first."""
        if not needs:
            return
        producer, home = self.graph.producer, self.home
        rarest = min(needs, key=lambda entry: (len(self.readers.get(entry, ())), entry))
        candidates = [home[producer[rarest]]] if producer[rarest] in home else []
        for draft in (*candidates, *self.readers.get(rarest, ())):
            if draft in self.drafts:
                reads = self.drafts[draft].reads
                if all(e in reads or home.get(producer[e]) == draft for e in needs):
                    yield draft

    def _absorb(self, founders: list[int]) -> None:
        """Dissolve a lone component's subproblem if just one later one knows all that it needs."""
        for at in founders:
            draft = self.drafts[at]
            others = list(islice((d for d in self._knowers(draft.reads) if d != at), 2))
            if len(others) == 1 and len(self.nodes[at].members) == 1:
                self._add(others[0], sorted(draft.members), set())
                self.placed[at] = Role.PART, "needs only what that subproblem knows"
                del self.drafts[at]

    def _place_gatherers_that_feed(self) -> None:
        """Place the nodes that stand between subproblems, and so cannot be linking functions."""
        placed = self.placed
        for at in reversed(self.cut.order):
            if at in placed or at in self.expanders:
                continue
            consumers = reach(
                self.nodes[at].consumers,
                lambda other: self.nodes[other].consumers if other in self.expanders else (),
            )
            fed = sorted({self.home[self.nodes[c].members[0]] for c in consumers if c in placed})
            if len(fed) > 1 and not self.cut.by_user:
                self._found(at, "stands between several subproblems")
            elif fed:
                self._join(at, fed[0], "feeds that subproblem")

    def _thin_linking_groups(self) -> None:
        """Move to a subproblem each component of a linking group that needs no other."""
        graph = self.graph
        tied = {n for number in graph.live for n in graph.components[number].ties}
        for loop in graph.in_order(self._linking()):
            number = loop[0]
            if len(loop) > 1 or number in tied or graph.components[number].ties:
                continue
            needs = needs_through(self.cut, graph.needs(loop), self.expanders)
            if needs and not needs <= graph.design:
                for draft in islice(self._knowers(needs), 1):
                    self._add(draft, loop, needs)
                    self.moved.append(number)

    def _host_expanders(self) -> dict[int, list[int]]:
        """Give every draft the components of expanders that it needs, and return the hosts."""
        graph = self.graph
        shared = {number for at in self.expanders for number in self.nodes[at].members}
        hosts: dict[int, dict[int, None]] = {at: {} for at in self.expanders}

        def host(draft: int, wanted: set[int]) -> None:
            for number in sorted(graph.feeding(wanted, shared)):
                self.drafts[draft].members.add(number)
                self.home.setdefault(number, draft)
                hosts[self.cut.node_of[number]][draft] = None

        for at, draft in sorted(self.drafts.items()):
            host(at, {source for number in draft.members for source in graph.upstream[number]})
        for at in reversed(self.expanders):
            rest = {number for number in self.nodes[at].members if number not in self.home}
            if hosts[at]:
                self.placed[at] = Role.EXPANDER, self._expansion(at)
            else:
                self._found(at, "has design variables of its own")
            host(next(iter(hosts[at]), at), rest)
        return {at: list(drafts) for at, drafts in hosts.items()}

    def _expansion(self, at: int) -> str:
        if at in self.relays:
            return "only passes design variables on"
        if not self.expanders[at]:
            return "depends on integers alone"
        width = max(self.nodes[at].consumers.values())
        return f"expands {len(self.expanders[at])} values into {width}, which are not linked"

    def _result(self, hosts: dict[int, list[int]]) -> Partition:
        decisions, linking = [], self._linking()
        for at, node in enumerate(self.nodes):
            role, reason = self.placed.get(at, (Role.LINKING, "gathers terms, and feeds none back"))
            drafts = hosts[at] if role is Role.EXPANDER else [self.home.get(node.members[0], -1)]
            names = () if role is Role.LINKING else tuple(self.drafts[d].name for d in drafts)
            if role is not Role.LINKING or not linking.isdisjoint(node.members):
                decisions += [Decision(path, role, names, reason) for path in node.paths]
        for number in self.moved:
            path, name = self.graph.components[number].path, self.drafts[self.home[number]].name
            decisions.append(
                Decision(path, Role.PART, (name,), "needs only what that subproblem knows")
            )

        order = {at: position for position, at in enumerate(sorted(self.drafts))}
        return Partition(
            self.graph,
            [Subproblem(self.drafts[at].name, sorted(self.drafts[at].members)) for at in order],
            {number: order[draft] for number, draft in self.home.items()},
            sorted(linking),
            decisions,
        )

    def _linking(self) -> set[int]:
        rest = (self.nodes[at] for at in range(len(self.nodes)) if at not in self.expanders)
        return {number for node in rest for number in node.members if number not in self.home}

    def _needs(self, at: int) -> set[int]:
        return needs_through(self.cut, self.nodes[at].needs, self.expanders)

    def _found(self, at: int, reason: str) -> None:
        node = self.nodes[at]
        if self.cut.by_user and not node.listed:
            raise ValueError(
                f"the partition leaves out '{node.name}', which {reason}. "
                "Add it to a subproblem, or give it one of its own."
            )
        self.drafts[at] = _Draft(node.name)
        self._add(at, node.members, self._needs(at))
        self.placed[at] = Role.SUBPROBLEM, reason

    def _join(self, at: int, draft: int, reason: str) -> None:
        self._add(draft, self.nodes[at].members, self._needs(at))
        self.placed[at] = Role.PART, reason

    def _add(self, at: int, members: Sequence[int], needs: set[int]) -> None:
        draft = self.drafts[at]
        draft.members.update(members)
        self.home.update(dict.fromkeys(members, at))
        for entry in needs - draft.reads:
            if self.home.get(self.graph.producer[entry]) != at:
                draft.reads.add(entry)
                self.readers[entry].append(at)
