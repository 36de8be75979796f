"""Problem (4) as one nonlinear program, which is what scales and optimality are defined on.

Its variables z are each block's, and then the master's y. Its rows c are each block's constraints
and gaps, ``response - y``, and then the linking constraints. The *limits* are those of ``[z, c]``,
and a multiplier is positive at an upper limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .matrices import Entries
from .structure import Array, Block, Decomposition, Indices, Master, Refs


class Derivatives(NamedTuple):
    """What a block knows of its responses at one point."""

    jacobian: Entries
    bends: Entries
    """By response and variable, the diagonal of the curvature that has been learned."""


@dataclass(frozen=True)
class Iterate:
    """A point at which every block has been evaluated."""

    variables: Array
    values: Sequence[Array]
    """Each block's responses."""
    objective: float
    rows: Array


@dataclass(frozen=True)
class Linearized(Iterate):
    """An iterate with the derivatives of its objective and of its rows."""

    gradient: Array
    jacobian: Entries
    objective_bends: Array
    bends: Entries


class Stacked:
    """Where each block's numbers stand among those of the whole problem."""

    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition = decomposition
        blocks, master, links = decomposition.blocks, decomposition.master, decomposition.links
        parts: list[Block | Master] = [*blocks, master]
        self.start = np.concatenate([part.start for part in parts])
        self._parts = parts
        *self.columns, self.y = _spans([len(part.start) for part in parts])
        heights = [len(block.constraint_lower) + len(block.links) for block in blocks]
        *self.rows, self.linking = _spans([*heights, len(master.row_lower)])
        self.width, self.height = self.y.stop, self.linking.stop

        def by_row(own: Sequence[Array], gap: float, linking: Array) -> Array:
            pairs = zip(own, blocks, strict=True)
            padded = (np.append(part, np.full(len(block.links), gap)) for part, block in pairs)
            return np.concatenate([*padded, linking])

        lower = by_row([block.constraint_lower for block in blocks], 0.0, master.row_lower)
        upper = by_row([block.constraint_upper for block in blocks], 0.0, master.row_upper)
        self.lower = np.concatenate([*(part.lower for part in parts), lower])
        self.upper = np.concatenate([*(part.upper for part in parts), upper])
        refs = [
            block.refs
            or Refs.none(len(block.start), block.constraint_lower, block.constraint_upper)
            for block in blocks
        ]
        refs.append(master.refs or Refs.none(len(master.start), master.row_lower, master.row_upper))
        self.refs = Refs(
            np.abs(np.concatenate([one.variables for one in refs])),
            np.abs(by_row([one.limits for one in refs[:-1]], np.inf, refs[-1].limits)),
        )

        pairs = list(zip(blocks, self.rows, self.columns, strict=True))
        self.constraints = [slice(own.start, own.stop - len(one.links)) for one, own, _ in pairs]
        """The rows of each block's own constraints."""
        ends = zip(self.constraints, self.rows, strict=True)
        self.gaps: Indices = np.concatenate([np.arange(own.stop, rows.stop) for own, rows in ends])
        """The row of each link."""
        self.targets: Indices = self.y.start + links
        """The column of each link's master variable."""
        copied = ~decomposition.computed
        self.computed = self.gaps[~copied], self.targets[~copied]
        """The rows and the columns of the links that are no copies."""
        copies = np.concatenate([block.copies + columns.start for block, _, columns in pairs])
        self.originals: Indices = np.arange(self.width)
        """For a copy, the column of its master variable. For any other variable, its own."""
        self.originals[copies[copied]] = self.targets[copied]
        self.repeats = np.zeros(self.height, bool)
        """The rows that only tie a copy to its master variable."""
        self.repeats[self.gaps[copied]] = True
        self.families: Indices = np.arange(self.width)
        """For each variable, a number that the entries of one array have in common."""
        for block, _, columns in pairs:
            if block.families is not None:
                self.families[columns] = columns.start + block.families
        self._ties = Entries.joined(
            [
                Entries(self.gaps, self.targets, np.full(len(links), -1.0)),
                Entries(*master.entries).at(self.linking.start, self.y.start),
            ]
        )

    def points(self, variables: Array) -> list[Array]:
        """Return each block's part of an array that has an entry a variable."""
        return [variables[columns] for columns in self.columns]

    def name(self, column: int) -> str:
        """Return a variable's name."""
        index = next(j for j, span in enumerate((*self.columns, self.y)) if column < span.stop)
        return self._parts[index].variable_names[column - (*self.columns, self.y)[index].start]

    def clip(self, variables: Array) -> Array:
        """Return the nearest variables within their bounds."""
        return np.clip(variables, self.lower[: self.width], self.upper[: self.width])

    def excess(self, rows: Array) -> Array:
        """Return by how much each row is outside its limits."""
        return np.abs(rows - np.clip(rows, self.lower[self.width :], self.upper[self.width :]))

    def weighting(self, multipliers: Array, index: int) -> Array:
        """Return the multiplier of each of a block's responses in the Lagrangian."""
        return np.append(1.0, multipliers[self.width :][self.rows[index]])

    def iterate(self, points: Sequence[Array], values: Sequence[Array], design: Array) -> Iterate:
        """Return the iterate at which the blocks' `points` gave these `values`."""
        master, variables = self.decomposition.master, np.concatenate([*points, design])
        rows = np.concatenate([*(own[1:] for own in values), np.zeros(len(master.row_lower))])
        objective = master.offset + master.cost @ design + sum(own[0] for own in values)
        rows += self._ties.times(variables, self.height)
        return Iterate(variables, values, float(objective), rows)

    def linearized(self, at: Iterate, derivatives: Sequence[Derivatives]) -> Linearized:
        """Return `at` with the blocks' derivatives."""
        gradient, jacobian = self._stack([one.jacobian for one in derivatives])
        gradient[self.y] = self.decomposition.master.cost
        return Linearized(
            *(at.variables, at.values, at.objective, at.rows),
            gradient,
            Entries.joined([jacobian, self._ties]),
            *self._stack([one.bends for one in derivatives]),
        )

    def _stack(self, parts: Sequence[Entries]) -> tuple[Array, Entries]:
        """Return the objective's row, and the other rows, of a matrix for each block."""
        own, counts = Entries.joined(parts), [len(part.rows) for part in parts]
        whole = Entries(
            own.rows + np.repeat([rows.start - 1 for rows in self.rows], counts),
            own.columns + np.repeat([columns.start for columns in self.columns], counts),
            own.values,
        )
        first, objective = np.zeros(self.width), own.rows == 0
        first[whole.columns[objective]] = whole.values[objective]
        return first, whole.where(~objective)


def _spans(counts: Sequence[int]) -> list[slice]:
    return [slice(first, last) for first, last in pairwise(np.cumsum([0, *counts]).tolist())]
