"""What ``run_driver()`` returns."""

from __future__ import annotations

import math
from collections.abc import Mapping

from openmdao.core.driver import Driver, DriverResult

from ..coordination.data.records import Cost
from ..coordination.data.structure import Array
from ..reporting.history import History
from ..tables import markup


class CoordinationResult(DriverResult):
    """OpenMDAO's result, and what only a decomposed optimization can tell.

    ``iter_count`` is the rounds of this call, and ``model_evals`` its runs of the whole model.

    Attributes
    ----------
    message : str
        Why the run ended and, after a failure, what to try.
    objective : float
        Of the whole model, at the design that was left in the Problem.
    inconsistency, dual_residual : float
        The scaled residuals at that design.
    joint_steps : int
        How many of this call's rounds were joint steps, in which no subproblem was optimized.
    evaluations, gradients, optimizations, seconds : dict
        What each subproblem spent.
    prices : dict
        For each linking constraint, d(objective)/d(bound) in the user's units.
    multipliers : dict
        The negatives of `prices`, which is the sign of ``compute_lagrange_multipliers()``.
    shares : dict
        For each affine linking constraint, its terms by owner.
    """

    def __init__(self, driver: Driver) -> None:
        super().__init__(driver)
        self.reset()

    def reset(self) -> None:
        """Forget the last run."""
        super().reset()
        self.message = ""
        self.objective = self.inconsistency = self.dual_residual = math.nan
        self.joint_steps = 0
        self.evaluations: dict[str, int] = {}
        self.gradients: dict[str, int] = {}
        self.optimizations: dict[str, int] = {}
        self.seconds: dict[str, float] = {}
        self.prices: dict[str, Array] = {}
        self.multipliers: dict[str, Array] = {}
        self.shares: dict[str, dict[str, Array]] = {}

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  message     : {self.message}"

    def _repr_html_(self) -> str:
        names = "exit_status", "objective", "iter_count", "joint_steps", "inconsistency"
        facts = [(name, getattr(self, name)) for name in (*names, "dual_residual", "runtime")]
        prices = [
            (f"{name}[{entry}]" if len(entries) > 1 else name, price)
            for name, entries in self.prices.items()
            for entry, price in enumerate(entries)
            if not math.isnan(price)
        ]
        costs = [
            (name, count, self.gradients[name], round(self.seconds[name], 3))
            for name, count in self.evaluations.items()
        ]
        tables = (
            (("Result", "Value"), facts),
            (("Linking constraint", "Price"), prices),
            (("Subproblem", "Evaluations", "Gradients", "Seconds"), costs),
        )
        parts = [markup.table(heads, markup.abridged(rows)) for heads, rows in tables if rows]
        return markup.for_notebook([markup.paragraph(self.message), *parts])


def conclude(result: CoordinationResult, history: History, costs: Mapping[str, Cost]) -> None:
    """Fill in what the history of a run that has ended says of its final round."""
    result.exit_status, result.message = str(history.exit_status), str(history.message)
    result.joint_steps = int(history.joint.sum())
    for name, cost in costs.items():
        result.evaluations[name], result.gradients[name] = cost.evaluations, cost.gradients
        result.optimizations[name], result.seconds[name] = cost.optimizations, cost.seconds
    if history.final_round is None:
        return
    row = history.rounds.tolist().index(history.final_round)
    result.inconsistency = float(history.inconsistency[row])
    result.dual_residual = float(history.dual_residual[row])
    result.prices = {name: table[row].copy() for name, table in history.prices.items()}
    result.multipliers = {name: 0.0 - price for name, price in result.prices.items()}
    result.shares = {
        name: {owner: table[row].copy() for owner, table in shares.items()}
        for name, shares in history.shares.items()
    }
