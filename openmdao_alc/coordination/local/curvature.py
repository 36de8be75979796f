"""Second derivatives of a block's responses, learned from Jacobians that are already paid for."""

from __future__ import annotations

import numpy as np

from ..data.matrices import Entries, sums
from ..data.structure import Array, Indices

_MOST_ENTRIES = 5_000_000
"""Above this many, one Hessian of their part of the Lagrangian stands in for the widest ones."""
_SHORTEST_STEP = 1e-6
"""Over a shorter scaled step, the noise in differenced gradients would pass for curvature."""
_ROUNDING = 1e-13
_RANK_ONE_BIAS = 1000.0
"""The update is of rank one unless the step and the miss are within a few degrees of normal."""
_NARROW = 16
"""Responses that curve in up to this many variables share one array. Then widths double."""


class Curvature:
    """A quasi-Newton Hessian for each response, on the variables that it was seen to curve in.

    Multipliers change from round to round, and with them the Lagrangian, but the responses do not:
    what is learned about them stays true. Each also involves only some variables, so it is learned
    in fewer steps than their sum would be (Griewank and Toint's partitioned updates).
    """

    def __init__(self, height: int, width: int) -> None:
        """Row `height` stands for the weighted sum of the responses that are merged."""
        self._height, self._width = height, width
        self._involved: Indices = np.zeros(0, np.intp)
        """Flat places in the Jacobian."""
        self._merged = np.zeros(height, bool)
        self._groups: list[_Group] = []
        self._anchor: tuple[Array, Entries] | None = None
        self.noise = np.zeros(height + 1)
        """The measured error of each response's scaled gradient, which is no curvature."""
        self.lessons = 0
        """How many steps it has learned from."""

    @property
    def last_point(self) -> Array | None:
        """Where the next step is taken to begin."""
        return None if self._anchor is None else self._anchor[0]

    def skip(self) -> None:
        """Learn nothing from the step to the next point."""
        self._anchor = None

    def learn(self, point: Array, jacobian: Entries, sizes: Array, weighting: Array) -> None:
        """Take the Jacobian at a new point. `weighting` weighs the responses in the Lagrangian."""
        if self._anchor is None:
            self._anchor = point, jacobian
            return
        step, last = point - self._anchor[0], self._anchor[1]
        if np.abs(step / sizes).max(initial=0.0) < _SHORTEST_STEP:
            return
        self._anchor = point, jacobian
        self.lessons += 1
        both = Entries.joined([jacobian, last._replace(values=-last.values)])
        stride = self._width + 1
        places, at = np.unique(both.rows * stride + both.columns, return_inverse=True)
        changes = sums(at, both.values, len(places))
        changed = both.where(np.abs(changes[at]) > _ROUNDING * np.abs(both.values))
        self._involve(changed.rows * self._width + changed.columns)
        merged = both.weighted(weighting * self._merged, stride)
        places = np.append(places, self._height * stride + np.arange(stride))
        changes = np.append(changes, merged)
        step, sizes = np.append(step, 0.0), np.append(sizes, 1.0)
        least = 1e-3 * np.mean((step / sizes) ** 2)
        for group in self._groups:
            index = group.index
            wanted = group.rows[:, None] * stride + index
            at = np.searchsorted(places, wanted)
            own = changes[at] * (places[at] == wanted)
            group.learn(step[index], own, sizes[index], least, self.noise[group.rows])

    def hessian(self, weighting: Array) -> Entries:
        """Return the Hessian of ``weighting @ responses``."""
        weights = np.append(weighting, 1.0)
        return Entries.joined([group.weighted(weights, self._width) for group in self._groups])

    def diagonals(self) -> Entries:
        """Return the Hessians' diagonals, by response. Merged ones count as the objective's."""
        pieces = []
        for group in self._groups:
            own = Entries.of(group.hessians.diagonal(axis1=1, axis2=2))
            rows = group.rows[own.rows] % self._height
            pieces.append(Entries(rows, group.index[own.rows, own.columns], own.values))
        return Entries.joined(pieces)

    def export(self) -> tuple[Indices, Entries]:
        """Return the response of each nonzero second derivative, and its place and value."""
        responses, entries = self._entries()
        return responses[responses < self._height], entries.where(responses < self._height)

    def restore(self, responses: Indices, entries: Entries) -> None:
        """Take what an earlier run exported."""
        self._involved = np.unique(responses * self._width + entries.rows)
        self._regroup(responses, entries)
        self.lessons = self._width

    def _entries(self) -> tuple[Indices, Entries]:
        responses, pieces = [np.zeros(0, np.intp)], []
        for group in self._groups:
            at, first, second = places = group.hessians.nonzero()
            responses.append(group.rows[at])
            rows, columns = group.index[at, first], group.index[at, second]
            pieces.append(Entries(rows, columns, group.hessians[places]))
        return np.concatenate(responses), Entries.joined(pieces)

    def _involve(self, places: Indices) -> None:
        known = np.append(self._involved, -1)[np.searchsorted(self._involved, places)] == places
        if not known.all():
            self._involved = np.union1d(self._involved, places)
            self._regroup(*self._entries())

    def _regroup(self, responses: Indices, entries: Entries) -> None:
        """Make room for every involved variable, and put these second derivatives in."""
        width, height = self._width, self._height
        rows, columns = np.divmod(self._involved, width)
        counts = np.bincount(rows, minlength=height)
        order = np.argsort(counts, kind="stable")
        self._merged[order] = np.cumsum(counts[order] ** 2) > _MOST_ENTRIES
        keys = np.unique(np.where(self._merged[rows], height, rows) * width + columns)
        rows, columns = np.divmod(keys, width)
        counts = np.bincount(rows, minlength=height + 1)
        starts = np.cumsum(counts) - counts
        classes = np.ceil(np.log2(np.maximum(counts / _NARROW, 1))) + (counts > 0)
        first, second = (
            np.searchsorted(keys, responses * width + side) - starts[responses]
            for side in (entries.rows, entries.columns)
        )
        self._groups = []
        for number in np.unique(classes[classes > 0]):
            members, own = np.flatnonzero(classes == number), classes[rows] == number
            index = np.full((len(members), counts[members].max()), width)
            slots = np.flatnonzero(own) - starts[rows[own]]
            index[np.searchsorted(members, rows[own]), slots] = columns[own]
            hessians = np.zeros((*index.shape, index.shape[1]))
            own = classes[responses] == number
            at = np.searchsorted(members, responses[own])
            hessians[at, first[own], second[own]] = entries.values[own]
            self._groups.append(_Group(members, index, hessians))


class _Group:
    """Some responses' Hessians, on the variables in `index`, which is padded past the last."""

    def __init__(self, rows: Indices, index: Indices, hessians: Array) -> None:
        self.rows, self.index, self.hessians = rows, index, hessians
        self._diagonals = hessians.diagonal(axis1=1, axis2=2).copy()
        self._doubts = np.zeros(len(rows))

    def weighted(self, weights: Array, width: int) -> Entries:
        terms = self.hessians * weights[self.rows, None, None]
        if terms.size > width**2:
            cells = self.index[:, :, None] * (width + 1) + self.index[:, None]
            flat = np.bincount(cells.ravel(), terms.ravel(), (width + 1) ** 2)
            return Entries.of(flat.reshape(width + 1, width + 1))
        at, first, second = places = terms.nonzero()
        return Entries(self.index[at, first], self.index[at, second], terms[places])

    def learn(self, step: Array, change: Array, sizes: Array, least: float, noise: Array) -> None:
        if noise.any():  # only what the Hessian misses by more than the noise is news
            miss = change - self._times(step)
            lengths = np.linalg.norm(miss * sizes, axis=1) + 1e-300
            change = change - miss * np.minimum(noise / lengths, 1.0)[:, None]
        self._start_afresh(step, change, sizes, least)
        self._meet_secants(step / sizes, (change - self._times(step)) * sizes, sizes)

    def _times(self, step: Array) -> Array:
        return (self.hessians @ step[:, :, None])[:, :, 0]

    def _start_afresh(self, step: Array, change: Array, sizes: Array, least: float) -> None:
        """Replace the Hessians that a simpler guess has outdone on this step.

        An update mends one direction at a time. That is too slow after a visit to a steep region,
        which leaves huge curvature in every direction, and it wastes the structure of a sum of
        one-variable terms, whose whole Hessian one step reveals.
        """
        told, apart, move = self._times(step), change - self._diagonals * step, step / sizes
        candidates = np.array([told, change, change - told, apart])
        foretold, seen, missed, missed_apart = ((candidates * sizes) ** 2).sum(axis=2)
        self._diagonals += apart * move / (sizes * (move**2 + least))
        self._doubts = 0.7 * self._doubts + (foretold > 9 * seen)
        doubted = self._doubts > 1.3  # it has overshot threefold, twice running
        if doubted.any():
            self.hessians[doubted] *= 0.1
            self._doubts[doubted] = 0.5
        separable = missed_apart < np.minimum(0.1 * missed, 0.5 * seen)
        if separable.any():
            self.hessians[separable] = self._diagonals[separable, :, None] * np.eye(step.shape[1])

    def _meet_secants(self, move: Array, miss: Array, sizes: Array) -> None:
        """Update each Hessian by the symmetric rank-one formula, or near it.

        That formula divides by zero when the miss is normal to the step. Blending its direction
        with the step (Powell's symmetric update) meets the same secant equation and never does.
        """
        along = (miss * move).sum(axis=1)
        blend = _RANK_ONE_BIAS * along / ((miss * miss).sum(axis=1) + 1e-300)
        reach = (move * move).sum(axis=1) + blend * along + 1e-4 * _SHORTEST_STEP**2
        direction = (move + blend[:, None] * miss) / reach[:, None]
        partner = (miss - 0.5 * along[:, None] * direction) / sizes
        half = partner[:, :, None] * (direction / sizes)[:, None]
        self.hessians += half
        self.hessians += half.transpose(0, 2, 1)
