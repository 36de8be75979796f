"""An XDSM as an SVG picture, in the shapes and colours that the field uses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from html import escape
from itertools import accumulate
from typing import NamedTuple

from .digest import shorten
from .xdsm import Box, Line, Matrix

STYLE = """
.xdsm { display: block; max-width: 100%; height: auto; margin: 10px auto }
.xdsm text { font: 12px ui-monospace, Menlo, Consolas, monospace; text-anchor: middle;
             fill: #1c2430 }
.xdsm tspan { font-size: 9px } .xdsm g path, .xdsm g rect { stroke: #1c2430 }
.xdsm .flow { fill: none; stroke: #c4c9d1; stroke-width: 7 }
.xdsm .process { fill: none; stroke: #1c2430; stroke-width: 1 }
.optimizer, .suboptimizer { fill: #a0cbe8 } .analysis { fill: #8cd17d } .function { fill: #ffbe7d }
.data { fill: #e9ebee } .outside { fill: #fff }
"""

_MOST_LINES, _MOST_LETTERS = 5, 22
_LETTER, _LINE = 7.3, 15
"""The width of a letter and the height of a line, in pixels like all lengths here."""
_SLANT, _PADDING, _GAP, _STACKING = 7, 6, 18, 4


class Frame(NamedTuple):
    """Where a box stands: its middle, and half its width and height."""

    x: float
    y: float
    dx: float
    dy: float


def diagram(matrix: Matrix) -> str:
    """Return an ``<svg>`` element."""
    boxes = matrix.boxes
    halves = {place: _half_size(box) for place, box in boxes.items()}
    count = 1 + max(max(place) for place in boxes)
    widths, heights = [float(_GAP)] * count, [float(_GAP)] * count
    for (row, column), (dx, dy) in halves.items():
        widths[column] = max(widths[column], 2 * dx + _GAP)
        heights[row] = max(heights[row], 2 * dy + _GAP)
    xs, ys = _middles(widths), _middles(heights)

    width, height = f"{sum(widths):.0f}", f"{sum(heights):.0f}"
    parts = [
        f'<svg class="xdsm" width="{width}" height="{height}" viewBox="0 0 {width} {height}" '
        'role="img" aria-label="The architecture, as an XDSM">'
    ]
    flows = [place for place in boxes if place[0] != place[1]]
    for kind, paths in (("flow", flows), ("process", matrix.process)):
        for giver, taker in paths:
            corner = f"{xs[taker]:.1f} {ys[giver]:.1f}"
            ends = "".join(f"M{corner}L{xs[k]:.1f} {ys[k]:.1f}" for k in (giver, taker) if k)
            parts.append(f'<path class="{kind}" d="{ends}"/>')
    for (row, column), box in boxes.items():
        parts += _box(box, Frame(xs[column], ys[row], *halves[row, column]))
    return "\n".join([*parts, "</svg>"])


def _middles(lengths: Sequence[float]) -> list[float]:
    return [end - length / 2 for end, length in zip(accumulate(lengths), lengths, strict=True)]


def _shown(box: Box) -> list[Line]:
    lines = [line._replace(text=shorten(line.text, _MOST_LETTERS)) for line in box.lines]
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [Line(f"and {len(lines) - _MOST_LINES + 1} more")]
    return lines


def _half_size(box: Box) -> tuple[float, float]:
    lines = _shown(box)
    letters = max(len(line.text) + len(line.mark) for line in lines)
    return letters * _LETTER / 2 + _PADDING + _SLANT, len(lines) * _LINE / 2 + _PADDING


def _box(box: Box, frame: Frame) -> Iterator[str]:
    hint = shorten(", ".join(line.text for line in box.lines), 600)
    yield f'<g class="{box.shape}"><title>{escape(hint)}</title>'
    for shift in (_STACKING, _STACKING / 2, 0) if box.is_stack else (0,):
        yield _outline(box, frame._replace(x=frame.x + shift, y=frame.y + shift))
    lines = _shown(box)
    for number, (text, mark) in enumerate(lines):
        y = frame.y + (number - len(lines) / 2 + 0.75) * _LINE
        raised = f'<tspan dy="-4">{mark}</tspan>' if mark else ""
        yield f'<text x="{frame.x:.1f}" y="{y:.1f}">{escape(text)}{raised}</text>'
    yield "</g>"


def _outline(box: Box, frame: Frame) -> str:
    x, y, dx, dy = frame
    if box.shape == "suboptimizer":  # with chamfered corners
        half = [(_SLANT - dx, -dy), (dx - _SLANT, -dy), (dx, _SLANT - dy), (dx, dy - _SLANT)]
    elif box.shape in ("data", "outside"):
        half = [(_SLANT - dx, -dy), (dx, -dy)]
    else:
        size = f'width="{2 * dx:.1f}" height="{2 * dy:.1f}"'
        radius = _LINE if box.shape == "optimizer" else 0
        return f'<rect x="{x - dx:.1f}" y="{y - dy:.1f}" {size} rx="{radius}"/>'
    corners = (f"{x + side * a:.1f} {y + side * b:.1f}" for side in (1, -1) for a, b in half)
    return f'<path d="M{"L".join(corners)}z"/>'
