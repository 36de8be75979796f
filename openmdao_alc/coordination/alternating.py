"""The paper's centralized ALC-BS, by the alternating direction method of multipliers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .diagnosis import failure
from .master import solve_master
from .penalty import Penalty
from .records import Round, SolveStatus, Status
from .session import Halt, Session
from .weights import BalancedWeights


def alternating(session: Session) -> Iterator[Round]:
    """Alternate the subproblems (7), the master (6), and an update of multipliers and weights."""
    decomposition, links = session.decomposition, session.decomposition.links
    session.begin()
    rule = BalancedWeights(session)
    design = session.design
    penalty = Penalty(design[links], np.zeros(len(links)), rule.weights())
    if restart := session.restart:
        penalty = Penalty(restart.targets, restart.multipliers, rule.weights())
    tolerance, failures = 1e-3, 0
    while True:
        record = session.assess(session.optimize(penalty, tolerance), penalty, design)
        yield record
        statuses = {solution.status for solution in record.solutions}
        failures = 0 if statuses == {SolveStatus.SOLVED} else failures + 1
        if failures > 8:
            raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)
        if not record.accepted:
            continue
        session.adopt(record)
        tether = session.objective_size / session.sizes**2
        design, _ = solve_master(
            decomposition, record.responses, penalty.multipliers, penalty.weights, design, tether
        )
        moved = Penalty(design[links], penalty.multipliers, penalty.weights)
        multipliers = moved.slopes(record.responses)  # v + 2 w * w * c
        if SolveStatus.EVALUATION_FAILED in statuses:
            rule.stiffen()
        rule.update(record, moved.targets - record.responses, moved.targets - penalty.targets)
        penalty = Penalty(moved.targets, multipliers, rule.weights())
        tolerance = min(1e-3, 0.1 * min(record.inconsistency, record.dual_residual))
