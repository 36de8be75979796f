"""Find the partition: at the top of the model, further down if need be, or as the user says."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches

from .cut import Cut, Knots
from .graph import ModelGraph, ancestors
from .partition import Decision, Partition, Role, Subproblem
from .placement import IsAffine, place

NARROW = 24
"""Inside a group, a subproblem may exchange this many entries, or fewer than it designs."""
PASSED_ON = 8
"""One that is in no loop and hands on more, and no fewer than it designs, only prepares inputs."""
NEARLY_ALL = 0.8
"""A subproblem with this part of all the subproblems' values is opened in its turn."""
TRIMMED = 0.9
"""If this much of it is still in one piece, opening it has gained nothing."""
WIDEST_BETWEEN_RANKS = 500
"""A child of a parallel group with more couplings than this is not split off for its ranks."""
_NO_TWO = "no two of its systems have design variables of their own or form a coupling loop"


def find_partition(
    graph: ModelGraph,
    is_affine: IsAffine,
    knots: Knots,
    wanted: Mapping[str, Sequence[str]] | None = None,
) -> Partition:
    """Return the partition that the user has `wanted`, or else the first good one from the top."""
    if wanted is None:
        partition = _by_ranks(graph, is_affine) or _search(graph, is_affine, knots)
    else:
        partition = place(_cut_as_wanted(graph, knots, wanted), is_affine)
        if len(partition.subproblems) == 1:
            partition = _whole(graph, partition.subproblems[0].name, "")
    return replace(partition, decisions=[*partition.decisions, *_idle_systems(graph)])


def _by_ranks(graph: ModelGraph, is_affine: IsAffine) -> Partition | None:
    """Return the partition that follows the user's parallel groups, if it can be coordinated."""
    if not graph.apart:
        return None
    partition = place(Cut(graph, _systems_beside(graph, graph.apart), {}), is_affine, inner=True)
    couplings = [len(linked - graph.design) for linked in partition.linked]
    return partition if len(couplings) > 1 and max(couplings) <= WIDEST_BETWEEN_RANKS else None


def _systems_beside(graph: ModelGraph, paths: Iterable[str]) -> dict[str, list[int]]:
    """Return the live components of `paths`, and of the largest systems that hold none of them."""
    opened = {group for path in paths for group in ancestors(path)}
    systems: dict[str, list[int]] = {}
    for number in sorted(graph.live):
        path = graph.components[number].path
        top = next(p for p in reversed([path, *ancestors(path)]) if p not in opened)
        systems.setdefault(top, []).append(number)
    return systems


def _search(graph: ModelGraph, is_affine: IsAffine, knots: Knots) -> Partition:
    """Go down until the model splits, and then into a subproblem that is nearly all of it."""
    note = graph.note or _NO_TWO
    if knots:
        note = f"'{graph.components[min(knots)].path}' needs its whole loop to find its state"
    depths = dict.fromkeys(sorted(graph.live), 0)
    best: Partition | None = None
    to_open: Sequence[int] = list(depths)
    while systems := _open(graph, depths, to_open):
        cut, is_top = Cut(graph, systems, knots), max(depths.values()) == 1
        for eager in (False, True):
            partition = place(cut, is_affine, eager, inner=not is_top)
            if len(partition.subproblems) < 2:
                if note == _NO_TWO:
                    note = _why_one(cut, partition) or note
                continue
            if best and not _is_finer(partition, best):
                continue
            if not is_top and (
                fault := _too_wide(cut, partition, best) or _too_central(partition, is_affine)
            ):
                note = fault
                continue
            best, sizes = partition, _sizes(partition)
            if max(sizes) < NEARLY_ALL * sum(sizes):
                return best
            to_open = best.subproblems[sizes.index(max(sizes))].members
            break
    return best or _whole(graph, "model", note)


def _open(
    graph: ModelGraph, depths: dict[int, int], members: Sequence[int]
) -> dict[str, list[int]]:
    """Deepen `members` until their systems come apart, and return all live components by system.

    `depths` holds how many parts of each component's path name its system. Nothing is returned if
    `members` cannot be taken further apart.
    """
    names = {number: graph.components[number].path.split(".") for number in depths}

    def system(number: int) -> str:
        return ".".join(names[number][: depths[number]])

    known = len(set(map(system, members)) - {""})  # the top level counts even if it is one system
    while any(depths[number] < len(names[number]) for number in members):
        for number in members:
            depths[number] += 1
        if len(set(map(system, members))) > known:
            systems: dict[str, list[int]] = {}
            for number in depths:
                systems.setdefault(system(number), []).append(number)
            return systems
    return {}


def _computed(graph: ModelGraph, members: Sequence[int]) -> int:
    return sum(len(graph.components[number].outputs) for number in members)


def _sizes(partition: Partition) -> list[int]:
    """Return how many values each subproblem varies or computes."""
    return [
        len(needs) + _computed(partition.graph, subproblem.members)
        for subproblem, needs in zip(partition.subproblems, partition.needs, strict=True)
    ]


def _is_finer(partition: Partition, earlier: Partition) -> bool:
    """Tell whether the largest subproblem has been divided, rather than just trimmed."""
    more = len(partition.subproblems) > len(earlier.subproblems)
    return more and max(_sizes(partition)) < TRIMMED * max(_sizes(earlier))


def _too_wide(cut: Cut, partition: Partition, earlier: Partition | None) -> str:
    """Return why a split inside the user's groups is not worth making, or nothing if it is.

    What an `earlier` split exchanges already does not count.
    """
    couplings = set().union(*partition.needs) - partition.graph.design
    known: set[int] = set().union(*earlier.linked) if earlier else set()
    in_loops = {node.name for node in cut.nodes if node.in_loop}
    for subproblem, needs, linked in zip(
        partition.subproblems, partition.needs, partition.linked, strict=True
    ):
        own, new = len(needs - linked), linked - known
        passed_on = 0 if subproblem.name in in_loops else len((new - needs) & couplings)
        if len(new) > max(NARROW, own - 1) or passed_on > max(PASSED_ON, own - 1):
            return f"'{subproblem.name}' would exchange {len(linked)} values with the rest"
    return ""


def _too_central(partition: Partition, is_affine: IsAffine) -> str:
    """Return a reason if the master would be as large as the whole problem, and do most of it."""
    graph, linking = partition.graph, partition.linking
    shared_out = _computed(graph, list(partition.home))
    if (
        _computed(graph, linking) > max(NARROW, shared_out)
        and len(graph.needs(linking)) >= len(graph.design)
        and not is_affine(linking)
    ):
        largest = max(linking, key=lambda number: len(graph.components[number].outputs))
        return f"'{graph.components[largest].path}' would leave most of the work to the master"
    return ""


def unsplit(graph: ModelGraph, note: str) -> Partition:
    """Return the partition that has one subproblem, for the reason in `note`."""
    partition = _whole(graph, "model", note)
    return replace(partition, decisions=[*partition.decisions, *_idle_systems(graph)])


def _why_one(cut: Cut, partition: Partition) -> str:
    """Return why systems that could each be a subproblem are in one, if there are such."""
    designed = {path for node in cut.nodes if node.own for path in node.paths}
    if len(designed) > 1:
        for decision in partition.decisions:
            if decision.role is Role.EXPANDER and decision.system in designed:
                return f"'{decision.system}' {decision.reason}"
            if decision.role is Role.LINKING and decision.system in designed:
                return f"'{decision.system}' is affine, and so a linking function"
    for node in cut.nodes:
        for number in node.members if len(node.paths) > 1 else ():
            if not cut.graph.live.isdisjoint(cut.graph.components[number].ties):
                path = cut.graph.components[number].path
                return f"'{path}' reads a discrete output that depends on the design"
    return ""


def _whole(graph: ModelGraph, name: str, note: str) -> Partition:
    live = sorted(graph.live)
    tops = dict.fromkeys(graph.components[number].path.partition(".")[0] for number in live)
    decisions = [Decision(top, Role.PART, (name,), "the model is not split") for top in tops]
    return Partition(graph, [Subproblem(name, live)], dict.fromkeys(live, 0), [], decisions, note)


def _idle_systems(graph: ModelGraph) -> Iterator[Decision]:
    """Yield the top-level systems that the optimization does not run."""
    tops: dict[str, list[int]] = {}
    for number, component in enumerate(graph.components):
        if component.reads or graph.design.isdisjoint(component.outputs):
            tops.setdefault(component.path.partition(".")[0], []).append(number)
    tops.pop("_auto_ivc", None)
    for top, members in tops.items():
        if graph.varying.isdisjoint(members):
            yield Decision(top, Role.CONSTANT, (), "depends on no design variable")
        elif graph.live.isdisjoint(members):
            yield Decision(top, Role.UNUSED, (), "feeds neither the objective nor a constraint")


def _cut_as_wanted(graph: ModelGraph, knots: Knots, wanted: Mapping[str, Sequence[str]]) -> Cut:
    """Return the cut at the user's systems, and at the largest systems that hold none of them."""
    systems = _systems_beside(graph, _check_paths(graph, wanted))
    listed = {name: [path for path in paths if path in systems] for name, paths in wanted.items()}
    for name, paths in listed.items():
        if not paths:
            raise ValueError(
                f"subproblem '{name}' of the partition has nothing to optimize: "
                f"{', '.join(map(repr, wanted[name]))} lies on no path from a design variable to "
                "the objective or a constraint. Leave it out of the partition."
            )
    return Cut(graph, systems, knots, listed)


def _check_paths(graph: ModelGraph, wanted: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Return the subproblem of each path that the user gave."""
    form = "Write it as {'name': ['path.of.a.system', ...], ...}."
    if not isinstance(wanted, Mapping) or not wanted:
        raise ValueError(f"the partition is {wanted!r}, which names no subproblem. {form}")
    paths = [component.path for component in graph.components]
    known = {*paths, *(group for path in paths for group in ancestors(path))} - {"", "_auto_ivc"}

    owner: dict[str, str] = {}
    for name, given in wanted.items():
        if not (isinstance(name, str) and name and isinstance(given, list | tuple) and given):
            raise ValueError(f"the partition has {name!r}: {given!r}. {form}")
        for path in given:
            if not isinstance(path, str) or path not in known:
                near = [p for p in sorted(known) if p.endswith(f".{path}")]
                near = near or get_close_matches(str(path), sorted(known), 1)
                raise ValueError(
                    f"subproblem '{name}' of the partition names {path!r}, which is not a system "
                    "of the model. " + (f"Did you mean '{near[0]}'?" if near else form)
                )
            if path in owner:
                raise ValueError(
                    f"the partition names '{path}' twice, in '{owner[path]}' and in '{name}'. "
                    "Name each system once."
                )
            owner[path] = name
    for path, name in owner.items():
        for group in owner.keys() & set(ancestors(path)):
            raise ValueError(
                f"the partition names '{path}' in '{name}', and the group '{group}' that holds it "
                f"in '{owner[group]}'. Name either the group or its subsystems."
            )
    return owner
