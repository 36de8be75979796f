"""Diagonal quadratic approximation (Li, Lu and Michalek 2008).

The products of two owners' terms in the penalty are linearized about the last iterate. Every owner
then sees the others where they were, so all optimize at once, and the iterate takes a share of
their moves. That share is 1/N, where N is the most owners that one relaxed constraint has: each of
them closes the whole gap, and Ruszczynski (1995) proves convergence below 1/(N - 1).
"""

from __future__ import annotations

import numpy as np

from ...data.records import Round
from ...data.structure import Array
from .alternating import Sweeping
from .centralized import Centralized
from .sequential import Sequential
from .weights import Pace, Progress

dqa = Sweeping(longest=4, share=1.0, pace=Pace(beta=2.0, gamma=0.5))
truncated_dqa = Sweeping()


class SimultaneousCentralized(Centralized):
    """The master (6) at the same time as the subproblems (7). A link has two owners."""

    def _follow(self, record: Round, multipliers: Array, weights: Array) -> tuple[Array, Array]:
        design = self._solve_master(self._responses, multipliers, weights)
        return (self._design + design) / 2, (self._responses + record.responses) / 2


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
        owners = np.concatenate([share.constraints for share in self._shares.values()])
        self._values = self._before + moves / np.bincount(owners).max(initial=1)
        self._before = self._values.copy()
        drifts = np.sqrt(self._squares @ moves**2 / 2)
        return Progress(self._gaps(), self._gaps(), drifts)
