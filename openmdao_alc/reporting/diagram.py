"""The partition as an SVG picture: variables on the left, subproblems, and linking functions."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from html import escape
from typing import NamedTuple

from .digest import shorten
from .history import History

_FOLD_ABOVE = 10
"""In a longer column, names that differ only in their numbers share a box."""
_MOST_BOXES = 20
_HEADINGS = ("Shared and coupling variables", "Subproblems", "Linking functions")
_WIDTH, _HEIGHT, _PITCH, _SPACING, _TOP = 250, 42, 54, 375, 30

STYLE = """
.diagram text { font-size: 13px; text-anchor: middle; fill: #1c2430 }
.diagram .note { font-size: 11px; fill: #4d5868 }
.diagram path { fill: none; stroke: #8792a2; stroke-width: 1.3 }
.diagram path.computes { stroke: #b4530a; stroke-width: 1.8 }
.diagram marker path { fill: context-stroke; stroke: none }
.diagram rect { stroke: #8792a2 }
.column0 rect { fill: #fdf3e1 } .column1 rect { fill: #e2edfb } .column2 rect { fill: #e4f4e8 }
"""


class Box(NamedTuple):
    """One or more names in a column."""

    label: str
    note: str
    members: list[str]


def diagram(history: History) -> str:
    """Return an ``<svg>`` element, of a size that does not grow with the model's."""
    partition = history.partition
    variables = [link for link in partition.get("links", []) if link["kind"] != "support"]
    functions = [f for f in partition.get("functions", []) if f["subproblems"]]
    columns = [
        _boxes({link["name"]: _sized(link["kind"], link["size"]) for link in variables}),
        _boxes(_subproblem_notes(history)),
        _boxes({f["name"]: _sized(_function_kind(history, f), f["size"]) for f in functions}),
    ]
    height = _PITCH * max(map(len, columns))
    middles = [
        [_TOP + height * (row + 0.5) / len(boxes) for row in range(len(boxes))] for boxes in columns
    ]
    left, middle, right = (
        {name: y for box, y in zip(boxes, ys, strict=True) for name in box.members}
        for boxes, ys in zip(columns, middles, strict=True)
    )

    arrows: dict[str, None] = {}  # a set that keeps its order
    for link in variables:
        y = left[link["name"]]
        for name in link["subproblems"]:
            arrows[_arrow(_WIDTH, y - 5, _SPACING, middle[name] - 5)] = None
        if link["source"]:
            arrows[_arrow(_SPACING, middle[link["source"]] + 9, _WIDTH, y + 9, "computes")] = None
    for function in functions:
        for name in function["subproblems"]:
            ends = _SPACING + _WIDTH, middle[name], 2 * _SPACING, right[function["name"]]
            arrows[_arrow(*ends)] = None

    parts = [
        f'<svg class="diagram" viewBox="-2 0 {2 * _SPACING + _WIDTH + 10} {_TOP + height}" '
        'role="img" aria-label="The partition">',
        '<marker id="tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="9" markerHeight="9" '
        'markerUnits="userSpaceOnUse" orient="auto"><path d="M0 0L8 4L0 8z"/></marker>',
        *arrows,
    ]
    for number, (boxes, ys) in enumerate(zip(columns, middles, strict=True)):
        parts += _column(number, boxes, ys)
    return "\n".join([*parts, "</svg>"])


def _subproblem_notes(history: History) -> dict[str, str]:
    systems = defaultdict(list)
    for decision in history.partition.get("decisions", []):
        for name in decision["subproblems"]:
            systems[name].append(decision["system"])
    notes = {}
    for name in history.subproblems:
        if name not in systems:
            notes[name] = "evaluates the nonlinear linking functions"
        elif systems[name] == [name]:
            notes[name] = ""
        else:
            others = [system for system in systems[name] if system != name]
            notes[name] = "with " * (name in systems[name]) + ", ".join(others)
    return notes


def _function_kind(history: History, function: Mapping[str, str]) -> str:
    role = "objective" if function["name"] == history.objective_name else "constraint"
    return f"{function['kind']} {role}"


def _sized(kind: str, size: int) -> str:
    return kind if size == 1 else f"{kind}, {size} entries"


def _boxes(notes: Mapping[str, str]) -> list[Box]:
    """Give each name a box, as far as there is room."""
    alike = defaultdict(list)
    for name in notes:
        alike[re.sub(r"\d+", "#", name) if len(notes) > _FOLD_ABOVE else name].append(name)
    boxes = []
    for pattern, names in alike.items():
        if len(names) == 1:
            boxes.append(Box(names[0], notes[names[0]], names))
        else:
            kinds = Counter(notes[name] for name in names)
            shared = f": {notes[names[0]]}" if len(kinds) == 1 and notes[names[0]] else ""
            boxes.append(Box(pattern, f"{len(names)} of these{shared}", names))
    if len(boxes) > _MOST_BOXES:
        rest = [name for box in boxes[_MOST_BOXES - 1 :] for name in box.members]
        boxes[_MOST_BOXES - 1 :] = [Box(f"{len(rest)} more", "", rest)]
    return boxes


def _arrow(x0: float, y0: float, x1: float, y1: float, kind: str = "feeds") -> str:
    x = (x0 + x1) / 2
    curve = f"M{x0} {y0:.1f}C{x} {y0:.1f} {x} {y1:.1f} {x1} {y1:.1f}"
    return f'<path class="{kind}" d="{curve}" marker-end="url(#tip)"/>'


def _column(number: int, boxes: list[Box], middles: list[float]) -> Iterator[str]:
    x = number * _SPACING
    centre, size = x + _WIDTH / 2, f'width="{_WIDTH}" height="{_HEIGHT}"'
    heading = _HEADINGS[number] + ("" if boxes else ": none")
    yield f'<text x="{centre}" y="16" font-weight="bold">{heading}</text>'
    for box, y in zip(boxes, middles, strict=True):
        hint = shorten(", ".join(box.members) + f" ({box.note})" * bool(box.note), 400)
        yield f'<g class="column{number}"><title>{escape(hint)}</title>'
        for shift in (6, 3, 0) if len(box.members) > 1 else (0,):
            top = y - _HEIGHT / 2 + shift
            yield f'<rect x="{x + shift}" y="{top:.1f}" {size} rx="6"/>'
        label, note = escape(shorten(box.label, 30)), escape(shorten(box.note, 41))
        yield f'<text x="{centre}" y="{y + (-2 if note else 5):.1f}">{label}</text>'
        yield f'<text x="{centre}" y="{y + 13:.1f}" class="note">{note}</text></g>'
