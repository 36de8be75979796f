"""A sparse Jacobian from few products, as Curtis, Powell and Reid (1974) get it from differences.

The sparsity is learned from full Jacobians, which lack the entries that happen to vanish. So one
more product, in a random direction, checks each colored one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ...coordination.data.structure import Array, Indices

Products = Callable[[str, sparse.csr_array], Array]
"""Takes 'fwd' or 'rev', and a seed a row. Returns J, or its transpose, times each, as rows."""

_AGREEMENT = 1e-7
"""The share of its terms by which an entry of the check may be off. Iterative solvers need some."""


class Coloring:
    """The Jacobians of one function. The first of `modes` is trusted, and any may be used."""

    def __init__(self, shape: tuple[int, int], modes: Sequence[str], products: Products) -> None:
        self._modes, self._products = modes, products
        self._pattern = np.zeros(shape, bool)
        self._colored: tuple[str, Indices] | None = None
        self._may_color, self._was_used = True, False

    def jacobian(self) -> Array:
        """Return the Jacobian where the function stands."""
        if self._colored and self._holds(found := self._by_colors(*self._colored)):
            self._was_used = True
            return found
        mode = self._modes[0]
        count = len(_by_seed(self._pattern, mode))
        found = _by_seed(self._products(mode, sparse.eye_array(count, format="csr")), mode)
        if self._may_color and np.isfinite(found).all():
            self._learn(found != 0, count)
        return found

    def drop(self) -> bool:
        """Do without colors. Tell whether they were ever used."""
        self._colored, self._may_color = None, False
        return self._was_used

    def _learn(self, pattern: NDArray[np.bool_], count: int) -> None:
        if (pattern & ~self._pattern).any():
            self._pattern |= pattern
            choices = [(mode, _colors(_by_seed(self._pattern, mode))) for mode in self._modes]
            best = min(choices, key=lambda choice: choice[1].max())
            self._colored = best if best[1].max() + 2 < count else None
        elif self._colored:  # no entry was missing, so the products are too noisy or are wrong
            self.drop()

    def _by_colors(self, mode: str, colors: Indices) -> Array:
        seeds = sparse.csr_array((np.ones(len(colors)), (colors, np.arange(len(colors)))))
        sums = _by_seed(self._products(mode, seeds)[colors], mode)
        return np.where(self._pattern, sums, 0.0)

    def _holds(self, jacobian: Array) -> bool:
        if not np.isfinite(jacobian).all():
            return False
        rows = _by_seed(jacobian, mode := self._modes[0])
        sizes = np.abs(rows).max(axis=1)
        seed = np.random.default_rng(0).uniform(1.0, 2.0, len(rows)) / np.where(sizes, sizes, 1.0)
        (measured,) = self._products(mode, sparse.csr_array(seed[None]))
        return bool(np.all(np.abs(seed @ rows - measured) <= _AGREEMENT * (seed @ np.abs(rows))))


def _by_seed(matrix: NDArray, mode: str) -> NDArray:
    """Turn a Jacobian so that each unit seed gives a row, or turn it back."""
    return matrix.T if mode == "fwd" else matrix


def _colors(pattern: NDArray[np.bool_]) -> Indices:
    """Give rows that share no column one number, greedily and the fullest first."""
    colors, count = np.zeros(len(pattern), np.intp), 0
    taken = np.zeros(pattern.shape, bool)
    for row in np.argsort(-pattern.sum(axis=1), kind="stable"):
        columns = np.flatnonzero(pattern[row])
        colors[row] = color = taken[: count + 1, columns].any(axis=1).argmin()
        taken[color, columns], count = True, max(count, int(color) + 1)
    return colors
