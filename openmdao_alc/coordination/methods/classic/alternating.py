"""The paper's own algorithms: alternating directions, and nested exact and inexact inner loops.

All three sweep over the subproblems, and differ in when they update multipliers and weights. What
a sweep is depends on the form of coordination, which is a `Scheme`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ...data.records import Halt, Round, SolveStatus, Status
from ...data.structure import Array
from ...session import Session
from ...stopping.diagnosis import failure
from .centralized import Centralized
from .weights import BalancedWeights, NestedWeights, Progress, Weights

_LOOSEST_SOLVE = 1e-3
_SOLVE_SHARE = 0.03
"""A subproblem is solved to this share of the smaller residual."""
_MOST_FAILURES = 20


class Scheme(Protocol):
    """A form of coordination: the constraints c that it relaxes, and a sweep that lowers them."""

    @property
    def sizes(self) -> Array:
        """The size of each relaxed constraint."""

    def start(self) -> tuple[Array, Array | None]:
        """Return the first multipliers, and the weights if there is a round to go on from."""

    def sweep(self, multipliers: Array, weights: Array, tolerance: float) -> Round:
        """Optimize every subproblem once."""

    def advance(self, record: Round, multipliers: Array, weights: Array) -> Progress:
        """Solve the master, if there is one, and tell what the sweep did."""


Form = Callable[[Session, Array], Scheme]
"""Makes a scheme from a session that has begun, and the links' first responses."""


def alternating(session: Session, form: Form = Centralized) -> Iterator[Round]:
    """Update the multipliers after every sweep: the alternating direction method of multipliers."""
    scheme = form(session, session.links)
    sweeps = _Sweeps(session, scheme, BalancedWeights(session, scheme.sizes))
    while True:
        yield sweeps.run()
        if sweeps.advance():
            sweeps.update()


def exact(session: Session, form: Form = Centralized) -> Iterator[Round]:
    """Update the multipliers once the relaxed problem is solved."""
    return _nested(session, form, share=1e-3, longest=60, beta=2.2, gamma=0.4)


def inexact(session: Session, form: Form = Centralized) -> Iterator[Round]:
    """Update the multipliers once the relaxed problem is solved as well as the gaps deserve."""
    return _nested(session, form, share=1.0, longest=8, beta=2.0, gamma=0.5)


def _nested(
    session: Session, form: Form, share: float, longest: int, beta: float, gamma: float
) -> Iterator[Round]:
    """Sweep until the dual residual, the relaxed problem's gradient, is `share` of the gaps.

    An inner loop that has not got there in `longest` rounds ends too. Its weights come down if
    that residual is even above the gaps.
    """
    scheme = form(session, session.links)
    rule = NestedWeights(session, scheme.sizes, beta, gamma)
    sweeps = _Sweeps(session, scheme, rule)
    while True:
        for _ in range(longest):
            record = sweeps.run()
            yield record
            goal = max(share * record.inconsistency, 0.5 * session.tol)
            if sweeps.advance() and record.dual_residual <= goal:
                break
            sweeps.follow_sizes()
        rule.crawled = record.dual_residual > max(record.inconsistency, goal)
        sweeps.update()


class _Sweeps:
    """The multipliers and weights of a scheme, and what becomes of subproblems that fail."""

    _record: Round

    def __init__(self, session: Session, scheme: Scheme, rule: Weights) -> None:
        self._session, self._scheme, self._rule = session, scheme, rule
        self._multipliers, weights = scheme.start()
        if weights is not None:
            rule.resume(weights)
        self._weights = rule.weights()
        self._progress = Progress(*np.zeros((3, len(self._weights))))
        self._tolerance = _LOOSEST_SOLVE if weights is None else 0.0
        self._failures = 0

    def run(self) -> Round:
        """Run a round."""
        # Under stiff weights, a step too short for the subproblems to take can leave a large force.
        tolerance = max(self._tolerance, _SOLVE_SHARE * self._session.tol)
        tolerance /= np.clip(0.1 * self._rule.stiffest, 1.0, 1e3)
        self._record = self._scheme.sweep(self._multipliers, self._weights, tolerance)
        return self._record

    def advance(self) -> bool:
        """Go on from the last round, and tell whether it could be used."""
        record = self._record
        statuses = {solution.status for solution in record.solutions}
        self._failures = 0 if statuses == {SolveStatus.SOLVED} else self._failures + 1
        if self._failures > _MOST_FAILURES:
            raise Halt(failure(record) or Status.SUBPROBLEM_FAILED, evidence=record)
        if not record.accepted:
            return False
        self._session.adopt()
        self._progress = self._scheme.advance(record, self._multipliers, self._weights)
        residual = min(record.inconsistency, record.dual_residual)
        self._tolerance = min(_LOOSEST_SOLVE, _SOLVE_SHARE * residual)
        if SolveStatus.EVALUATION_FAILED in statuses:
            # Stiffer weights keep the copies nearer to values at which the model ran.
            self._rule.stiffen()
        return True

    def follow_sizes(self) -> None:
        """Renew the weights within an inner loop, if the sizes they were set for are long gone."""
        self._rule.outweigh(self._multipliers, self._scheme.sizes)
        weights = self._rule.weights(self._scheme.sizes)
        if (np.abs(np.log(weights / self._weights)) > np.log(2.0)).any():
            self._weights = weights

    def update(self) -> None:
        """Update the multipliers, v <- v + 2 w * w * c, and then the weights."""
        self._multipliers = self._multipliers + 2 * self._weights**2 * self._progress.gaps
        self._rule.update(self._record, self._scheme.sizes, self._progress, self._multipliers)
        self._weights = self._rule.weights()
