"""What the user may set about a coordination."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """The options that reach the mathematics. None leaves a choice to the method."""

    tol: float = 1e-6
    maxiter: int = 200
    deadline: float = float("inf")
    """The reading of ``time.perf_counter()`` after which no further round begins."""
    joint_steps: bool = True
    """Whether a split problem that is stuck may take steps that move all blocks together."""
    initial_weight: float | None = None
    """The first w, for links and an objective that are scaled to a size of one."""
    beta: float | None = None
    """The factor by which a weight changes."""
    gamma: float | None = None
    """A weight grows when its link's gap is above this share of the gap before."""
