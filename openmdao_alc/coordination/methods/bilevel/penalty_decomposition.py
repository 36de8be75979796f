"""Penalty decomposition (DeMiguel and Murray), with support variables as in the paper's section 6.

A subproblem minimizes its objective plus a penalty on its gaps, with no multipliers. The master
minimizes the sum of the optimal values.
"""

from __future__ import annotations

import numpy as np

from ...data.penalty import Penalty
from ...local.extension import Extension
from ...local.subproblem import Subproblem
from .bilevel import Architecture, Optimum, Request

_TOLERANCE = 1e-7


def _solve_quadratic(subproblem: Subproblem, request: Request) -> Optimum:
    """Solve equation (7) with v = 0. The gaps close only as the weights grow without bound."""
    size = request.objective_size
    weights = np.sqrt(0.5 * request.stiffness * size) / request.sizes
    penalty = Penalty(request.targets, 0 * request.targets, weights)
    report = subproblem.optimize(penalty, request.start, _TOLERANCE, size)
    values = report.solution.values
    value = values[0] + penalty.value(values[subproblem.block.link_rows])
    return Optimum(report.solution, value / size, report.slopes / size)


def _solve_absolute(subproblem: Subproblem, request: Request) -> Optimum:
    """Penalize the gaps' absolute values, which closes them once it outbids their multipliers.

    Each scaled gap is the difference of two elastic variables. These count from one, not zero, so
    that they have the size of a link.
    """
    block, size = subproblem.block, request.objective_size
    subproblem.charge(optimizations=1)
    links, first = len(block.links), block.link_rows.start
    responses = np.eye(block.height, block.height + 2 * links)
    stretched = responses[first:].copy()
    stretched[:, len(responses) :] = np.kron([1.0, -1.0], np.diag(request.sizes))
    stretch = 1.0 - responses.sum(axis=0)
    extension = Extension(
        np.vstack([responses[:first], stretched, responses[first:], stretch]),
        np.ones(2 * links),
        np.full(2 * links, np.inf),
        np.concatenate([block.constraint_lower, request.targets]),
        np.concatenate([block.constraint_upper, request.targets]),
    )
    penalty = Penalty(*np.zeros((3, links + 1)))
    penalty.targets[-1], penalty.multipliers[-1] = 2 * links, -request.stiffness * size
    gaps = (request.targets - subproblem.values(request.start)[first:]) / request.sizes
    start = np.concatenate([request.start, 1 + np.maximum(gaps, 0), 1 + np.maximum(-gaps, 0)])
    solution = extension.optimize(subproblem, penalty, start, _TOLERANCE, size).solution
    slopes = solution.constraint_multipliers[first - 1 :]
    value = solution.values[0] + penalty.value(solution.values[first + links :])
    value += slopes @ (request.targets - solution.values[first : first + links])
    return Optimum(solution, value / size, slopes / size)


inexact_penalty = Architecture(_solve_quadratic, stiffness=100.0)
exact_penalty = Architecture(_solve_absolute, stiffness=3.0, growth=3.0, exact=True)
