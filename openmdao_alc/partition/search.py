"""Find the partition: at the top of the model, further down if need be, or as the user says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import count

from .cut import Cut
from .graph import ModelGraph, ancestors
from .partition import Decision, Partition, Role, Subproblem
from .placement import IsAffine, place

NARROW = 24
"""Inside a group, a subproblem may exchange this many entries, or one a local design variable."""
PASSED_ON = 8
"""One that is in no loop and hands on more, and no fewer than it designs, only prepares inputs."""


def find_partition(
    graph: ModelGraph, is_affine: IsAffine, wanted: Mapping[str, Sequence[str]] | None = None
) -> Partition:
    """Return the partition that the user has `wanted`, or else the first good one from the top."""
    if wanted is None:
        partition = _search(graph, is_affine)
    else:
        partition = place(_cut_as_wanted(graph, wanted), is_affine)
        if len(partition.subproblems) == 1:
            partition = _whole(graph, partition.subproblems[0].name, "")
    return replace(partition, decisions=[*partition.decisions, *_idle_systems(graph)])


def _search(graph: ModelGraph, is_affine: IsAffine) -> Partition:
    note = "no two of its systems have design variables of their own or form a coupling loop"
    for depth, systems in enumerate(_levels(graph)):
        cut = Cut(graph, systems)
        for eager in (False, True):
            partition = place(cut, is_affine, eager)
            if len(partition.subproblems) > 1:
                too_wide = _too_wide(cut, partition) if depth else ""
                if not too_wide:
                    return partition
                note = too_wide
    return _whole(graph, "model", note)


def _levels(graph: ModelGraph) -> Iterator[dict[str, list[int]]]:
    """Yield the live components by top-level system, then by second-level system, and so on."""
    names = {number: graph.components[number].path.split(".") for number in sorted(graph.live)}
    known = 1
    for depth in count(1):
        systems: dict[str, list[int]] = {}
        for number, parts in names.items():
            systems.setdefault(".".join(parts[:depth]), []).append(number)
        if len(systems) > known or depth == 1:
            yield systems
        known = len(systems)
        if known == len(names):
            return


def _too_wide(cut: Cut, partition: Partition) -> str:
    """Return why a split inside the user's groups is not worth making, or nothing if it is."""
    couplings = set().union(*partition.needs) - partition.graph.design
    in_loops = {node.name for node in cut.nodes if node.in_loop}
    for subproblem, needs, linked in zip(
        partition.subproblems, partition.needs, partition.linked, strict=True
    ):
        own = len(needs - linked)
        passed_on = 0 if subproblem.name in in_loops else len((linked - needs) & couplings)
        if len(linked) > max(NARROW, own) or passed_on > max(PASSED_ON, own - 1):
            return f"'{subproblem.name}' would exchange {len(linked)} values with the rest"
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


def _cut_as_wanted(graph: ModelGraph, wanted: Mapping[str, Sequence[str]]) -> Cut:
    """Return the cut at the user's systems, and at the largest systems that hold none of them."""
    owner = _check_paths(graph, wanted)
    opened = {group for path in owner for group in ancestors(path)}
    systems: dict[str, list[int]] = {}
    for number in sorted(graph.live):
        path = graph.components[number].path
        top = next(p for p in reversed([path, *ancestors(path)]) if p not in opened)
        systems.setdefault(top, []).append(number)

    listed = {name: [path for path in paths if path in systems] for name, paths in wanted.items()}
    for name, paths in listed.items():
        if not paths:
            raise ValueError(
                f"subproblem '{name}' of the partition has nothing to optimize: "
                f"{', '.join(map(repr, wanted[name]))} lies on no path from a design variable to "
                "the objective or a constraint. Leave it out of the partition."
            )
    return Cut(graph, systems, listed)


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
