"""Penalty decomposition (DeMiguel and Murray), with support variables as in the paper's section 6.

A subproblem minimizes its objective plus a penalty on its gaps, with no multipliers. The master
minimizes the sum of the optimal values.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ...data.penalty import Penalty
from ...data.structure import Array
from ...local.extension import Extension
from ...local.subproblem import Subproblem
from .bilevel import Architecture
from .pressure import Penalties
from .request import Optimum, Request

_TOLERANCE = 1e-7
_FIRST_SLOPE = 3.0


def _solve_quadratic(subproblem: Subproblem, request: Request) -> Optimum:
    """Solve equation (7) with v = 0. The gaps close only as the weights grow without bound."""
    size = request.objective_size
    penalty = Penalty(request.targets, 0 * request.targets, _weights(request))
    report = subproblem.optimize(penalty, request.start, _TOLERANCE, size)
    values = report.solution.values
    value = values[0] + penalty.value(values[subproblem.block.link_rows])
    return Optimum(report.solution, value / size, report.slopes / size)


def _solve_absolute(subproblem: Subproblem, request: Request) -> Optimum:
    """Penalize the gaps' absolute values, for which a slope above their multipliers is enough.

    The kink at zero would make a curved valley that no master can follow, so it is rounded: two
    elastic variables take up each gap at that slope, and what they leave is squared (Huber's
    function). They count from one, not zero, so that they have the size of a link.
    """
    block, size = subproblem.block, request.objective_size
    subproblem.charge(optimizations=1)
    links, rows = len(block.links), block.link_rows
    responses = np.eye(block.height, block.height + 2 * links)
    stretch = 1.0 - responses.sum(axis=0)
    responses[rows, block.height :] = np.kron([1.0, -1.0], np.diag(request.sizes))
    bounds = np.ones(2 * links), np.full(2 * links, np.inf)
    mix = np.vstack([responses, stretch])
    extension = Extension(mix, *bounds, block.constraint_lower, block.constraint_upper)
    penalty = Penalty(
        np.append(request.targets, 2 * links),
        np.append(np.zeros(links), -request.slope * size),
        np.append(_weights(request), 0.0),
    )
    gaps = (request.targets - subproblem.values(request.start)[rows]) / request.sizes
    beyond = np.maximum(np.append(gaps, -gaps) - request.slope / request.stiffness, 0.0)
    start = np.append(request.start, 1 + beyond)
    report = extension.optimize(subproblem, penalty, start, _TOLERANCE, size)
    values = report.solution.values
    value = values[0] + penalty.value(values[rows.start :])
    return Optimum(report.solution, value / size, report.slopes[:-1] / size)


def _weights(request: Request) -> Array:
    return np.sqrt(0.5 * request.stiffness * request.objective_size) / request.sizes


inexact_penalty = Architecture(_solve_quadratic, Penalties)
exact_penalty = Architecture(_solve_absolute, partial(Penalties, slope=_FIRST_SLOPE))
