"""The record of a round whose subproblems have priced their own links."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Round
from ...data.structure import Array
from ...local.subproblem import Report
from ...session import BlockFailure, Session
from ...solvers.master import project


def assess(session: Session, reports: Sequence[Report], penalty: Penalty, previous: Array) -> Round:
    """Put a round to the KKT test. `previous` has the master variables that have no link.

    The master's own limits get the multipliers that hold the design against the links' prices.
    """
    decomposition, problem, master = (
        session.decomposition,
        session.problem,
        session.decomposition.master,
    )
    solutions, multipliers = [one.solution for one in reports], np.zeros(len(problem.lower))
    prices = multipliers[problem.width :]
    for report, columns, rows in zip(reports, problem.columns, problem.rows, strict=True):
        multipliers[columns] = report.bounds
        prices[rows] = -np.append(report.solution.constraint_multipliers, report.slopes)
    try:
        candidate = session.candidate(session.solved(solutions, previous), multipliers)
    except BlockFailure as failure:
        return session.failed(failure, penalty)
    scales, design = candidate.scales, candidate.at.variables[problem.y]
    forces = master.cost - decomposition.gather(prices[problem.gaps])
    holders = np.maximum(decomposition.counts, 1)
    curvature = holders * scales.objective / scales.variables[problem.y] ** 2
    slid, holding = project(master, design - forces / curvature, curvature)
    bounded = (slid == master.lower) | (slid == master.upper)
    unbalanced = curvature * (design - slid) - forces + holding @ master.matrix
    multipliers[problem.y] = bounded * unbalanced
    prices[problem.linking] = -holding
    kinks = {index: one.kinks for index, one in enumerate(reports) if one.kinks}
    return session.judge(replace(candidate, kinks=kinks), penalty, solutions)
