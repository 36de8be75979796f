"""The partition option that would make some systems subproblems of their own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from ..assembly.assembly import Assembly
from ..partition.partition import Role


def partition_with(assembly: Assembly, paths: Sequence[str]) -> dict[str, list[str]] | None:
    """Return the present partition with `paths` set apart, or None if one is never run."""
    blocks = {block.name: block.systems for block in assembly.layout.blocks}
    hosts = Counter(component for components in blocks.values() for component in components)
    linking = [one.system for one in assembly.partition.decisions if one.role is Role.LINKING]
    if not all(any(_within(system, [path]) for system in (*hosts, *linking)) for path in paths):
        return None
    partition = {}
    for name, systems in assembly.partition.subproblems.items():
        if any(_within(component, paths) for component in blocks[name]):
            systems = [component for component in blocks[name] if not _within(component, paths)]
        # A system that several subproblems repeat is placed by the driver.
        if systems := [system for system in systems if hosts[system] <= 1]:
            partition[name] = systems
    return partition | {path: [path] for path in paths}


def _within(component: str, paths: Sequence[str]) -> bool:
    return any(f"{component}.".startswith(f"{path}.") for path in paths)
