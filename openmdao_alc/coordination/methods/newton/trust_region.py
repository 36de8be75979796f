"""Whether a Newton round is accepted, and how far the next one may go.

A round that was planned to save cost must save some of it. Any other must close the gaps. A funnel
on the gaps, which only narrows, keeps the run from trading one for the other for ever (Gould and
Toint's trust funnel), and no penalty parameter has to be guessed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

FIRST_RADIUS = 0.5
_REOPENED_RADIUS = 0.2 * FIRST_RADIUS
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
_NULL_STEP = 1e-5
_PATIENCE = 12


class Change(NamedTuple):
    """What a round does: the scaled cost that it saves, and the mean scaled gap that it leaves."""

    saving: float
    gap: float


@dataclass(frozen=True)
class Trial:
    """A round beside its plan."""

    length: float
    damped: bool
    gap_before: float
    planned: Change
    achieved: Change
    miss: float
    """The worst difference between a gap and its plan."""
    worst_before: float
    residual: float
    noise: float
    """A saving that rounding alone may show."""
    slight: float
    """A saving that is too small to count as progress."""


def resumed_radius(recorded: object) -> float | None:
    """Return the radius to go on with.

    It leaves room to move, for the bounds may have changed, but the first responses are good only
    for the first radius.
    """
    if isinstance(recorded, float) and recorded > 0:
        return min(max(recorded, _REOPENED_RADIUS), FIRST_RADIUS)
    return None


class TrustRegion:
    """The radius and the funnel of one descent."""

    def __init__(self, residual: float, tol: float, radius: float = FIRST_RADIUS) -> None:
        self.radius = radius
        self.caution = 1.0
        """A factor on the master's damping, for blocks whose costs are slight beside the rest."""
        self._tol, self._best_residual = tol, residual
        self._funnel, self._closed = 0.0, 1e-9
        self._idle = self._failures = 0

    @property
    def exhausted(self) -> bool:
        """True if many rounds in a row have made no progress, or failures hem every step in."""
        cornered = self._failures >= _PATIENCE and self.radius < 1e-3
        return self._idle >= _PATIENCE or self.radius <= _SMALLEST_RADIUS or cornered

    def fail(self, length: float) -> None:
        """Take note of a step that a subproblem could not follow."""
        self._failures += 1
        self.reject(length)

    def reject(self, length: float) -> None:
        """Take note of a step of this length that did not help."""
        self.radius = 0.3 * min(max(length, 1e-2 * self.radius), self.radius)
        self.caution = min(30 * self.caution, 1.0)
        self._idle += 1

    def reopen(self) -> None:
        """Take note that the cause of the short steps has been found."""
        self.radius = max(self.radius, _REOPENED_RADIUS)

    def judge(self, trial: Trial) -> bool:
        """Tell whether to accept the round, and set the next radius."""
        length, before, gap = min(trial.length, self.radius), trial.gap_before, trial.achieved.gap
        self._funnel = self._funnel or max(0.1, 1.5 * before)
        # Gaps that are a trifle beside the step are no reason to shorten it.
        trifling = max(before, gap) < 0.03 * length and trial.planned.saving > 100 * trial.noise
        if trifling or trial.planned.saving > 0.1 * before + trial.noise:
            quality = (trial.achieved.saving + trial.noise) / trial.planned.saving
            accepted = quality > 0.05 and gap <= self._funnel
            progress = accepted and trial.planned.saving > trial.slight and self.radius > _NULL_STEP
        else:
            closing = before - trial.planned.gap
            quality = (before - gap) / closing if closing > 0 else 0.0
            accepted = gap <= max(0.99 * before, 0.5 * self._funnel * min(length, 1.0))
            accepted = accepted or (quality > 0.5 and before > 1)
            # Variables that start far too small close little at first, but more every round.
            closed = 1 - gap / before if before > self._tol else 0.0
            progress = closed > min(0.03, 1.5 * self._closed)
            self._closed = max(closed, self._closed)
            if accepted:
                self._funnel = max(0.7 * self._funnel, 1.5 * gap)
        # Near the end, noise hides the saving, but the residuals still tell.
        if trial.residual < 0.5 * self._best_residual and gap <= self._funnel:
            accepted = progress = True
            quality = max(quality, 0.3)
        # One link that runs off is lost in the mean, and may never find its way back.
        accepted = accepted and trial.miss < max(0.3, trial.worst_before)
        null = length < min(_NULL_STEP, 0.1 * self.radius) and gap <= self._funnel
        if not (accepted or null or trial.residual <= self._tol):
            self.reject(length)
            return False
        crawling = trial.damped and length < 0.1 * self.radius
        if crawling and trial.residual > 0.7 * self._best_residual and trial.miss < 1e-3:
            self.caution = max(self.caution / 30, 1e-9)
        self._idle = 0 if progress else self._idle + 1
        # A residual within tolerance that did not end the run was measured on scales now replaced.
        met = trial.residual <= self._tol
        self._best_residual = 1.0 if met else min(self._best_residual, trial.residual)
        if quality < 0.2 and length > 1e-3 * self.radius and not null:
            self.radius = 0.5 * length
        elif quality > 0.6 and trial.miss < 0.3 * length:
            self.radius = min(max(self.radius, 2 * length), _LARGEST_RADIUS)
        return True
