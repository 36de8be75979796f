"""Systems that turn a few values into many, such as a wing's geometry.

Each consumer runs such a system for itself, so that the few are linked and not the many.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence

from .cut import Cut

GROWTH = 3
"""An expander's outputs are at least this many times as wide as its inputs."""
WIDE_FOR_SEVERAL = 9
"""The least number of entries that are worth computing twice in order not to link them."""
WIDE_FOR_ONE = 25
"""The least number of entries that are worth losing a subproblem in order not to link them."""


def find_expanders(cut: Cut, anchors: Container[int], eager: bool) -> set[int]:
    """Return the expanders among the nodes.

    `anchors` are the nodes that are sure to be subproblems. Several groups that read the same wide
    output are taken for subproblems too, and with `eager` so are bare components.
    """
    nodes = cut.nodes
    widening: dict[int, set[int]] = {}
    for at in cut.order:
        if not (nodes[at].in_loop or nodes[at].listed):
            inputs = needs_through(cut, nodes[at].needs, widening)
            if not inputs or _wide_consumers(cut, at, inputs):
                widening[at] = inputs

    expanders: set[int] = set()
    for at in reversed(widening):
        if not widening[at]:  # a catalogue, which only integers move: there is nothing to link
            if any(other in anchors or other in expanders for other in nodes[at].consumers):
                expanders.add(at)
            continue
        wide = _wide_consumers(cut, at, widening[at])
        sure = [other for other in wide if other in anchors or other in expanders]
        likely = [other for other in wide if eager or len(nodes[other].members) > 1]
        if len({*sure, *likely}) > 1 or any(
            other in expanders or wide[other] >= WIDE_FOR_ONE for other in sure
        ):
            expanders.add(at)
    return expanders


def find_relays(cut: Cut, is_affine: Callable[[Sequence[int]], bool]) -> set[int]:
    """Return the components that only pass design variables on, such as a trajectory's parameters.

    Repeated like expanders, they leave the design variables to be linked, with their bounds.
    """
    relays: set[int] = set()
    for at in cut.order:
        node = cut.nodes[at]
        is_lone = len(node.members) == 1 and not node.in_loop and node.name not in cut.graph.apart
        if is_lone and node.consumers and node.sources <= relays and is_affine(node.members):
            relays.add(at)
    return relays


def needs_through(cut: Cut, needs: set[int], expanders: dict[int, set[int]]) -> set[int]:
    """Return `needs`, with the outputs of `expanders` replaced by those expanders' own needs."""
    through = {cut.source_of(entry) for entry in needs} & expanders.keys()
    if not through:
        return needs
    direct = {entry for entry in needs if cut.source_of(entry) not in through}
    return direct.union(*(expanders[at] for at in through))


def _wide_consumers(cut: Cut, at: int, inputs: set[int]) -> dict[int, int]:
    least = max(WIDE_FOR_SEVERAL, GROWTH * len(inputs))
    return {other: width for other, width in cut.nodes[at].consumers.items() if width >= least}
