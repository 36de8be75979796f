"""The record of a round whose subproblems do not price their links as the KKT test needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Round, Solution
from ...data.structure import Array
from ...session import BlockFailure, Session
from ..newton.master import fitted_multipliers


def certify(session: Session, solutions: Sequence[Solution], targets: Array) -> Round:
    """Put a round to the KKT test, with the multipliers that fit its gradients best."""
    problem = session.problem
    aims, none = targets[session.decomposition.links], np.zeros(len(problem.gaps))
    try:
        reached = session.solved(solutions, targets)
        candidate = session.candidate(reached, np.zeros(len(problem.lower)))
    except BlockFailure as error:
        return session.failed(error, Penalty(aims, none, none))
    multipliers = fitted_multipliers(session, candidate.at, candidate.scales)
    penalty = Penalty(aims, -multipliers[problem.width :][problem.gaps], none)
    return session.judge(replace(candidate, multipliers=multipliers), penalty, solutions)
