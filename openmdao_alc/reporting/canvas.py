"""matplotlib, imported only on demand, without pyplot, and with users' names kept as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .digest import shorten

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The properties of a text that may hold a user's name, in which "$" is only a letter."""

_LETTERS_ACROSS, _LETTERS_OF_A_KEY = 66, 8

NO_MATPLOTLIB = (
    "Plots need matplotlib, which is not installed. It is in openmdao_alc's [plot] extra: "
    "pip install matplotlib"
)


def new_figure(width: float, height: float) -> Figure:
    """Return a figure of that size in inches, which pyplot knows nothing of."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(NO_MATPLOTLIB) from error
    return Figure(figsize=(width, height), layout="constrained")


def decorate(axes: Axes, title: str, x: str, y: str = "") -> None:
    """Give a plot its title, its labels and a quiet frame."""
    axes.set_title(shorten(title, 56), loc="left", fontsize="medium", fontweight="bold", **PLAIN)
    axes.set_xlabel(shorten(x, 60), **PLAIN)
    axes.set_ylabel(shorten(y, 36), **PLAIN)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.set_axisbelow(True)


def add_legend(axes: Axes, entries: Sequence[tuple[Artist, str]], **placement: Any) -> None:
    """Add a legend: unless it is placed, below the plot, where it covers no data."""
    from matplotlib.transforms import ScaledTranslation

    if not entries:
        return
    handles, names = [handle for handle, _ in entries], [shorten(name, 44) for _, name in entries]
    below_the_label = ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    placement = placement or {
        "loc": "upper left",
        "bbox_to_anchor": (0, 0),
        "bbox_transform": axes.transAxes + below_the_label,
        "borderaxespad": 0,
        "ncols": max(1, _LETTERS_ACROSS // (max(map(len, names)) + _LETTERS_OF_A_KEY)),
    }
    # The names are set afterwards, as matplotlib hides those that start with "_".
    legend = axes.legend(handles, ["-"] * len(names), fontsize="small", frameon=False, **placement)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)


def say(axes: Axes, text: str) -> None:
    """Fill a plot that has nothing to show with the reason."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", **PLAIN)
    axes.set(xticks=[], yticks=[])
