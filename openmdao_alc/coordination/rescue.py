"""A second opinion on a subproblem that looks infeasible: SciPy's SLSQP, on the user's own scales.

From a poor guess, such as a straight line for a trajectory, the values say little of the sizes. A
model that was scaled until an optimizer could solve it holds that knowledge in its `ref`s.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from .evaluator import Evaluator
from .penalty import Penalty
from .structure import Array, EvaluationError

_ITERATIONS = 150
_FEASIBLE = 1e-4


def rescue(evaluator: Evaluator, penalty: Penalty, start: Array) -> Array | None:
    """Return a point that meets the block's constraints and lowers equation (7), or None."""
    block = evaluator.block
    if block.refs is None:
        return None
    refs, rows, links = block.refs, block.constraint_rows, block.link_rows
    lower, upper = block.constraint_lower, block.constraint_upper
    feasible: list[Array] = []

    def unscaled(scaled: Array) -> Array:
        return np.clip(scaled * refs.variables, block.lower, block.upper)

    def values(scaled: Array) -> Array:
        try:
            return evaluator.values(unscaled(scaled))
        except EvaluationError:  # which makes the line search step back
            return np.append(1e20 * refs.objective, evaluator.values(start)[1:])

    def objective(scaled: Array) -> float:
        found = values(scaled)
        return float(found[0] + penalty.value(found[links])) / refs.objective

    def gradient(scaled: Array) -> Array:
        point = unscaled(scaled)
        found, jacobian = evaluator.values(point), evaluator.jacobian(point)
        if (abs(found[rows] - np.clip(found[rows], lower, upper)) <= _FEASIBLE * refs.limits).all():
            feasible[:] = [point]
        slopes = jacobian[0] - penalty.slopes(found[links]) @ jacobian[links]
        return slopes * refs.variables / refs.objective

    def side(kind: str, chosen: np.ndarray, bound: Array, sign: float) -> dict[str, Any]:
        factors = sign / refs.limits[chosen]
        return {
            "type": kind,
            "fun": lambda scaled: factors * (values(scaled)[rows][chosen] - bound[chosen]),
            "jac": lambda scaled: (
                evaluator.jacobian(unscaled(scaled))[rows][chosen]
                * np.outer(factors, refs.variables)
            ),
        }

    equal = lower == upper
    sides = [
        ("eq", equal, lower, 1.0),
        ("ineq", np.isfinite(lower) & ~equal, lower, 1.0),
        ("ineq", np.isfinite(upper) & ~equal, upper, -1.0),
    ]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")
            found = minimize(
                objective,
                start / refs.variables,
                jac=gradient,
                method="SLSQP",
                bounds=Bounds(block.lower / refs.variables, block.upper / refs.variables),
                constraints=[side(*given) for given in sides if given[1].any()],
                options={"ftol": 1e-6, "maxiter": _ITERATIONS},
            )
        gradient(found.x)
    except EvaluationError:
        pass
    return feasible[0] if feasible else None
