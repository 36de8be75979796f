"""A run's architecture as the boxes of an extended design structure matrix (XDSM).

The components stand on the diagonal. What one gives to another stands in the giver's row and the
taker's column. The starts are in the top row, and the optima in the left column.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

from .history import History
from .record import Record

_MOST_GROUPS = 5
"""Beyond so many subproblems, those whose names differ only in their numbers share a box."""

Shape = Literal["optimizer", "suboptimizer", "analysis", "function", "data", "outside"]


class Line(NamedTuple):
    """A line of text, and its superscript."""

    text: str
    mark: str = ""


class Box(NamedTuple):
    """A component, or the data between two. A stack stands for several that are alike."""

    shape: Shape
    lines: Sequence[Line]
    is_stack: bool = False


class Matrix(NamedTuple):
    """Boxes by row and column, and the paths of the process as places on the diagonal."""

    boxes: dict[tuple[int, int], Box]
    process: list[tuple[int, int]]


def matrix_of(history: History) -> Matrix:
    """Return the XDSM, of a size that does not grow with the model's."""
    header = history._header
    blocks = {b["name"]: b for b in header["subproblems"] if not b["in_master"]}
    functions = [f for f in history.partition.get("functions", []) if f["subproblems"]]
    spans = [span for span in header["variables"] for _ in span["positions"]]
    shared = [span["name"] for span in header["variables"] if span["kind"] == "shared"]
    groups = _groups(list(blocks))
    is_joint = history.method == "idf" or (len(history) > 0 and history.joint.all())
    takes_turns = history.method.startswith(("distributed", "relaxed"))
    first, last = 2, 2 + len(groups)
    boxes: dict[tuple[int, int], Box] = {}

    def component(at: int, shape: Shape, step: str, texts: Sequence[str], many: bool) -> None:
        lines = [Line(text) for text in [step] * (not takes_turns) + list(texts)]
        boxes[at, at] = Box(shape, lines, many)

    def data(row: int, column: int, lines: Iterable[Line], many: bool = False) -> None:
        if found := _folded(lines, many):
            boxes[row, column] = Box("data" if row and column else "outside", found, many)

    loop = f"0, {3 if functions else 2} → 1:"
    component(1, "optimizer", loop, [history.driver, *history.method.split()], False)
    data(0, 1, _marked(shared, "(0)"))
    data(1, 0, _marked(shared, "*"))
    for at, (title, names) in enumerate(groups.items(), first):
        many, members = len(names) > 1, [blocks[name] for name in names]
        count = [f"{len(names)} subproblems"] * many
        component(at, "analysis" if is_joint else "suboptimizer", "1:", [title, *count], many)
        own = list(_own_variables(members))
        links = [(spans[link], block["name"]) for block in members for link in block["links"]]
        targets = _marked((span["name"] for span, _ in links), "t")
        copies = [
            Line(span["name"], "" if span["owner"] == name else "c")
            for span, name in links
            if span["kind"] != "support"
        ]
        terms = (f["name"] for f in functions if not set(names).isdisjoint(f["subproblems"]))
        data(0, at, _marked(own, "(0)"), many)
        data(at, 0, _marked(own, "*"), many)
        data(1, at, targets + _marked(own, "") * int(is_joint), many)
        data(at, 1, copies, many)
        data(at, last, _marked(terms, "part"), many)

    process = [(1, at) for at in range(first, last)]
    if functions:
        component(last, "function", "2:", ["Linking functions"], False)
        data(last, 1, _marked((f["name"] for f in functions), ""))
        process += [*((at, last) for at in range(first, last)), (last, 1)]
    else:
        process += [(at, 1) for at in range(first, last)]
    return Matrix(boxes, [] if takes_turns else process)


def _groups(names: list[str]) -> dict[str, list[str]]:
    """Return the subproblems of each box by its title."""
    alike = defaultdict(list)
    for name in names:
        alike[_pattern(name) if len(names) > _MOST_GROUPS else name].append(name)
    groups = [(title if len(own) > 1 else own[0], own) for title, own in alike.items()]
    if len(groups) > _MOST_GROUPS:
        rest = [name for _, own in groups[_MOST_GROUPS - 1 :] for name in own]
        groups[_MOST_GROUPS - 1 :] = [(f"{rest[0]} … {rest[-1]}", rest)]
    return dict(groups)


def _own_variables(blocks: Sequence[Record]) -> Iterator[str]:
    for block in blocks:
        for span in block["variables"]:
            if span["kind"] == "design":
                yield span["name"].removeprefix(f"{block['name']}.")


def _marked(names: Iterable[str], mark: str) -> list[Line]:
    return [Line(name, mark) for name in names]


def _folded(lines: Iterable[Line], many: bool) -> list[Line]:
    """Return each line once. In a stack, names that differ only in their numbers become one."""
    alike = defaultdict(list)
    for line in dict.fromkeys(lines):
        alike[line._replace(text=_pattern(line.text)) if many else line].append(line)
    return [pattern if len(own) > 1 else own[0] for pattern, own in alike.items()]


def _pattern(name: str) -> str:
    return re.sub(r"\d+", "#", name)
