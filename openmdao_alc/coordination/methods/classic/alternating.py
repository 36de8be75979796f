"""The paper's own algorithms: alternating directions, and nested exact and inexact inner loops.

All three sweep over the subproblems, and differ in when they update multipliers and weights. What
a sweep is depends on the form of coordination, which is a `Scheme`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ...data.records import Halt, Round, SolveStatus, Status
from ...data.structure import Array
from ...local.confinement import RAN_AWAY
from ...session import Session
from ...stopping.diagnosis import failure
from ..stagnation import until_stalled
from .centralized import Centralized
from .weights import Pace, Progress, Weights

_LOOSEST_SOLVE = 1e-3
_SOLVE_SHARE = 0.03
"""A subproblem is solved to this share of the smaller residual."""
_MOST_FAILURES = 20
_EVERY_SWEEP = Pace(beta=1.4, gamma=0.7)
_NARROW = 0.03
"""Until the scaled gaps are within this, every method updates after each sweep. From a far start,
the minimum of the first relaxed problem can be a degenerate design with no way back."""
_OUTBURST, _HARMLESS, _FADING = 3.0, 0.1, 0.7
"""A sweep is rejected if it leaves a gap so many times the recent ones, unless that is harmless.
Recent gaps count less by a factor each round."""
_MOST_REJECTIONS = 2
"""If stiffer weights have not helped by then, a subproblem's own constraints push it."""
_PATIENCE = 60


class Scheme(Protocol):
    """A form of coordination: the constraints c that it relaxes, and a sweep that lowers them."""

    @property
    def sizes(self) -> Array:
        """The size of each relaxed constraint."""

    def start(self) -> tuple[Array, Array | None]:
        """Return the first multipliers, and the weights if there is a round to go on from."""

    def sweep(self, multipliers: Array, weights: Array, tolerance: float) -> Round:
        """Optimize every subproblem once."""

    def gaps(self, record: Round) -> Array:
        """Return c as the subproblems have left it."""

    def advance(self, record: Round, multipliers: Array, weights: Array) -> Progress:
        """Solve the master, if there is one, and tell what the sweep did."""


Form = Callable[[Session, Array], Scheme]
"""Makes a scheme from a session that has begun, and the links' first responses."""


@dataclass(frozen=True)
class Sweeping:
    """A method of multipliers, whose inner loop is a series of sweeps."""

    longest: int = 1
    """The most sweeps between two updates of the multipliers."""
    share: float = 1.0
    """The inner loop ends sooner once the relaxed problem's gradient is this share of the gaps."""
    pace: Pace = _EVERY_SWEEP

    def __call__(self, session: Session, form: Form = Centralized) -> Iterator[Round]:
        rounds = self._rounds(_Sweeps(session, form(session, session.links)))
        return until_stalled(session, rounds, _PATIENCE + 2 * self.longest)

    def _rounds(self, sweeps: _Sweeps) -> Iterator[Round]:
        while self.longest == 1 or sweeps.width > _NARROW:
            yield sweeps.run()
            if sweeps.advance():
                sweeps.update(_EVERY_SWEEP)
        while True:
            for _ in range(self.longest):
                yield sweeps.run()
                if sweeps.advance() and sweeps.has_settled(self.share):
                    break
                sweeps.follow_sizes()
            sweeps.update(self.pace)


alternating = Sweeping()
"""The alternating direction method of multipliers."""
inexact = Sweeping(longest=8, share=1.0, pace=Pace(beta=2.0, gamma=0.5))
exact = Sweeping(longest=60, share=1e-3, pace=Pace(beta=2.2, gamma=0.4))


class _Sweeps:
    """The multipliers and weights of a scheme, and what becomes of subproblems that fail."""

    _record: Round

    def __init__(self, session: Session, scheme: Scheme) -> None:
        self._session, self._scheme, self._rule = session, scheme, Weights(session, scheme.sizes)
        self._multipliers, weights = scheme.start()
        if weights is not None:
            self._rule.resume(weights)
        self._weights = self._rule.weights()
        self._progress = Progress(*np.zeros((3, len(self._weights))))
        self._tolerance = _LOOSEST_SOLVE if weights is None else 0.0
        self._failures = self._rejections = 0
        self.width = np.inf
        """The widest scaled gap of late."""

    def run(self) -> Round:
        """Run a round. It is rejected if the penalty has failed to hold a subproblem."""
        # Under stiff weights, a step too short for the subproblems to take can leave a large force.
        tolerance = max(self._tolerance, _SOLVE_SHARE * self._session.tol)
        tolerance /= np.clip(0.1 * self._rule.stiffness.max(initial=0.0), 1.0, 1e3)
        record = self._scheme.sweep(self._multipliers, self._weights, tolerance)
        gaps, allowed = self._scaled(self._scheme.gaps(record)), _OUTBURST * self.width
        allowed = max(allowed, _HARMLESS)
        if any(one.message == RAN_AWAY for one in record.solutions):
            allowed = min(allowed, 0.9 * gaps.max(initial=0.0))
        if record.accepted and (gaps > allowed).any() and self._rejections < _MOST_REJECTIONS:
            self._rule.stiffen(gaps > allowed / 2)
            self._weights, self._rejections = self._rule.weights(), self._rejections + 1
            record = replace(record, accepted=False)
        self._record = record
        return record

    def _scaled(self, gaps: Array) -> Array:
        return np.abs(gaps) / self._scheme.sizes

    def advance(self) -> bool:
        """Go on from the last round, and tell whether it could be used."""
        record = self._record
        statuses = {solution.status for solution in record.solutions}
        self._failures = (self._failures + 1) * bool(failure(record))
        if self._failures > _MOST_FAILURES:
            raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)
        if not record.accepted:
            return False
        left = self._scaled(self._scheme.gaps(record))
        self._session.adopt()
        self._progress = self._scheme.advance(record, self._multipliers, self._weights)
        recent = _FADING * self.width if self.width < np.inf else 0.0
        self.width = np.append(left, self._scaled(self._progress.gaps)).max(initial=recent)
        residual = min(record.inconsistency, record.dual_residual)
        self._tolerance, self._rejections = min(_LOOSEST_SOLVE, _SOLVE_SHARE * residual), 0
        if SolveStatus.EVALUATION_FAILED in statuses:
            # Stiffer weights keep the copies nearer to values at which the model ran.
            self._rule.stiffen()
        return True

    def has_settled(self, share: float) -> bool:
        """Tell whether the force that the last sweep left unbalanced is `share` of the gaps."""
        session, progress = self._session, self._progress
        forces = self._rule.stiffness * self._scaled(progress.drifts)
        force = forces.max(initial=0.0) * session.objective_size / session.scales.unit
        goal = max(share * self._scaled(progress.gaps).max(initial=0.0), session.tol / 2)
        return bool(min(force, self._record.dual_residual) <= goal)

    def follow_sizes(self) -> None:
        """Renew the weights within an inner loop, if the sizes they were set for are long gone."""
        self._rule.outweigh(self._multipliers, self._scheme.sizes)
        weights = self._rule.weights(self._scheme.sizes)
        if (np.abs(np.log(weights / self._weights)) > np.log(2.0)).any():
            self._weights = weights

    def update(self, pace: Pace) -> None:
        """Update the multipliers, v <- v + 2 w * w * c, and then the weights."""
        self._multipliers = self._multipliers + 2 * self._weights**2 * self._progress.gaps
        self._rule.update(self._record, self._scheme.sizes, self._progress, self._multipliers, pace)
        self._weights = self._rule.weights()
