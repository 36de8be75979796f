"""The paper's section 3: subproblems (7), all at once, under the master (6)."""

from __future__ import annotations

from .master import solve_master
from .penalty import Penalty
from .records import Round
from .session import Session
from .structure import Array
from .tasks import Optimize


class Centralized:
    """Relaxes c = target - response for every link, support variables among them."""

    def __init__(self, session: Session, responses: Array) -> None:
        self._session, self._links = session, session.decomposition.links
        self._design = session.design
        self._targets = self._design[self._links]

    @property
    def sizes(self) -> Array:
        """The size of each link."""
        return self._session.link_sizes

    def resumed(self) -> tuple[Array, Array] | None:
        """Return the multipliers and weights of the round to go on from, if there is one."""
        restart = self._session.restart
        if restart is None or not restart.weights.all():
            return None
        self._targets = restart.targets
        return restart.multipliers, restart.weights

    def sweep(self, multipliers: Array, weights: Array, tolerance: float) -> Round:
        """Optimize every subproblem once."""
        session, penalty = self._session, Penalty(self._targets, multipliers, weights)
        session.number += 1
        tasks = {
            index: Optimize(
                Penalty(self._targets[span], multipliers[span], weights[span]),
                session.points[index],
                tolerance,
                session.objective_size,
            )
            for index, span in enumerate(session.decomposition.spans)
        }
        return session.assess(list(session.run(tasks).values()), penalty, self._design)

    def advance(self, record: Round, multipliers: Array, weights: Array) -> tuple[Array, Array]:
        """Solve the master. Return the gaps, and how far the targets have moved."""
        session, before = self._session, self._targets
        tether = session.objective_size / session.sizes**2
        self._design, _ = solve_master(
            session.decomposition, record.responses, multipliers, weights, self._design, tether
        )
        self._targets = self._design[self._links]
        return self._targets - record.responses, self._targets - before
