"""Collaborative optimization (Braun), with support variables as in the paper's section 6.

A subproblem comes as near to its targets as its own constraints allow: it minimizes
J = |(targets - responses) / sizes|^2, with its objective among the responses. The master needs
J* = 0, where J* has no slope. So it is given the distance, sqrt(J*), which has one.
"""

from __future__ import annotations

import numpy as np

from ...data.penalty import Penalty
from ...local.extension import Extension
from ...local.subproblem import Subproblem
from .bilevel import Architecture
from .pressure import Budgets
from .request import ALLOWANCE, Optimum, Request

_TOLERANCE = 1e-6


def _solve(subproblem: Subproblem, request: Request) -> Optimum:
    block, none = subproblem.block, np.zeros(0)
    subproblem.charge(optimizations=1)
    responses = np.eye(block.height)
    mix = np.vstack([0 * responses[0], responses[1:], responses[0]])
    extension = Extension(mix, none, none, block.constraint_lower, block.constraint_upper)
    penalty = Penalty(request.targets, 0 * request.targets, np.sqrt(0.5) / request.sizes)
    point, least = request.start, ALLOWANCE * request.tol
    distance = np.sqrt(2 * penalty.value((mix @ subproblem.values(point))[block.link_rows]))
    size = np.inf
    # The direction to the targets is only as good as the solve is against the distance that's left.
    while max(distance, least) < 0.01 * size:
        size = max(distance, least)
        report = extension.optimize(subproblem, penalty, point, _TOLERANCE, size)
        point = report.solution.point
        distance = float(np.linalg.norm(report.slopes * request.sizes))
    if distance < 1e-2 * least:
        return Optimum(report.solution, 0.0, 0 * report.slopes)
    return Optimum(report.solution, distance, report.slopes / distance)


collaborative = Architecture(_solve, Budgets)
