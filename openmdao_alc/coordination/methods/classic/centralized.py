"""The paper's section 3: subproblems (7), all at once, under the master (6)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...data.penalty import Penalty
from ...data.records import Round
from ...data.structure import Array
from ...local.confinement import Confined
from ...local.tasks import Optimize
from ...session import Session
from ...solvers.master import solve_master
from ..newton.master import first_slopes
from .assessment import assess
from .weights import Progress

_OWN_SHARE = 0.6

MasterOptimizer = Callable[[Session, Penalty, Array, Array, Array], Array | None]
"""A user's solver of (6), from the penalty, responses, start and tether. None if it fails."""


class Centralized:
    """Relaxes c = target - response for every link, support variables among them."""

    def __init__(
        self, session: Session, responses: Array, optimizer: MasterOptimizer | None = None
    ) -> None:
        self._optimizer = optimizer
        self._session, self._links = session, session.decomposition.links
        self._design, self._responses = session.design, responses
        self._last: tuple[Array, Array] | None = None
        self._targets = self._design[self._links]

    @property
    def sizes(self) -> Array:
        """The size of each link."""
        return self._session.link_sizes

    def start(self) -> tuple[Array, Array | None]:
        """Return the first multipliers, and the weights if there is a round to go on from."""
        session, restart = self._session, self._session.restart
        if restart is None:
            return first_slopes(session), None
        self._targets = restart.targets
        return restart.multipliers, restart.weights

    def sweep(self, multipliers: Array, weights: Array, tolerance: float) -> Round:
        """Optimize every subproblem once."""
        session, penalty = self._session, Penalty(self._targets, multipliers, weights)
        session.number += 1
        unit = session.objective_size
        tasks = {
            index: Confined(Optimize(penalty.part(span), session.points[index], tolerance, unit))
            for index, span in enumerate(session.decomposition.spans)
        }
        return assess(session, list(session.run(tasks).values()), penalty, self._design)

    def gaps(self, record: Round) -> Array:
        """Return c as the subproblems have left it."""
        return record.targets - record.responses

    def advance(self, record: Round, multipliers: Array, weights: Array) -> Progress:
        """Solve the master, and tell what the round did."""
        penalty = Penalty(self._targets, multipliers, weights)
        self._design, self._responses = self._follow(record, multipliers, weights)
        self._targets = self._design[self._links]
        gaps, drifts = self._targets - self._responses, self._targets - penalty.targets
        slopes = penalty.slopes(record.responses)
        last, self._last = self._last, (slopes, record.responses)
        if last is None:
            return Progress(gaps, gaps, drifts)
        # The targets' moves show the curvature of all blocks together, and a block's own its own.
        own = (slopes - last[0]) / (2 * weights**2), record.responses - last[1]
        blend = _OWN_SHARE * np.abs(own) + (1 - _OWN_SHARE) * np.abs([gaps, drifts])
        return Progress(gaps, *blend)

    def _follow(self, record: Round, multipliers: Array, weights: Array) -> tuple[Array, Array]:
        """Return the master's variables and the responses from which the next sweep starts."""
        return self._solve_master(record.responses, multipliers, weights), record.responses

    def _solve_master(self, responses: Array, multipliers: Array, weights: Array) -> Array:
        session, design = self._session, self._design
        tether = session.objective_size / session.sizes**2
        if self._optimizer is not None:
            penalty = Penalty(self._targets, multipliers, weights)
            if (found := self._optimizer(session, penalty, responses, design, tether)) is not None:
                return found
        return solve_master(session.decomposition, responses, multipliers, weights, design, tether)[
            0
        ]
