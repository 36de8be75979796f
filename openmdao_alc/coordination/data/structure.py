"""A decomposed problem, as the mathematics sees it: the paper's problem (4).

Shared variables, couplings and support variables are all *links*: values that a block produces
and that must equal a master variable. Every quantity is unscaled, and a missing bound is infinite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
WIDEST_SPAN = 1e15
"""Bounds this far apart stand for none, and say nothing of a variable's size."""


class EvaluationError(Exception):
    """A block cannot be evaluated at this point, though it may be at another."""


class Functions(Protocol):
    """The responses of one block, stacked as ``[objective, *constraints, *links]``.

    Both methods raise `EvaluationError`, or return entries that are not finite, at a bad point.
    A block may also have ``sparse_jacobian(point)``, ``accept(point)`` to hear from which
    point's states its solvers are to start, and ``drop_colorings()`` to mend its derivatives.
    """

    def values(self, point: Array) -> Array:
        """Return the responses at `point`."""

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives at `point`, a row a response."""


class Refs(NamedTuple):
    """The scales on which the user would read variables and constraints, in the model's units."""

    variables: Array
    """Each variable's ``ref``, or 1."""
    limits: Array
    """The larger of each constraint's bound and its ``ref`` or 1. Infinite for a sum's row."""

    @classmethod
    def none(cls, count: int, lower: Array, upper: Array) -> Refs:
        """Return the refs of `count` variables, and of constraints with these bounds."""
        bounds = np.nan_to_num(np.abs([lower, upper]), posinf=0.0)
        return cls(np.ones(count), bounds.max(axis=0, initial=1.0))


@dataclass(frozen=True)
class Block:
    """One subproblem, without its penalty.

    Its variables are its own design variables and its copies of master variables.
    """

    name: str
    functions: Functions
    start: Array
    lower: Array
    upper: Array
    constraint_lower: Array
    constraint_upper: Array
    links: Indices
    """For each link, the master variable that it must equal. No master variable comes twice."""
    copies: Indices
    """For each link, the variable of this block that it merely repeats, or -1 if it is computed."""
    variable_names: Sequence[str]
    constraint_names: Sequence[str]
    in_master: bool = False
    """True for the block of nonlinear linking functions, equations (12) to (14)."""
    refs: Refs | None = None
    families: Indices | None = None
    """For each variable, a number that the entries of one array have in common."""

    @property
    def middle(self) -> Array:
        """The middle of each variable's bounds, or its start where they say nothing of it.

        A start next to zero may stand for zero, and would be taken for the variable's size.
        """
        bounded = self.upper - self.lower < WIDEST_SPAN
        start = np.clip(self.start * (abs(self.start) > 1e-5), self.lower, self.upper)
        return np.where(bounded, np.where(bounded, self.lower, 0) / 2 + self.upper / 2, start)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper limits of the variables and then the local constraints."""
        return (
            np.concatenate([self.lower, self.constraint_lower]),
            np.concatenate([self.upper, self.constraint_upper]),
        )

    def excess(self, values: Array) -> Array:
        """Return by how much these responses break each local constraint."""
        held = values[self.constraint_rows]
        return np.maximum(np.maximum(self.constraint_lower - held, held - self.constraint_upper), 0)

    @property
    def height(self) -> int:
        """How many responses it has."""
        return 1 + len(self.constraint_lower) + len(self.links)

    @cached_property
    def constraint_rows(self) -> slice:
        """Where the local constraints stand among the responses."""
        return slice(1, 1 + len(self.constraint_lower))

    @cached_property
    def link_rows(self) -> slice:
        """Where the links stand among the responses."""
        return slice(1 + len(self.constraint_lower), None)

    @cached_property
    def computed_rows(self) -> Indices:
        """The responses that are no mere copies of a variable."""
        first = self.link_rows.start
        return np.concatenate([np.arange(first), first + np.flatnonzero(self.copies < 0)])


@dataclass(frozen=True)
class Master:
    """The master's variables y, and the affine linking functions of them.

    The whole objective is ``offset + cost @ y`` plus the blocks' objectives, and is minimized.
    The linking constraints are ``row_lower <= matrix @ y <= row_upper``.
    """

    start: Array
    lower: Array
    upper: Array
    sizes: Array
    """The typical size of each variable where the user gave one, and NaN elsewhere."""
    cost: Array
    offset: float
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    variable_names: Sequence[str]
    row_names: Sequence[str]
    refs: Refs | None = None

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Array]:
        """The rows, columns and values of the matrix's nonzero entries."""
        rows, columns, values = sparse.find(self.matrix)
        return rows.astype(np.intp), columns.astype(np.intp), values.astype(float)

    @cached_property
    def squares(self) -> sparse.csr_array:
        """The matrix with every entry squared."""
        return self.matrix.power(2)


@dataclass(frozen=True)
class Decomposition:
    """Blocks, and the master that ties them together."""

    blocks: Sequence[Block]
    master: Master

    @classmethod
    def of(cls, block: Block) -> Decomposition:
        """Return the problem of one block, whose links nothing constrains."""
        count, none = len(block.links), np.zeros(0)
        zeros, free = np.zeros(count), np.full(count, np.inf)
        matrix = sparse.csr_array((0, count))
        master = Master(zeros, -free, free, zeros + np.nan, zeros, 0.0, matrix, none, none, (), ())
        return cls([replace(block, links=np.arange(count))], master)

    @cached_property
    def links(self) -> Indices:
        """The master variable of every link, block after block."""
        return np.concatenate([block.links for block in self.blocks]).astype(np.intp)

    @cached_property
    def computed(self) -> NDArray[np.bool_]:
        """For every link, whether its block computes it, and so holds no mere copy."""
        return np.concatenate([block.copies < 0 for block in self.blocks])

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's part of an array that has an entry a link."""
        ends = np.cumsum([0] + [len(block.links) for block in self.blocks])
        return [slice(int(first), int(last)) for first, last in pairwise(ends)]

    @cached_property
    def counts(self) -> Array:
        """How many links each master variable has."""
        return self.gather(np.ones(len(self.links)))

    def gather(self, by_link: Array) -> Array:
        """Sum an array with an entry a link into one with an entry a master variable."""
        return np.bincount(self.links, by_link, len(self.master.start)).astype(float)
