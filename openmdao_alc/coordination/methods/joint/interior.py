"""Joint steps by IPOPT, as a second opinion.

It shares no mechanism with the master: it has a line search, a barrier, its own curvature, and the
user's refs for scales, which is what the model was tuned for. So it fails on other problems. It
takes more gradients, which makes it a recovery.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...data.matrices import Entries
from ...data.penalty import Penalty
from ...data.records import Round
from ...data.stacked import Iterate, Linearized
from ...data.structure import Array
from ...session import BlockFailure, Session
from ...solvers.nlp import iterates
from ..newton.master import fitted_multipliers
from .idf import idf

_PATIENCE, _PROGRESS = 25, 0.9
"""It ends after this many rounds in a row that keep that share of the violation and residual."""
_NEAR = 1e-4
"""From this residual on, the master's steps are the quicker, and they know of kinks and noise."""
_RESTORED = 1e-2
"""From this violation on, they are worth a try where IPOPT has stalled."""


def interior_point(session: Session) -> Iterator[Round]:
    """Take IPOPT's steps for as long as they gain, and then the master's."""
    scaled, lowest, idle, violation = _Scaled(session), np.full(2, np.inf), 0, np.inf
    with closing(iterates(scaled, scaled.start, session.at.jacobian)) as points:
        for point in points:
            yield _adopt(session, scaled.linearize(point))
            errors = np.array([session.residuals.violation, max(session.residuals)])
            idle = (idle + 1) * (np.maximum(errors, _NEAR) > _PROGRESS * lowest).all()
            lowest, violation = np.minimum(errors, lowest), errors[0]
            if idle > _PATIENCE or errors[1] < _NEAR:
                break
    if violation < _RESTORED:
        yield from idf(session)


def _adopt(session: Session, at: Linearized) -> Round:
    """Have the session go on from an iterate, and return its record."""
    problem, multipliers = session.problem, fitted_multipliers(session, at, session.scales)
    session.number += 1
    candidate = session.candidate(at, multipliers)
    session.adopt(candidate)
    slopes = -multipliers[problem.width + problem.gaps]
    penalty = Penalty(at.variables[problem.targets], slopes, 0 * slopes)
    return replace(session.judge(candidate, penalty), joint=True)


class _Scaled:
    """The stacked problem as a `Nonlinear`. What has no `ref`, as a coupling, keeps its size."""

    def __init__(self, session: Session) -> None:
        self._session, self._problem = session, session.problem
        problem, scales, made = session.problem, session.scales, session.problem.computed[1]
        sizes = problem.refs.variables.copy()
        sizes[made] = scales.variables[made]
        self._sizes = sizes[problem.originals]
        rows = np.where(np.isfinite(problem.refs.limits), problem.refs.limits, scales.rows)
        self._units, limits = np.append(scales.objective, rows), np.append(self._sizes, rows)
        self.lower, self.upper = problem.lower / limits, problem.upper / limits
        self.start = session.at.variables / self._sizes
        self._last: Iterate = session.at

    def _evaluate(self, point: Array) -> Iterate:
        problem, variables = self._problem, self._problem.clip(point * self._sizes)
        if not np.array_equal(variables, self._last.variables):
            self._last = self._session.evaluate(problem.points(variables), variables[problem.y])
        return self._last

    def linearize(self, point: Array) -> Linearized:
        at = self._evaluate(point)
        self._last = at = at if isinstance(at, Linearized) else self._session.linearize(at)
        return at

    def values(self, point: Array) -> Array | None:
        try:
            at = self._evaluate(point)
        except BlockFailure:
            return None
        return np.append(at.objective, at.rows) / self._units

    def jacobian(self, point: Array) -> Entries | None:
        try:
            at = self.linearize(point)
        except BlockFailure:
            return None
        whole = Entries.joined([Entries.of(at.gradient[None]), at.jacobian.at(1, 0)])
        return whole.scaled(1 / self._units, self._sizes)
