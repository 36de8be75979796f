"""A second opinion on a subproblem that looks infeasible: SciPy's SLSQP, on the user's own scales.

From a poor guess, such as a straight line for a trajectory, the values say little of the sizes. A
model that was scaled until an optimizer could solve it holds that knowledge in its `ref`s.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from ..data.structure import Array, EvaluationError
from .evaluator import Evaluator

_ITERATIONS = 100
_FEASIBLE = 1e-6


def rescue(evaluator: Evaluator, start: Array) -> Array | None:
    """Return a point that meets the block's constraints, or None."""
    block, rows = evaluator.block, evaluator.block.constraint_rows
    if block.refs is None:
        return None
    units, limits = block.refs
    lower, upper = block.constraint_lower, block.constraint_upper

    def unscaled(scaled: Array) -> Array:
        return np.clip(scaled * units, block.lower, block.upper)

    def held(scaled: Array) -> Array:
        try:
            return evaluator.values(unscaled(scaled))[rows]
        except EvaluationError:  # far out on every side, so that the line search steps back
            return np.where(np.isfinite(upper), 1e10, -1e10) * limits

    def side(kind: str, chosen: np.ndarray, bound: Array, sign: float) -> dict[str, Any]:
        factors = sign / limits[chosen]

        def slopes(scaled: Array) -> Array:
            return evaluator.jacobian(unscaled(scaled))[rows][chosen] * np.outer(factors, units)

        return {"type": kind, "fun": lambda x: factors * (held(x) - bound)[chosen], "jac": slopes}

    equal = lower == upper
    sides = [
        ("eq", equal, lower, 1.0),
        ("ineq", np.isfinite(lower) & ~equal, lower, 1.0),
        ("ineq", np.isfinite(upper) & ~equal, upper, -1.0),
    ]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")
            scaled = minimize(
                lambda x: (0.0, 0 * x),
                start / units,
                jac=True,
                method="SLSQP",
                bounds=Bounds(block.lower / units, block.upper / units),
                constraints=[side(*given) for given in sides if given[1].any()],
                options={"ftol": _FEASIBLE, "maxiter": _ITERATIONS},
            ).x
        point = unscaled(scaled)
        excess = block.excess(evaluator.values(point))
        evaluator.jacobian(point)
    except EvaluationError:
        return None
    return point if (excess <= 100 * _FEASIBLE * limits).all() else None
