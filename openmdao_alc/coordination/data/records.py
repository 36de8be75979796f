"""What a coordination method tells the outside: a record a round, and an outcome at the end."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from .structure import Array, Block


class Status(Enum):
    """Why a run ended. The name is the driver's ``exit_status``."""

    SUCCESS = "the design is consistent, optimal and feasible"
    ITERATION_LIMIT = "the limit on rounds was reached"
    TIME_LIMIT = "the limit on time was reached"
    INFEASIBLE = "the constraints cannot all be met"
    UNBOUNDED = "the objective seems to have no limit"
    STALLED = "no step makes progress"
    SUBPROBLEM_FAILED = "a subproblem could not be optimized"
    EVALUATION_FAILED = "a subsystem could not be evaluated"
    VERIFICATION_FAILED = "the whole model does not confirm the subproblems' design"


class SolveStatus(Enum):
    """How one subproblem optimization ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    CAPPED = "stopped at the cap on its steps"
    """As planned: far from the optimum, a subproblem is not worth solving to the end."""
    UNFINISHED = "unfinished"
    EVALUATION_FAILED = "evaluation failed"


@dataclass(frozen=True)
class Cost:
    """What one block has spent."""

    evaluations: int = 0
    gradients: int = 0
    optimizations: int = 0
    seconds: float = 0.0

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.evaluations + other.evaluations,
            self.gradients + other.gradients,
            self.optimizations + other.optimizations,
            self.seconds + other.seconds,
        )


@dataclass(frozen=True)
class Solution:
    """Where one subproblem optimization ended."""

    status: SolveStatus
    point: Array
    values: Array
    """The block's responses at `point`."""
    constraint_multipliers: Array
    """d(objective)/d(bound) for each local constraint."""
    constraint_sizes: Array
    """The scale on which each local constraint's violation is judged."""
    message: str = ""

    @classmethod
    def failed(cls, block: Block, point: Array, message: str) -> Solution:
        """Return the solution of a block that cannot be evaluated."""
        nothing, values = np.zeros(len(block.constraint_lower)), np.full(block.height, np.nan)
        return cls(SolveStatus.EVALUATION_FAILED, point, values, nothing, nothing + 1, message)


@dataclass(frozen=True)
class Round:
    """One round: every subproblem optimized once. Nothing here is scaled but the residuals."""

    number: int
    accepted: bool
    objective: float
    inconsistency: float
    dual_residual: float
    design: Array
    """The master variables that agree best with the responses, within the linking constraints."""
    sizes: Array
    """The scale of each master variable."""
    prices: Array
    """d(objective)/d(bound) for each row of the master's matrix."""
    targets: Array
    """An entry a link, as are `responses`, `multipliers` and `weights`."""
    responses: Array
    multipliers: Array
    weights: Array
    solutions: Sequence[Solution]
    costs: Sequence[Cost]
    """What each block spent since the round before."""
    objective_size: float = 1.0
    state: Mapping[str, float | list[float]] = field(default_factory=dict)
    """What else the method needs in order to go on from this round."""
    row_sizes: Array = field(default_factory=lambda: np.zeros(0))
    """The scale on which the violation of each of the master's rows is judged."""
    noise: float = 0.0
    """The measured noise in the blocks' values, as a share of their sizes; 0 until it matters."""
    joint: bool = False
    """True for a joint step, in which the blocks were only evaluated."""
    bound_prices: Array = field(default_factory=lambda: np.zeros(0))
    """d(objective)/d(bound) for each block's variables and then the master's. A copy's is 0."""


@dataclass(frozen=True)
class Restart:
    """The part of an accepted round from which a run can go on.

    The blocks' points go into `Block.start`, and the round's design into `Master.start`.
    """

    number: int
    targets: Array
    multipliers: Array
    weights: Array
    sizes: Array
    state: Mapping[str, float | list[float]]

    def number_in(self, key: str, default: float, least: float, most: float) -> float:
        """Return an entry of the state, within limits, if it is a finite number."""
        value = self.state.get(key)
        usable = isinstance(value, float) and np.isfinite(value)
        return float(np.clip(value, least, most)) if usable else default  # type: ignore[arg-type]


@dataclass(frozen=True)
class Outcome:
    """How a run ended."""

    status: Status
    message: str
    """The cause, the worst links or constraints by name, and what to try."""
    best: Round | None
    """The last round after a success, else the best one; None if no round was finished."""
    rounds: int
    costs: Sequence[Cost]
    """What each block spent in the whole run."""


class Halt(Exception):
    """A method cannot go on. The loop tries its recoveries, and then says what is wrong."""

    def __init__(self, status: Status, reason: str = "", evidence: Round | None = None) -> None:
        super().__init__(reason)
        self.status, self.reason, self.evidence = status, reason, evidence
