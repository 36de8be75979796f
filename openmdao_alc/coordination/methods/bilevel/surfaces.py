"""BLISS-2000's subproblems, and the response surfaces of their optima.

A subproblem has a *setting* for each link: the value at which it holds a copy, or the weight of a
link that it computes. It minimizes its objective plus the weighted links, over its own variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...data.matrices import Entries
from ...data.penalty import Penalty
from ...data.records import Solution, SolveStatus
from ...data.structure import WIDEST_SPAN, Array, EvaluationError, Indices
from ...local.subproblem import Subproblem

_REACH = 3.0
"""How many sizes a variable with no bounds may move. A weighted sum can have no minimum."""
_MOST_CROSSED = 20
"""With more settings, the products of two are left out, or the samples would be too many."""
_OVERSAMPLING = 1.25
_BROKEN = 10.0
"""A scaled violation of so many tolerances is more than the subproblem's optimizer leaves."""


@dataclass(frozen=True)
class Weighted:
    """The task of optimizing a subproblem at some settings."""

    start: Array
    settings: Array
    objective_size: float
    tolerance: float

    def __call__(self, subproblem: Subproblem) -> Solution:
        try:
            return self._optimize(subproblem)
        except EvaluationError as error:
            return Solution.failed(subproblem.block, self.start, str(error))

    def _optimize(self, subproblem: Subproblem) -> Solution:
        block, point = subproblem.block, self.start.copy()
        copied, none = block.copies >= 0, np.zeros(len(block.links))
        held = block.copies[copied]
        point[held] = self.settings[copied]
        reach = np.where(block.upper - block.lower < WIDEST_SPAN, np.inf, _REACH)
        reach *= subproblem.sizes_at(point)
        reach[held] = 0.0
        lower, upper = (
            np.maximum(block.lower, point - reach),
            np.minimum(block.upper, point + reach),
        )
        if (lower == upper).all():
            unpriced = np.zeros(len(block.constraint_lower))
            values = subproblem.values(point)
            return Solution(SolveStatus.SOLVED, point, values, unpriced, unpriced + 1)
        # A constraint of the copies alone is the system level's to meet.
        own = subproblem.jacobian(point)[block.constraint_rows][:, lower < upper].any(axis=1)
        with subproblem.limited(
            lower=lower,
            upper=upper,
            constraint_lower=np.where(own, block.constraint_lower, -np.inf),
            constraint_upper=np.where(own, block.constraint_upper, np.inf),
        ):
            weighted = Penalty(none, -self.settings * ~copied, none)
            solution = subproblem.optimize(
                weighted, point, self.tolerance, self.objective_size
            ).solution
        if solution.status is SolveStatus.UNFINISHED:  # at this tolerance, that is no failure
            return replace(solution, status=SolveStatus.SOLVED, message="")
        return solution


class Surface(NamedTuple):
    """A subproblem's optimal responses, as quadratics in the scaled change of its settings."""

    centre: Solution
    slopes: Array
    """A row a response, as `bends` has."""
    bends: Array
    """The factors of the products of the `pairs` of settings."""
    pairs: tuple[Indices, Indices]
    broken: np.ndarray
    """The local constraints that the subproblem could not meet at some sample."""

    def values(self, move: Array) -> Array:
        """Return the responses."""
        first, second = self.pairs
        return self.centre.values + self.slopes @ move + self.bends @ (move[first] * move[second])

    def through(self, move: Array, values: Array) -> Surface:
        """Return the surface, shifted to have these `values` at `move`."""
        shifted = self.centre.values + values - self.values(move)
        return self._replace(centre=replace(self.centre, values=shifted))

    def jacobian(self, move: Array) -> Array:
        """Return their derivatives."""
        (first, second), unit = self.pairs, np.eye(len(move))
        products = move[second, None] * unit[first] + move[first, None] * unit[second]
        return self.slopes + self.bends @ products

    def hessian(self, weighting: Array) -> Entries:
        """Return the second derivatives of a weighted sum of them."""
        (first, second), factors = self.pairs, weighting @ self.bends
        return Entries.joined([Entries(first, second, factors), Entries(second, first, factors)])


@dataclass(frozen=True)
class Sample:
    """The task of optimizing a subproblem over a Latin hypercube of settings, and of the fit.

    The surface passes through the optimum at the centre. If there is none, that is the answer.
    """

    centre: Weighted
    sizes: Array
    lower: Array
    """With `upper`, the intervals, as scaled changes of the settings."""
    upper: Array
    constraint_sizes: Array

    def __call__(self, subproblem: Subproblem) -> Surface | Solution:
        centre, block = self.centre(subproblem), subproblem.block
        if np.isnan(centre.values[0]):
            return centre
        # Weights make no difference to a block that has nothing but copies.
        copied = block.copies >= 0
        varied = (self.lower < self.upper) & (copied | (copied.sum() < len(centre.point)))
        places = np.flatnonzero(varied)
        pairs = (places, places)
        if len(places) <= _MOST_CROSSED:
            first, second = np.triu_indices(len(places))
            pairs = places[first], places[second]
        count = int(np.ceil(_OVERSAMPLING * (len(places) + len(pairs[0]))))
        moves = np.zeros((count, len(varied)))
        if count:
            from scipy.stats import qmc  # which takes longer to import than all else

            shares = qmc.LatinHypercube(len(places), seed=subproblem.round).random(count)
            moves[:, places] = self.lower[places] + shares * (self.upper - self.lower)[places]
        settings = self.centre.settings + moves * self.sizes
        tasks = (replace(self.centre, start=centre.point, settings=one) for one in settings)
        values = np.reshape([task(subproblem).values for task in tasks], (count, block.height))
        usable = np.isfinite(values).all(axis=1)
        moves, values = moves[usable], values[usable]

        width = np.abs(moves).max(initial=0.0) or 1.0
        terms = np.hstack([moves, moves[:, pairs[0]] * moves[:, pairs[1]] / width])
        factors = np.zeros((terms.shape[1], block.height))
        if len(terms):
            factors = linalg.lstsq(terms, values - centre.values, cond=1e-10)[0]
        slopes, bends = np.split(factors.T, [len(varied)], axis=1)
        worst = np.max([block.excess(one) for one in (centre.values, *values)], axis=0)
        broken = worst > _BROKEN * self.centre.tolerance * self.constraint_sizes
        return Surface(centre, slopes, bends / width, pairs, broken)
