"""BLISS-2000 (Sobieszczanski-Sobieski, Altus, Phillips and Sandusky 2003).

In a round, every subproblem is optimized over a sample of its settings, the system level is
optimized on the surfaces that fit those optima, and the subproblems are optimized once more at its
solution. The intervals then move and shrink as a trust region does.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data.records import Halt, Round, Solution, Status
from ...data.structure import Array
from ...session import Session
from ...solvers.master import project
from ...stopping.diagnosis import failure
from ..classic.relaxation import master_within_copies
from ..newton.master import first_slopes
from ..stagnation import until_stalled
from .certificate import certify
from .surfaces import Sample, Surface, Weighted
from .system_level import Intervals, SystemLevel

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 0.15, 0.5, 1e-6
"""Half the width of the intervals, in sizes."""
_POOR, _GOOD = 0.05, 0.5
"""The shares of its predicted gain that a round needs to be kept, and to widen the intervals."""
_SHRINKING = 0.25
_CORRECTIONS = 3
"""Each costs one optimization of a subproblem, and a new surface costs dozens."""
_ACCURACY, _FINEST_SOLVE = 1e-4, 1e-9
"""A subproblem is solved to this share of the squared radius, which is how far a surface bends."""
_UNSEEN = 1e-9
"""A change of the scaled merit that may be no more than the error of the subproblems' solves."""
_FOR_FEASIBILITY = 0.7
"""At most this share of the fall in the priced violation may be spent on the objective."""
_ASCENT = 10.0
"""The scaled change of a weight's aim for each unit of gap, as in a method of multipliers."""
_PATIENCE = 15


def bliss(session: Session) -> Iterator[Round]:
    """Coordinate by response surfaces of the subproblems' optima."""
    return until_stalled(session, _Bliss(session).rounds(), _PATIENCE)


class _Bliss:
    """The centre and the width of the intervals."""

    def __init__(self, session: Session) -> None:
        self._session, self._computed = session, session.decomposition.computed
        self._design = self._within_limits(session.design)
        self._weights = self._aims = -first_slopes(session)[self._computed]
        self._radius, self._price = _FIRST_RADIUS, 1.0
        if restart := session.restart:
            self._radius = restart.number_in("radius", _FIRST_RADIUS, 1e-3, _LARGEST_RADIUS)
            weights = np.atleast_1d(restart.state.get("output_weights", []))
            self._weights = weights if weights.shape == self._aims.shape else self._aims

    def rounds(self) -> Iterator[Round]:
        session = self._session
        while True:
            session.number += 1
            record = self._round()
            state = {"radius": self._radius, "output_weights": self._weights.tolist()}
            yield replace(record, state=state)
            if self._radius < _SMALLEST_RADIUS:
                raise Halt(failure(record) or Status.STALLED, evidence=record)

    def _round(self) -> Round:
        session = self._session
        intervals = Intervals(session, self._design, self._weights, self._radius)
        answers = self._sample(intervals)
        surfaces = [answer for answer in answers if isinstance(answer, Surface)]
        centres = [one.centre if isinstance(one, Surface) else one for one in answers]
        if len(surfaces) < len(answers):
            self._radius *= _SHRINKING
            self._retreat()
            return certify(session, centres, self._design)
        quality, move, solutions = self._step(intervals, surfaces)
        design, weights = intervals.moved(move)
        record = certify(session, solutions, design)
        quality = quality if record.accepted else -np.inf
        length = float(np.abs(move[intervals.limited]).max(initial=0.0))
        if quality < _POOR and not (record.accepted and session.converged()):
            self._radius = max(length / 2, _SHRINKING**2 * self._radius)
            return replace(record, accepted=False)
        wanted = length * (2.0 if quality > _GOOD else 1.0)
        self._radius = float(np.clip(wanted, _SHRINKING * self._radius, _LARGEST_RADIUS))
        self._design, self._weights = design, weights
        session.adopt()
        gaps = (record.responses - record.targets) / session.link_sizes
        ascent = _ASCENT * gaps * session.objective_size / session.link_sizes
        self._aims = (ascent - record.multipliers)[self._computed]
        return record

    def _task(self, start: Array, settings: Array) -> Weighted:
        tolerance = max(_ACCURACY * self._radius**2, _FINEST_SOLVE)
        return Weighted(start, settings, self._session.objective_size, tolerance)

    def _sample(self, intervals: Intervals) -> list[Surface | Solution]:
        session, tasks = self._session, {}
        for j, places in enumerate(intervals.places):
            tasks[j] = Sample(
                self._task(session.points[j], intervals.centre[places]),
                intervals.sizes[places],
                intervals.lower[places],
                intervals.upper[places],
                session.scales.rows[session.problem.constraints[j]],
            )
        return list(session.run(tasks).values())

    def _retreat(self) -> None:
        """Move a centre that cannot be evaluated toward the copies with which the blocks began."""
        session, copied = self._session, ~self._computed
        places = session.decomposition.links[copied]
        design = self._design.copy()
        design[places] = (design[places] + session.links[copied]) / 2
        self._design = self._within_limits(design)

    def _within_limits(self, design: Array) -> Array:
        """Return the nearest design that meets the linking constraints, as every centre must."""
        master = master_within_copies(self._session.decomposition)
        return project(master, design, self._session.sizes**-2)[0]

    def _step(
        self, intervals: Intervals, surfaces: Sequence[Surface]
    ) -> tuple[float, Array, list[Solution]]:
        """Optimize the system level, and the subproblems at its solution. Return that move too.

        The first result is the share of the predicted fall of an exact penalty function that came
        true. If that is low, the surfaces are shifted by what they missed, for another try.
        """
        session, tries = self._session, []
        system = SystemLevel(session, intervals, surfaces)
        move, before = system.optimize(self._aims), system.predict(0 * intervals.centre)
        violation, hoped = system.violation(before, predicted=True), system.predict(move)
        cost = (hoped.objective - before.objective) / session.objective_size
        fall = violation - system.violation(hoped, predicted=True)
        needed = cost / (_FOR_FEASIBILITY * fall) if fall > _UNSEEN else 0.0
        self._price = max(needed, self._price / 2, system.price)
        predicted = self._price * fall - cost
        while True:
            design, weights = intervals.moved(move)
            settings = np.append(design, weights)
            pairs = zip(surfaces, intervals.places, strict=True)
            tasks = [self._task(one.centre.point, settings[places]) for one, places in pairs]
            solutions = list(session.run(dict(enumerate(tasks))).values())
            values = [one.values for one in solutions]
            reached = session.problem.iterate([one.point for one in solutions], values, design)
            actual = self._price * (violation - system.violation(reached))
            actual -= (reached.objective - before.objective) / session.objective_size
            tries.append((_quality(predicted, actual), move, solutions))
            if tries[-1][0] > _GOOD or np.isnan(actual) or len(tries) > _CORRECTIONS:
                return max(tries, key=lambda one: one[0])
            parts = zip(surfaces, intervals.places, values, strict=True)
            shifted = [one.through(move[places], found) for one, places, found in parts]
            move = SystemLevel(session, intervals, shifted).optimize(self._aims)


def _quality(predicted: float, actual: float) -> float:
    if abs(predicted) < _UNSEEN:  # only weights have moved, which have no effect yet
        return 1.0 if actual > -_UNSEEN else -np.inf
    return actual / predicted if predicted > 0 and np.isfinite(actual) else -np.inf
