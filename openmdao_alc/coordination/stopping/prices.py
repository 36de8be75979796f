"""From the multipliers of the decomposed problem's bounds to the prices of the user's."""

from __future__ import annotations

import numpy as np

from ..data.matrices import sums
from ..data.stacked import Stacked
from ..data.structure import Array
from .kkt import Candidate

_IMPLIED = 1e-3
"""Terms that lie within this share of their sum's size from their bounds are what bounds it."""


def bound_prices(problem: Stacked, candidate: Candidate) -> Array:
    """Return d(objective)/d(bound) for each variable.

    The decomposition repeats a bound: on each copy, and on a sum of bounded terms. The multiplier
    may fall on any of these, so it is gathered where the user stated the bound.
    """
    width, master = problem.width, problem.decomposition.master
    prices = 0.0 - sums(problem.originals, candidate.multipliers[:width], width)
    names = enumerate(master.variable_names, problem.y.start)
    priced = {name: column for column, name in names if prices[column]}
    # The row that defines a sum has no `ref`, and the name of the sum's variable.
    for row in np.flatnonzero(np.isinf(problem.refs.limits[problem.linking])).tolist():
        if (total := priced.get(master.row_names[row])) is None:
            continue
        weights = _terms(problem, candidate, problem.linking.start + row)
        weights[total] = 0.0
        terms = np.flatnonzero(weights)
        bounds = np.where(weights * prices[total] > 0, problem.lower[:width], problem.upper[:width])
        slack = np.abs(weights[terms] * (candidate.at.variables - bounds)[terms]).sum()
        if slack <= _IMPLIED * candidate.scales.variables[total]:
            prices += prices[total] * weights
            prices[total] = 0.0
    return prices


def _terms(problem: Stacked, candidate: Candidate, row: int) -> Array:
    """Return a linking row's weights, with each support variable replaced by what it stands for."""
    jacobian, (gaps, supports) = candidate.at.jacobian, problem.computed
    rows = np.zeros(problem.height)
    rows[row] = 1.0
    rows[gaps] = jacobian.weighted(rows, problem.width)[supports]
    return sums(problem.originals, jacobian.weighted(rows, problem.width), problem.width)
