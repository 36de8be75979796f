"""The noise in a design's values and derivatives, below which no stopping test can see.

Differenced partials, loose solvers and codes that print few digits all have some. It is measured as
Moré and Wild (2011) do, from the higher differences of a few values along a line.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.stacked import Stacked
from ..data.structure import Array, EvaluationError
from ..local.scatter import deviations, grid_of
from ..local.subproblem import Subproblem
from ..session import Session
from .kkt import Candidate, Floor

_GRID = grid_of(7)
_SPACINGS = (2e-5, 6e-4, 1e-2)
"""In the variables' sizes. The next is tried while some response does not change at every point."""
_SIGMAS = 3.0
_AMPLIFIED = 20.0
"""Differences of noisy values may be this many times further off than those of the best step."""
LOUDEST = 1e-3
"""Noise above this share of the objective is a fault, and excuses nothing."""


class Noise(NamedTuple):
    """For each response, in its own units."""

    values: Array
    slopes: Array
    """By how much the derivatives miss the values' slope, over a move of one size."""


@dataclass(frozen=True)
class Listen:
    """A task that measures a block's noise at `point`."""

    point: Array

    def __call__(self, subproblem: Subproblem) -> Noise:
        block, point = subproblem.block, self.point
        sizes = np.minimum(subproblem.sizes_at(point), block.upper - block.lower)
        direction = sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(point))
        direction *= np.where(block.upper - point > point - block.lower, 1, -1)
        told = subproblem.derivatives(point).times(direction, block.height)
        noise, open_ = Noise(*np.zeros((2, block.height))), np.ones(block.height, bool)
        for spacing in _SPACINGS:
            steps = spacing * _GRID
            try:
                table = np.array([subproblem.values(point + step * direction) for step in steps])
            except EvaluationError:
                break
            noise.values[open_] = deviations(_GRID, table)[open_]
            fitted = np.polynomial.polynomial.polyfit(_GRID, table - table[0], 2)[1]
            noise.slopes[open_] = np.abs(fitted / spacing - told)[open_]
            open_ &= (np.diff(table, axis=0) == 0).any(axis=0) & (told != 0)
            if not open_.any():
                break
        subproblem.memory.curvature.noise[:-1] = _SIGMAS * noise.slopes
        return noise


def has_met_noise(session: Session) -> bool:
    """Tell whether some block has found that its derivatives scatter."""
    return any(session.run_all([_has_met_noise] * len(session.points)))


def _has_met_noise(subproblem: Subproblem) -> bool:
    return bool(subproblem.memory.curvature.noise.any())


def noise_floor(session: Session, candidate: Candidate) -> Floor:
    """Measure what the stopping test cannot resolve at this candidate."""
    problem, scales = session.problem, candidate.scales
    points = problem.points(candidate.at.variables)
    found = session.run({index: Listen(point) for index, point in enumerate(points)})
    rows, values, slopes = np.zeros(problem.height), [], []
    for index, noise in found.items():
        weighting = problem.weighting(candidate.multipliers, index)
        rows[problem.rows[index]] = noise.values[1:]
        values.append(np.linalg.norm(weighting * noise.values))
        slopes.append(np.linalg.norm(weighting * noise.slopes))
    objective = float(np.linalg.norm(values))
    if objective > LOUDEST * scales.worth:
        return Floor()
    # Under a curvature of about one, a gradient g promises a saving of g^2 / 2. Derivatives that
    # are further off than a saving of `tol` allows are wrong, and not noisy.
    unit = scales.unit
    unresolved = np.sqrt(2 * _SIGMAS * max(values) / unit)
    noisy = min(_AMPLIFIED * unresolved, LOUDEST**0.5)
    missed = min(_SIGMAS * max(slopes) / unit, max(np.sqrt(session.settings.tol), noisy))
    rows = np.minimum(_SIGMAS * _passed_on(session.problem, candidate, rows), LOUDEST * scales.rows)
    return Floor(rows, _SIGMAS * objective, float(max(unresolved, missed)))


def _passed_on(problem: Stacked, candidate: Candidate, rows: Array) -> Array:
    """Return the noise of all rows, with what they get from the noisy links that they read."""
    (gaps, made), master = problem.computed, problem.decomposition.master
    links = np.zeros(problem.width)
    links[made] = rows[gaps]
    read = candidate.at.jacobian.magnitudes().times(links[problem.originals], problem.height)
    rows = np.maximum(rows, read)
    # The design of least gaps shares out a linking constraint's error among all of its terms.
    squares = candidate.scales.variables[problem.y] ** 2
    pulls = rows[problem.linking] / np.maximum(master.squares @ squares, np.finfo(float).tiny)
    shares = (squares * (pulls @ abs(master.matrix)))[problem.decomposition.links]
    rows[problem.gaps] = np.maximum(rows[problem.gaps], shares)
    return rows
