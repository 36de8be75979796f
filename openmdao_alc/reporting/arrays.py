"""From the records of rounds to tables with a row a round, and from these to the user's names."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ..assembly.layout import Label
from ..coordination.data.structure import Array
from .record import Record

ByName = dict[str, Array]


def part_of(record: Record, block: int) -> Record:
    """Return what a round holds of one subproblem."""
    return record["subproblems"][block] if "subproblems" in record else {}


def stack(rounds: Sequence[Record], key: str, width: int, block: int | None = None) -> Array:
    """Stack one array of every round. Where it is missing, as before a new partition, it is NaN."""
    table = np.full((len(rounds), width), np.nan)
    for row, record in zip(table, rounds, strict=True):
        found = (record if block is None else part_of(record, block)).get(key, ())
        if len(found) == width:
            row[:] = np.asarray(found, dtype=float)
    return table


def factors(labels: Iterable[Label]) -> Array:
    """Return what turns a difference in the model's units into one in the user's."""
    return np.array([label.factor for label in labels], dtype=float)


def in_units(labels: Sequence[Label], table: Array) -> Array:
    """Return a table that has a column a label in the user's units."""
    return table * factors(labels) + np.array([label.offset for label in labels], dtype=float)


def widths_of(labels: Iterable[Label]) -> dict[str, int]:
    """Return how many entries each name has, up to the last one that has a label."""
    widths: dict[str, int] = {}
    for label in labels:
        widths[label.name] = max(widths.get(label.name, 0), label.position + 1)
    return widths


def titles(labels: Sequence[Label]) -> list[str]:
    """Return each label's name, with its position if the name has several entries."""
    widths = widths_of(labels)
    return [f"{x.name}[{x.position}]" if widths[x.name] > 1 else x.name for x in labels]


def by_position(labels: Sequence[Label], table: Array) -> ByName:
    """Split columns by name, each at its label's position, with NaN where there is none."""
    widths = widths_of(labels)
    found = {name: np.full((len(table), width), np.nan) for name, width in widths.items()}
    for column, label in enumerate(labels):
        found[label.name][:, label.position] = table[:, column]
    return found


def by_name(labels: Sequence[Label], table: Array) -> ByName:
    """Split columns by name. Where two kinds of quantity share a name, the later adds its kind."""
    kinds: dict[str, str] = {}
    columns = defaultdict(list)
    for column, label in enumerate(labels):
        plain = kinds.setdefault(label.name, label.kind) == label.kind
        columns[label.name if plain else f"{label.name} ({label.kind})"].append(column)
    return {name: table[:, own] for name, own in columns.items()}
