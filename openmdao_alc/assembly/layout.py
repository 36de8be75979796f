"""What each number of a `Decomposition` stands for, in the user's terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

Kind = Literal["design", "shared", "coupling", "support", "sum", "constraint", "objective"]


class Label(NamedTuple):
    """One scalar. In `units`, its value is ``factor * value + offset``."""

    kind: Kind
    name: str
    """A coupling's promoted name; else the driver's name of a design variable or response.

    A support variable has the name and the index of its linking constraint or sum. A sum that a
    nonlinear function reads is labelled like a coupling, and so is the row that defines it.
    """
    position: int
    """Where it stands in the driver's flat vector of that name, or in a coupling's output."""
    text: str
    """Its name in messages, such as ``z[1]``."""
    units: str | None
    factor: float = 1.0
    offset: float = 0.0
    block: str | None = None
    """The block that computes it, for a coupling or a support variable."""


@dataclass(frozen=True)
class BlockLayout:
    """The labels of one block."""

    name: str
    systems: Sequence[str]
    """The paths of the components that it runs."""
    variables: Sequence[Label]
    constraints: Sequence[Label]
    links: Sequence[Label]
    """The label of each link's master variable."""


@dataclass(frozen=True)
class Layout:
    """The labels of a whole decomposition, in its order."""

    blocks: Sequence[BlockLayout]
    variables: Sequence[Label]
    """The master's."""
    rows: Sequence[Label]
    """A row's offset includes the constant term of its linking function."""
    objective: Label
    """Its factor includes `sign`, so that it turns the minimized objective into the user's."""
    sign: float
    """-1 if the objective is maximized, else 1."""
