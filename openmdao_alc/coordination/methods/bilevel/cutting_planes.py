"""The master of the bilevel methods: a variable-metric bundle method, with a bundle a subproblem.

A subproblem's optimal value has a kink wherever its active set changes, and in these methods one
lies right at the solution. A quasi-Newton master zigzags across it. Tangent planes from earlier
rounds, each a value and its post-optimality derivative, show the master both sides. Planes alone
creep along a narrow valley, so each value also has a BFGS Hessian.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...data.structure import Array, Indices, Master
from ...solvers.qp import SparseProgram

_LONGEST_MOVE = 0.5
_LOCALITY = 1e-2
"""A plane is lowered by this times its squared distance, so that a far one cannot bar the way."""
_DAMPING = 0.2
"""An update leaves at least this share of the curvature along its step (Powell)."""
_USUAL_MULTIPLIER = 4.0
"""A Hessian counts at its value's price, up to this. Beyond, it would keep the steps too short to
meet the targets, which raises the price again."""
_FLATTEST, _SHORTEST_STEP = 1e-6, 1e-12


class Plane(NamedTuple):
    """A subproblem's optimal value at some targets, and its derivative with respect to them."""

    targets: Array
    value: float
    gradient: Array


@dataclass(frozen=True)
class Proposal:
    """The master's next targets."""

    targets: Array
    length: float
    """The longest scaled move."""
    values: Array
    """What each subproblem's value should be."""
    usage: Array
    """The multiplier of each subproblem's value, as a share of its price."""


class Bundles:
    """The planes of every subproblem about a centre, which is the best targets so far.

    `master` holds the targets' constraints and their linear cost. `columns` are each subproblem's.
    """

    def __init__(self, master: Master, columns: Sequence[Indices], sizes: Array) -> None:
        self.master, self._columns, self._sizes = master, columns, sizes
        self._planes: list[list[Plane]] = [[] for _ in columns]
        self._centres: Sequence[Plane] = ()
        self.centre = master.start
        self._hessians = [np.eye(len(own)) for own in columns]

    @property
    def values(self) -> Array:
        """The subproblems' values at the centre."""
        return np.array([plane.value for plane in self._centres])

    def add(self, planes: Sequence[Plane]) -> None:
        """Take the planes of a round that is not to be the centre."""
        for bundle, plane in zip(self._planes, planes, strict=True):
            bundle.append(plane)

    def move(self, targets: Array, planes: Sequence[Plane]) -> None:
        """Make a round the centre."""
        if self._centres:
            self.add(self._centres)
        self.centre, self._centres = targets, planes

    def learn(self, planes: Sequence[Plane], sharpest: float) -> None:
        """Update the scaled Hessians by the step from the centre to a round.

        A kink would pass for ever more curvature as the steps shrink, and so freeze them. What is
        above `sharpest` is left to the planes.
        """
        for index, (plane, centre) in enumerate(zip(planes, self._centres, strict=True)):
            sizes, hessian = self._sizes[self._columns[index]], self._hessians[index]
            step = (plane.targets - centre.targets) / sizes
            if np.abs(step).max(initial=0.0) < _SHORTEST_STEP:
                continue
            change, told = (plane.gradient - centre.gradient) * sizes, hessian @ step
            seen, known = step @ change, step @ told
            if seen < _DAMPING * known:
                change = told + (1 - _DAMPING) * known / (known - seen) * (change - told)
            update = np.outer(change, change) / (step @ change) - np.outer(told, told) / known
            bends, axes = np.linalg.eigh(hessian + update)
            self._hessians[index] = (axes * np.clip(bends, _FLATTEST, sharpest)) @ axes.T

    def _errors(self, index: int, planes: Sequence[Plane]) -> Array:
        """Return how far below the centre's value the planes are put. None may pass above it."""
        centre, sizes = self._centres[index], self._sizes[self._columns[index]]
        targets, values, gradients = (np.array(part) for part in zip(*planes, strict=True))
        offsets = centre.targets - targets
        errors = centre.value - values - np.einsum("ki,ki->k", gradients, offsets)
        return np.maximum(np.abs(errors), _LOCALITY * ((offsets / sizes) ** 2).sum(axis=1))

    def heights(self, planes: Sequence[Plane]) -> Array:
        """Return the values that a round's planes have at their own targets, once lowered."""
        return np.array(
            [
                centre.value
                - self._errors(index, [plane])[0]
                + plane.gradient @ (plane.targets - centre.targets)
                for index, (plane, centre) in enumerate(zip(planes, self._centres, strict=True))
            ]
        )

    def propose(self, prices: Array, floor: float, tether: float, zoom: float) -> Proposal | None:
        """Minimize the cost, each value above `floor` at its price, and a tether to the centre.

        The program is in units of `zoom`, the length that the move is expected to have.
        """
        master, sizes, centre = self.master, self._sizes, self.centre
        count, blocks = len(centre), len(self._columns)
        bundles = [[own, *rest] for own, rest in zip(self._centres, self._planes, strict=True)]
        lengths = [len(bundle) for bundle in bundles]
        errors = np.concatenate([self._errors(*pair) for pair in enumerate(bundles)])
        columns = np.concatenate(self._columns)
        places = np.arange(len(columns)), columns
        picks = sparse.csr_array((np.ones(len(columns)), places), (len(columns), count))
        gradients = [np.array([plane.gradient for plane in one]) for one in bundles]
        slopes = sparse.csr_array(sparse.block_diag(gradients)) @ picks @ sparse.diags_array(sizes)
        row_sizes = np.sqrt(master.squares @ sizes**2)
        row_sizes[row_sizes == 0] = 1.0
        rows = sparse.diags_array(1 / row_sizes) @ master.matrix @ sparse.diags_array(sizes)
        sums = master.matrix @ centre
        lower = [
            np.maximum((master.lower - centre) / sizes, -_LONGEST_MOVE),
            floor - self.values,
            np.full(len(errors), -np.inf),
            (master.row_lower - sums) / row_sizes,
        ]
        upper = [
            np.minimum((master.upper - centre) / sizes, _LONGEST_MOVE),
            np.full(blocks, np.inf),
            errors,
            (master.row_upper - sums) / row_sizes,
        ]
        rises = sparse.block_diag([-np.ones((length, 1)) for length in lengths])
        shares = np.minimum(prices, _USUAL_MULTIPLIER)
        priced = sparse.block_diag(list(map(np.multiply, shares, self._hessians)))
        hessian = picks.T @ priced @ picks + tether * sparse.eye_array(count)
        found = SparseProgram(
            sparse.block_diag([zoom * hessian, sparse.csr_array((blocks, blocks))]),
            sparse.block_array([[slopes, rises], [rows, None]], format="csr"),
            np.concatenate(lower) / zoom,
            np.concatenate(upper) / zoom,
        ).solve(np.concatenate([master.cost * sizes, prices]))
        if found is None:
            return None
        move = zoom * found.point[:count]
        ends = np.cumsum(lengths)
        multipliers = np.split(found.multipliers[count + blocks :], ends)[:-1]
        heights = np.split(slopes @ move - errors, ends[:-1])
        for index, used in enumerate(multipliers):
            self._prune(index, used[1:] > 1e-6 * prices[index])
        return Proposal(
            np.clip(centre + move * sizes, master.lower, master.upper),
            float(np.abs(move).max(initial=0.0)),
            self.values + [part.max() for part in heights],
            np.array([used.sum() for used in multipliers]) / prices,
        )

    def _prune(self, index: int, used: np.ndarray) -> None:
        """Keep the planes that hold the master's solution, and the latest."""
        room = 10 + 4 * len(self._columns[index])
        planes = self._planes[index]
        kept = used | (np.arange(len(planes)) >= len(planes) - room)
        self._planes[index] = [plane for plane, keep in zip(planes, kept, strict=True) if keep]
