"""The partition as the user reads it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..tables import markup
from .partition import Decision

ALIKE = 6
"""Rows that differ only in their numbers are folded into one if there are more than this."""
ROWS = 40
"""The most rows that one section shows."""


class Summary(NamedTuple):
    """One subproblem."""

    name: str
    systems: Sequence[str]
    variables: int
    copies: int
    constraints: int
    links: int


class Link(NamedTuple):
    """A shared variable, a coupling, or the support variables of one linking constraint."""

    name: str
    kind: str
    size: int
    source: str | None
    subproblems: Sequence[str]


class Function(NamedTuple):
    """The entries of an objective or a constraint that belong to no one subproblem."""

    name: str
    kind: str
    size: int
    subproblems: Sequence[str]


@dataclass(frozen=True, repr=False)
class PartitionTable:
    """How a model was split, and why. It prints as a table."""

    summaries: Sequence[Summary]
    decisions: Sequence[Decision]
    links: Sequence[Link]
    functions: Sequence[Function]
    note: str = ""

    @property
    def subproblems(self) -> dict[str, list[str]]:
        """The paths of the systems in each subproblem."""
        return {summary.name: list(summary.systems) for summary in self.summaries}

    def table(self, fold: bool = True) -> str:
        """Return the table. With `fold`, long lists are shortened."""
        tables = [_align(head, rows) for head, rows in self._sections(fold)]
        return "\n\n".join([*tables, *self._remarks()])

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        tables = [markup.table(head, rows) for head, rows in self._sections(fold=True)]
        return markup.for_notebook([*tables, *map(markup.paragraph, self._remarks())])

    def _remarks(self) -> list[str]:
        return [f"The model is not split: {self.note}."] if self.note else []

    def _sections(self, fold: bool) -> list[tuple[tuple[str, ...], list[tuple[str, ...]]]]:
        def names(items: Sequence[str]) -> str:
            if fold and len(items) > 4:
                return f"{items[0]}, {items[1]} ... {items[-1]} ({len(items)})"
            return ", ".join(items)

        def ends(link: Link) -> str:
            return (f"{link.source} -> " if link.source else "") + names(link.subproblems)

        sections: list[tuple[tuple[str, ...], list[tuple[str, ...]]]] = [
            (
                ("Subproblem", "Own variables", "Copies", "Constraints", "Links"),
                [(s.name, *map(str, s[2:])) for s in self.summaries],
            ),
            (
                ("System", "Role", "In", "Why"),
                [(d.system, d.role.value, names(d.subproblems), d.reason) for d in self.decisions],
            ),
            (
                ("Link", "Kind", "Size", "Between"),
                [(link.name, link.kind, str(link.size), ends(link)) for link in self.links],
            ),
            (
                ("Linking function", "Kind", "Size", "Terms from"),
                [(f.name, f.kind, str(f.size), names(f.subproblems)) for f in self.functions],
            ),
        ]
        return [(head, _fold(rows) if fold else rows) for head, rows in sections if rows]


def _fold(rows: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Shorten runs of numbered names, and then the whole. A row of one cell is a remark."""
    alike: dict[tuple[str, ...], list[tuple[str, ...]]] = {}
    for row in rows:
        key = tuple(cell if cell.isdigit() else re.sub(r"\d+", "#", cell) for cell in row)
        alike.setdefault(key, []).append(row)
    folded: list[tuple[str, ...]] = []
    for same in alike.values():
        if len(same) > ALIKE:
            same = [same[0], (f"... {len(same) - 2} more like these",), same[-1]]
        folded += same
    if len(folded) > ROWS:
        folded[ROWS:] = [("... and more: partition.table(fold=False) shows them all",)]
    return folded


def _align(head: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> str:
    full = [head, *(row for row in rows if len(row) > 1)]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    rule = tuple("-" * width for width in widths)
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (head, rule, *rows))
