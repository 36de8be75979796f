"""The one stopping test: the Karush-Kuhn-Tucker conditions of the undecomposed problem.

It reads values and derivatives at one evaluated point, on the scales of that point. No weight or
step length enters it, so no method can flatter it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..data.matrices import sums
from ..data.stacked import Linearized, Stacked
from ..data.structure import Array
from ..local.kinks import Verdict
from ..scaling.scales import Scales

_ROUNDING = 16 * float(np.finfo(float).eps)
"""Of the terms that make up a sum."""
_OF_BOUND = 30.0
"""A constraint holds within this many tolerances of its bound or `ref`. The proof allows 100."""
_FINE = 2.0
"""The finer measures count up to this many tolerances. Further out, the plain ones speak for them,
and the paper's methods steer by those."""


@dataclass(frozen=True)
class Candidate:
    """A point, the multipliers that are to show it optimal, and its own scales."""

    at: Linearized
    scales: Scales
    multipliers: Array
    """For each variable's bounds and then each row: positive at an upper limit."""
    kinks: Mapping[int, Verdict] = field(default_factory=dict)
    """By block, if it stands on any."""


class Floor(NamedTuple):
    """What noise makes it impossible to resolve."""

    rows: Array | float = 0.0
    """In each row's own units."""
    objective: float = 0.0
    stationarity: float = 0.0
    """Scaled, as the dual residual is."""


class Residuals(NamedTuple):
    """The scaled errors of a candidate. NaN stands as infinity."""

    violation: float
    """The worst gap or constraint, against its size."""
    fine_violation: float
    """The same as the user would read it, and what all violations are worth at their prices."""
    stationarity: float
    """The worst entry of the Lagrangian's gradient, or a multiplier on a limit that is not met."""
    complementarity: float
    """What all the slack in priced limits is worth."""

    def reported(self, tol: float) -> tuple[float, float]:
        """Return the inconsistency and the dual residual."""
        return (
            max(self.violation, min(self.fine_violation, _FINE * tol)),
            max(self.stationarity, min(self.complementarity, _FINE * tol)),
        )

    def within(self, tol: float, floor: Floor) -> bool:
        """Tell whether the test is passed."""
        worst = max(self.violation, self.fine_violation, self.complementarity)
        return worst <= tol and self.stationarity <= max(tol, floor.stationarity)


def terms_of(problem: Stacked, candidate: Candidate) -> Array:
    """Return each row's size, but no more than its terms are on the user's own scales."""
    at, width = candidate.at, problem.width
    refs, spans = problem.refs.variables, problem.upper[:width] - problem.lower[:width]
    sizes = np.maximum(np.abs(at.variables), np.where(refs == 1, np.minimum(spans, 1.0), refs))
    terms = at.jacobian.magnitudes().times(sizes, problem.height)
    terms[problem.gaps] = candidate.scales.variables[problem.targets]
    return np.where(terms > 0, np.minimum(terms, candidate.scales.rows), candidate.scales.rows)


def gradient_of(problem: Stacked, candidate: Candidate) -> Array:
    """Return the Lagrangian's gradient, without the multipliers of the variables' bounds."""
    at, width = candidate.at, problem.width
    gradient = at.gradient + at.jacobian.weighted(candidate.multipliers[width:], width)
    for index, verdict in candidate.kinks.items():
        gradient[problem.columns[index]] += verdict.gradient
    return gradient


def residuals(problem: Stacked, candidate: Candidate, floor: Floor) -> Residuals:
    """Return how far the candidate is from meeting the conditions, beyond rounding and `floor`."""
    at, scales, multipliers = candidate.at, candidate.scales, candidate.multipliers
    width, height, slopes = problem.width, problem.height, at.jacobian.magnitudes()
    magnitudes, prices = np.abs(at.variables), np.abs(multipliers[width:])
    blur = _ROUNDING * (slopes.times(magnitudes, height) + np.abs(at.rows)) + floor.rows
    excess = np.maximum(problem.excess(at.rows) - blur, 0.0)

    # The whole model has no gaps: there, each copy is what its source is.
    shift, (gaps, made) = np.zeros(width), problem.computed
    shift[made] = at.rows[gaps]
    shift = (at.variables + shift)[problem.originals] - at.variables
    closed = np.maximum(problem.excess(at.rows + at.jacobian.times(shift, height)) - blur, 0.0)
    allowed = np.minimum(terms_of(problem, candidate), _OF_BOUND * problem.refs.limits)
    half = scales.worth / 2
    owed = prices @ excess + abs(at.gradient @ shift)
    owed = max(owed - _ROUNDING * (np.abs(at.gradient) @ magnitudes) - floor.objective, 0.0)

    unit = scales.unit
    terms = np.abs(at.gradient) + slopes.weighted(prices, width)
    terms += magnitudes * np.abs(at.objective_bends)
    gradient = np.abs(gradient_of(problem, candidate) + multipliers[:width]) - _ROUNDING * terms
    holders = np.maximum(sums(problem.targets, np.ones(len(problem.targets)), width), 1)
    here = np.concatenate([at.variables, at.rows])
    slack = np.where(multipliers > 0, problem.upper - here, here - problem.lower)
    slack = np.clip(slack - np.append(np.zeros(width), blur), 0.0, scales.limits)
    idle = np.minimum(np.abs(multipliers) / unit, 1 / scales.limits) * slack
    unspent = np.abs(multipliers) @ slack + sum(one.slack for one in candidate.kinks.values())
    errors = (
        (excess / scales.rows).max(initial=0.0),
        np.append(np.maximum(excess, closed) / allowed, owed / half).max(),
        np.append(gradient * scales.variables / (unit * holders), idle).max(initial=0.0),
        max(unspent - floor.objective, 0.0) / half,
    )
    return Residuals(*(float(error) if error == error else np.inf for error in errors))
