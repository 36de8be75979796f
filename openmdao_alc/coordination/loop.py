"""The loop around every method. It alone recovers, and decides that a run has succeeded."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from .data.records import Halt, Outcome, Restart, Round, Status
from .data.settings import Settings
from .data.structure import Array, Decomposition
from .local.tasks import Executor
from .methods.joint.idf import idf
from .methods.joint.interior import interior_point
from .methods.joint.restoration import restore
from .methods.newton.progress import AtRest
from .session import Session
from .solvers.master import InfeasibleMaster, contradictory_rows
from .stopping.audit import failed_audits, mend_derivatives, wrong_derivatives
from .stopping.correction import correct_derivatives, corrections_made
from .stopping.diagnosis import explain, runaways
from .stopping.kkt import Floor
from .stopping.noise import LOUDEST, has_met_noise, noise_floor
from .stopping.probe import better_design

Method = Callable[[Session], Iterator[Round]]
"""Yields a record a round from where the session stands, for as long as asked, or raises `Halt`."""

_REFUSALS = 3
"""How often the proof may refuse a design, in each of its two parts."""
_TIGHTENING = 30.0
_SLOW_ROUNDS = 2
"""Rounds in a row that near the optimum fail to halve the residual. Noise is then measured."""
_FEASIBLE = 1e-10
"""A start whose scaled violations are only rounding shows that the problem is feasible."""
_MET = 2.0
"""A problem that was met within this many tolerances is not called infeasible."""
_NEAR = 0.3
"""A larger residual is no noise."""
_STALE = 1e-8
"""Once the objective has shrunk by this factor, the curvature that was learned only misleads."""
_PATIENCE = 95
"""The round by which recoveries must have found a feasible design, unless one is known to exist.
So a problem which has none ends within 100. A method that took longer itself gets as many again."""
_RESERVE = 35
"""Of these, the rounds that are kept for IPOPT. It alone goes on for as long as it gains."""
_NOT_REACHED = "the constraints can be met, but this method has not met them from this start"
_NO_PROGRESS = (Status.STALLED, Status.SUBPROBLEM_FAILED, Status.INFEASIBLE)
_STUCK = (*_NO_PROGRESS, Status.EVALUATION_FAILED)


def coordinate(
    decomposition: Decomposition,
    method: Method,
    executor: Executor,
    settings: Settings,
    *,
    observe: Callable[[Round], None] = lambda record: None,
    verify: Callable[[Round], str | None] = lambda record: None,
    restart: Restart | None = None,
) -> Outcome:
    """Run `method` until its design is proved, or it cannot go on.

    `observe` hears of every round. `verify` runs the whole model at a round's design and returns
    what is wrong there, or None; it is called three times at most.
    """
    session = Session(decomposition, executor, settings, restart)
    first, run = session.number, _Run(session, observe, verify)
    try:
        session.begin()
        halt = run.recovering(method)
    except InfeasibleMaster:
        rows = contradictory_rows(decomposition.master, session.sizes)
        listed = ", ".join(f"'{decomposition.master.row_names[row]}'" for row in rows)
        halt = Halt(Status.INFEASIBLE, f"{listed} cannot be met together within the bounds")
    except Halt as ending:
        halt = ending
    status, reason, best = halt.status, halt.reason, run.best
    if run.complaints and status in (Status.STALLED, Status.SUBPROBLEM_FAILED):
        status, reason = Status.VERIFICATION_FAILED, run.complaints[-1]
    elif best is not None and not reason and status in _NO_PROGRESS:
        reason = wrong_derivatives(session, failed_audits(session, best))
    if status is Status.STALLED and run.restored and run.is_apart():
        reason = reason or _NOT_REACHED
    if status is Status.INFEASIBLE and run.can_be_met():
        status, halt.evidence = Status.STALLED, best
    evidence = halt.evidence or best
    message = explain(decomposition, status, reason, evidence, settings.tol, run.steepest)
    if status in _STUCK and run.start_is_feasible and run.is_apart():
        best, message = None, f"{message} The start is left, since it meets the constraints."
    return Outcome(status, message, best, session.number - first, session.costs)


class _Run:
    """The rounds of one call, whichever method they come from."""

    def __init__(
        self,
        session: Session,
        observe: Callable[[Round], None],
        verify: Callable[[Round], str | None],
    ) -> None:
        self._session, self._observe, self._verify = session, observe, verify
        self._first_round = session.number
        self._last_round = session.number + session.settings.maxiter
        self.best: Round | None = None
        self.complaints: list[str] = []
        self.start_is_feasible, self.steepest = False, 0.0
        self._met, self.restored = _MET * min(session.settings.tol, 1e-6), False
        self._improvements, self._listened, self._patience = 0, np.inf, np.inf

    def recovering(self, method: Method) -> Halt:
        """Run the method and then, while it is stuck, each recovery in turn. Return the ending.

        A method tries the first two recoveries itself: a smaller radius, and the restoration of
        feasibility. The driver has the one that needs the model: a new partition.
        """
        session, blocks = self._session, self._session.decomposition.blocks
        start, excess = session.at.variables, session.problem.excess(session.at.rows)
        self.start_is_feasible = bool((excess <= _FEASIBLE * session.scales.rows).all())
        middle = np.concatenate([*(block.middle for block in blocks), session.design])
        may_join = session.settings.joint_steps or method is idf

        def recoveries() -> Iterator[tuple[Method, Array, bool, float]]:
            """Yield a method, its fresh start, whether on bolder scales, and its last round."""
            if self.best and failed_audits(session, self.best):
                mend_derivatives(session)
            yield method, session.at.variables, self.is_apart(), last - _RESERVE * may_join
            # A subproblem on its own can drive a copy to where its gap looks cheap for good.
            if may_join:
                yield interior_point, self._best_unless_apart(start), False, np.inf
            if may_join and len(blocks) > 1 and method is not idf:
                yield idf, self._best_unless_apart(start), False, last
            if self.is_apart() and not np.array_equal(middle, start):
                yield method, middle, False, last

        first = halt = self._until_stuck(method)
        if not may_join:  # no recovery will restore, so ask now whether they are worth their rounds
            first = halt = self._examined(first, start)
        was_apart, reached = self.is_apart(), self.best
        spent = session.number - self._first_round
        last = self._first_round + (_PATIENCE if spent <= _PATIENCE else 2 * spent)
        remaining = recoveries()
        while halt.status in _STUCK and (recovery := next(remaining, None)):
            instead, variables, bold, self._patience = recovery
            kept = self.best
            if not self._is_out_of_patience():
                with suppress(Halt):
                    session.begin(variables, bold)
                    halt = self._until_stuck(instead)
            if halt.status is Status.UNBOUNDED:  # the recovery has diverged, and the method did not
                halt, self.best = first, kept
        # A recovery that got nowhere, or that ran out of rounds, does not change the diagnosis.
        gained = was_apart and not self.is_apart()
        if reached and self.best and not was_apart:
            gained = reached.objective - self.best.objective > 1e-3 * session.scales.worth
        ending = first if halt.status in (*_STUCK, Status.ITERATION_LIMIT) and not gained else halt
        return ending if ending is first and not may_join else self._examined(ending, start)

    def _examined(self, halt: Halt, start: Array) -> Halt:
        """Return an ending that is `INFEASIBLE` only if restoration has come to rest."""
        stalled_apart = halt.status is Status.STALLED and self.is_apart()
        suspected = halt.status is Status.INFEASIBLE or stalled_apart
        if not suspected or isinstance(halt, AtRest) or self.can_be_met():
            return halt
        starts = [start, _variables_of(self.best)] if self.best else [start]
        ending = restore(self._session, starts, self._met)
        self.restored = ending is None
        if ending is None or ending.status is Status.STALLED:
            return Halt(Status.STALLED, halt.reason, halt.evidence)
        return ending

    def can_be_met(self) -> bool:
        """Tell whether a feasible design is known to exist."""
        reached = self.best is not None and self.best.inconsistency <= self._met
        return reached or self.start_is_feasible or self.restored

    def is_apart(self) -> bool:
        """Tell whether no round so far has been near to feasible."""
        return self.best is None or self.best.inconsistency > max(1e-4, 10 * self._session.tol)

    def _is_out_of_patience(self) -> bool:
        return self._session.number >= self._patience and self.is_apart() and not self.restored

    def _best_unless_apart(self, start: Array) -> Array:
        return start if self.best is None or self.is_apart() else _variables_of(self.best)

    def _until_stuck(self, method: Method) -> Halt:
        session = self._session
        try:
            while True:
                session.begin(self._rounds(method))
        except Halt as ending:
            return ending

    def _rounds(self, method: Method) -> Array:
        """Run rounds until `Halt`, or return a better design to go on from."""
        session, settings, slow, lowest = self._session, self._session.settings, 0, np.inf
        first_worth, tested, self._listened = session.scales.worth, False, np.inf
        for record in method(session):
            self._observe(record)
            if record.accepted:
                tested, self.steepest = True, max(self.steepest, record.objective_size)
                if self.best is None or self._rank(record) <= self._rank(self.best):
                    self.best = record
                if names := runaways(session.decomposition, record):
                    raise Halt(Status.UNBOUNDED, names)
            onward = None
            if tested:
                residual = max(session.residuals)
                slow, lowest = (slow + 1) * (residual > 0.5 * lowest), min(residual, lowest)
                if record.accepted and session.converged():
                    onward = self._prove(record)
                elif self._has_heard_noise(slow):
                    again = session.retest()
                    onward = self._prove(again) if session.converged() else None
            if session.number >= self._last_round:
                raise Halt(Status.ITERATION_LIMIT, evidence=record if record.accepted else None)
            if time.perf_counter() >= settings.deadline:
                raise Halt(Status.TIME_LIMIT)
            if onward is not None:
                return onward
            if self._is_out_of_patience():
                raise Halt(Status.STALLED)
            if 1 < session.scales.worth < _STALE * first_worth:
                return session.at.variables
        raise Halt(Status.STALLED)

    def _has_heard_noise(self, slow: int) -> bool:
        """Measure the noise if that may be what has held the residual up for `slow` rounds."""
        session, residuals = self._session, self._session.residuals
        share = session.saving / session.latest.scales.worth
        due = slow >= (_SLOW_ROUNDS if share < 10 * session.tol else 2 * _SLOW_ROUNDS)
        residual = max(residuals.violation, residuals.stationarity)
        near = max(share, residuals.violation) < LOUDEST
        near &= residual < min(_NEAR, self._listened / 100)  # it is measured anew as it falls
        due = due or (near and self._listened == np.inf and has_met_noise(session))
        if due and near:
            self._listened, session.floor = residual, noise_floor(session, session.latest)
        return due and near

    def _prove(self, record: Round) -> Array | None:
        """Put a design that has passed the KKT test to the proof. Return a better one, if found."""
        session = self._session
        if failures := failed_audits(session, record, passed=True):
            if mend_derivatives(session) or correct_derivatives(session, failures):
                self.best = None
                return session.at.variables
            raise Halt(Status.VERIFICATION_FAILED, wrong_derivatives(session, failures))
        if better := better_design(session, session.latest):
            self._improvements += 1
            if self._improvements < _REFUSALS:
                return better.variables
            reason = f"moving '{better.name}' gives a better design, unseen by its derivatives"
            raise Halt(Status.VERIFICATION_FAILED, reason)
        complaint = self._verify(record)
        if complaint is None:
            self.best = record
            exact = session.residuals.within(session.tol, Floor()) and record.noise <= session.tol
            floor = max(session.floor.stationarity, record.noise)
            remarks = [] if exact else [f"at its noise floor of {floor:.0e}"]
            raise Halt(Status.SUCCESS, ", ".join(remarks + corrections_made(session)))
        self.complaints.append(complaint)
        if len(self.complaints) == _REFUSALS:
            raise Halt(Status.VERIFICATION_FAILED, complaint)
        # The model magnifies the gaps that are left, or so one may hope.
        session.tol = max(session.tol / _TIGHTENING, 1e-13)
        return None

    def _rank(self, record: Round) -> tuple[float, float]:
        """Order rounds: the consistent ones by their objective, then the others by their gaps."""
        return max(record.inconsistency, 10 * self._session.settings.tol), record.objective


def _variables_of(record: Round) -> Array:
    return np.concatenate([*(one.point for one in record.solutions), record.design])
