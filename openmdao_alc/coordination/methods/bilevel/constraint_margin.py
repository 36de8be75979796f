"""Constraint margins (Haftka and Watson), with support variables as in the paper's section 6.

The targets are fixed parameters of a subproblem. It maximizes the least scaled margin of its own
constraints, of its budget, and of ``response = target`` for each link that it computes. The master
needs every margin to be at least zero.
"""

from __future__ import annotations

import numpy as np

from ...data.penalty import Penalty
from ...local.extension import Extension
from ...local.subproblem import Subproblem
from .bilevel import Architecture
from .pressure import Budgets
from .request import Optimum, Request

_TOLERANCE = 1e-7
_SHIFT = 2.0
"""The variable is this minus the margin, which keeps its size near one."""


def _solve(subproblem: Subproblem, request: Request) -> Optimum:
    block = subproblem.block
    subproblem.charge(optimizations=1)
    targets, copied = request.targets[:-1], block.copies >= 0
    point, fixed = request.start.copy(), block.copies[copied]
    point[fixed] = targets[copied]

    # Each limit on a response is ``sign * (response - limit) + margin * size <= 0``.
    aims = np.where(copied, np.inf, targets)
    upper = np.concatenate([request.targets[-1:], block.constraint_upper, aims])
    lower = np.concatenate([[-np.inf], block.constraint_lower, aims])
    sizes = np.concatenate([request.sizes[-1:], request.constraint_sizes, request.sizes[:-1]])
    responses = np.eye(block.height)
    limits = np.concatenate([upper, -lower])
    finite = np.isfinite(limits)
    signs, limits = np.vstack([responses, -responses])[finite], limits[finite]
    sizes = np.abs(signs) @ sizes
    mix = np.column_stack(
        [
            np.vstack([0 * responses[0], signs, responses[block.link_rows]]),
            np.concatenate([[1.0], -sizes, 0 * targets]),
        ]
    )
    ranges = np.full(len(limits), -np.inf), limits - _SHIFT * sizes
    extension = Extension(mix, np.ones(1), np.full(1, np.inf), *ranges)
    shortfall = ((signs @ subproblem.values(point) - limits) / sizes).max()
    start = np.append(point, max(_SHIFT + shortfall, 1.0))
    free = Penalty(*np.zeros((3, len(targets))))
    solution = extension.optimize(subproblem, free, start, _TOLERANCE, 1.0, fixed).solution

    # A target is a limit, or else a parameter of the responses that have limits.
    prices = solution.constraint_multipliers @ signs
    gradient = prices[block.link_rows].copy()
    gradient[copied] = -prices @ subproblem.jacobian(solution.point[:-1])[:, fixed]
    excess = solution.values[1 : 1 + len(limits)] - extension.constraint_upper
    value = solution.point[-1] - _SHIFT - solution.constraint_multipliers @ excess
    return Optimum(solution, value, np.append(gradient, prices[0]))


constraint_margin = Architecture(_solve, Budgets)
