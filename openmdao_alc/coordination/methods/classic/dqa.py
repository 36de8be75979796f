"""Diagonal quadratic approximation (Li, Lu and Michalek 2008).

The products of two owners' terms in the penalty are linearized about the last iterate. Every owner
then sees the others where they were, so all optimize at once, and the iterate takes a share of
their moves, by a line search on the penalty. That share is 1/N if N owners all close one gap, and
more if they move together.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...data.records import Round
from ...data.structure import Array
from .alternating import Sweeping
from .centralized import Centralized
from .sequential import Sequential
from .weights import Pace, Progress

_LONGEST_STEP = 0.9
"""With whole moves, two owners could swap places for ever."""

dqa = Sweeping(longest=4, share=1.0, pace=Pace(beta=2.0, gamma=0.5))
truncated_dqa = Sweeping()


class SimultaneousCentralized(Centralized):
    """The master (6) at the same time as the subproblems (7). A link has two owners."""

    def _follow(self, record: Round, multipliers: Array, weights: Array) -> tuple[Array, Array]:
        design = self._solve_master(self._responses, multipliers, weights)
        move, change = design - self._design, record.responses - self._responses
        share = _step_length(weights, [move[self._links], -change])
        return self._design + share * move, self._responses + share * change


class Simultaneous(Sequential):
    """The subproblems (11) and any master, all in one stage."""

    def _stages(self) -> list[list[int]]:
        return [list(range(len(self._session.decomposition.blocks)))]

    def advance(self, record: Round, multipliers: Array, weights: Array) -> Progress:
        """Take a share of every owner's move."""
        solved = self._values
        self._values = self._before.copy()
        self._solve_master(multipliers, weights)
        moves = (solved - self._before) + (self._values - self._before)
        changes = []
        for share in self._shares.values():
            changes.append(np.zeros(len(weights)))
            changes[-1][share.constraints] = share.factors @ moves[share.entries]
        self._values = self._before + _step_length(weights, changes) * moves
        self._before = self._values.copy()
        drifts = np.sqrt(self._squares @ moves**2 / 2)
        return Progress(self._gaps(), self._gaps(), drifts)


def _step_length(weights: Array, changes: Sequence[Array]) -> float:
    """Return the best share of the moves, from each owner's change of the relaxed constraints.

    An owner that has minimized alone has a slope of at least twice its own |w * change|^2 along its
    move, and the penalty curves by twice that of the summed change.
    """
    parts = weights * np.array(changes)
    alone, together = (parts**2).sum(), (parts.sum(axis=0) ** 2).sum()
    return float(alone / together) if alone < _LONGEST_STEP * together else _LONGEST_STEP
