"""Error against evaluations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..coordination.data.structure import Array
from ..reporting.canvas import add_legend, decorate, say
from .rows import Row

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_RANGE = (1e-12, 1e6)
"""An error outside this is drawn at its edge."""


def draw(axes: Axes, rows: Sequence[Row], curves: Sequence[Array], has_optimum: bool) -> None:
    """Draw a line a run, in a colour an architecture, that ends in a dot or else in a cross."""
    from matplotlib.lines import Line2D

    quantity = "objective's error, or violation" if has_optimum else "violation"
    decorate(axes, "Error of the whole model", "evaluations, values + gradients", quantity)
    if not any(np.isfinite(curve[:, 1]).any() for curve in curves):
        say(axes, "No run has evaluated a design.")
        return
    axes.set(xscale="log", yscale="log")
    labels = list(dict.fromkeys(row.architecture for row in rows))
    styles: dict[str, dict[str, Any]] = {
        label: {"color": f"C{k % 10}", "linestyle": ("-", "--", ":")[k // 10 % 3]}
        for k, label in enumerate(labels)
    }
    alpha = 1.0 if len(labels) == len(rows) else 0.5
    for row, curve in zip(rows, curves, strict=True):
        spent, error, style = curve[:, 0], np.clip(curve[:, 1], *_RANGE), styles[row.architecture]
        axes.plot(spent, error, linewidth=1.3, alpha=alpha, **style)
        axes.plot(spent[-1:], error[-1:], "o" if row.status == "SUCCESS" else "x", c=style["color"])
    entries: list[tuple[Artist, str]] = [
        (Line2D([], [], **style), label) for label, style in styles.items()
    ]
    for marker, meaning in (("o", "claimed success"), ("x", "did not")):
        entries.append((Line2D([], [], color="0.3", linestyle="", marker=marker), meaning))
    add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.0, 1.0))
