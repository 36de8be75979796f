"""Convex stand-ins for a Hessian, which leave Newton's step alone where there is one.

Curvature across the equalities and the active limits is free, since it is centred on the move that
meets them. What is still negative after that is mirrored: a uniform shift would damp every
direction, and the last steps would crawl.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..data.matrices import Entries, Matrix
from ..data.structure import Array, Indices

_LEAST_SHARE = 1e-11
"""Of the largest curvature, below which rounding would decide an eigenvalue's sign."""
_FIRMNESS, _ACTIVE_FIRMNESS = 1e4, 1e2
"""The curvature across an equality and across an active limit, against the Hessian's largest."""


class Convex(NamedTuple):
    """A positive definite Hessian."""

    hessian: Matrix
    pull: Callable[[Array], Array | float]
    """From the values that the held rows are to have, the term that the gradient gets."""


def mirrored(matrix: Array) -> Array:
    """Return what has to be added to a symmetric matrix to mirror its negative eigenvalues."""
    if is_convex(matrix):
        return np.zeros(matrix.shape)
    bends, axes = np.linalg.eigh(matrix)
    return (axes * (_lifted(bends) - bends)) @ axes.T


def is_convex(matrix: Array) -> bool:
    """Tell whether a symmetric matrix is positive definite."""
    return not len(matrix) or not lapack.dpotrf(matrix)[1]


def _lifted(bends: Array) -> Array:
    return np.maximum(np.abs(bends), _LEAST_SHARE * np.abs(bends).max(initial=1e-100))


def dense_convex(hessian: Array, held: Array) -> Convex:
    """Mirror the curvature along the `held` rows, and then what is left across them."""
    if is_convex(hessian):
        return Convex(hessian, lambda values: 0.0)
    left, spread, axes = np.linalg.svd(held)
    rank = np.count_nonzero(spread > 1e-7)
    across, along = axes[:rank].T, axes[rank:].T
    bends, turn = np.linalg.eigh(along.T @ hessian @ along)
    least = _LEAST_SHARE * np.abs(hessian).max()
    along, lifted = along @ turn, np.maximum(np.abs(bends), least)
    cross = along.T @ hessian @ across
    extra = across @ mirrored(across.T @ hessian @ across - (cross.T / lifted) @ cross)
    hessian = hessian + (along * (lifted - bends)) @ along.T + extra @ across.T
    return Convex(hessian, lambda values: -extra @ (values @ left[:, :rank] / spread[:rank]))


def sparse_convex(hessian: Matrix, held: Matrix, equal: np.ndarray, owners: Indices) -> Convex:
    """Make each block convex with the border held, and then the border.

    `owners` has the block of each variable, or -1 for the border. The Hessian joins no two blocks.
    """
    if all(is_convex(own) for _, own, _, _ in _blocks(hessian, owners)):
        return Convex(hessian, lambda values: 0.0)
    rows, count = Entries.of(held), held.shape[0]
    inner = rows.where(owners[rows.columns] >= 0)
    first, last = np.full(count, len(owners)), np.full(count, -1)
    np.minimum.at(first, inner.rows, owners[inner.columns])
    np.maximum.at(last, inner.rows, owners[inner.columns])
    squares = rows.scaled(np.ones(count), np.ones(len(owners))).values ** 2
    squares = np.maximum(np.bincount(rows.rows, squares, count), 1e-12)
    weights = np.where(equal, _FIRMNESS, _ACTIVE_FIRMNESS) * abs(hessian).max() / squares
    weights *= first >= last  # a row over several blocks would fill the matrix
    firm = sparse.csr_array(hessian + held.T @ sparse.diags_array(weights) @ held)
    border = np.flatnonzero(owners < 0)
    schur, lifts = firm[border][:, border].toarray(), []
    for columns, own, touched, cross in _blocks(firm, owners):
        lift = mirrored(own)
        lifts.append(_placed(lift, columns))
        places = np.searchsorted(border, touched)
        schur[np.ix_(places, places)] -= cross.T @ np.linalg.solve(own + lift, cross)
    lifts.append(_placed(mirrored(schur), border))
    lifted = firm + Entries.joined(lifts).compressed(*firm.shape)
    return Convex(lifted, lambda values: -(weights * values) @ held)


def _blocks(matrix: Matrix, owners: Indices) -> list[tuple[Indices, Array, Indices, Array]]:
    """Return each block's variables and square, and the border's variables and columns in it."""
    order = np.argsort(owners, kind="stable")
    ends = np.searchsorted(owners[order], np.arange(owners.max() + 2))
    entries = Entries.of(matrix)
    entries = entries.where(np.argsort(owners[entries.rows], kind="stable"))
    cuts = np.searchsorted(owners[entries.rows], np.arange(len(ends)))
    places, found = np.empty(len(owners), np.intp), []
    for index in range(len(ends) - 1):
        columns = order[ends[index] : ends[index + 1]]
        own = entries.where(np.arange(cuts[index], cuts[index + 1]))
        touched, size = np.unique(own.columns[owners[own.columns] < 0]), len(columns)
        places[columns], places[touched] = np.arange(size), size + np.arange(len(touched))
        both = Entries(places[own.rows], places[own.columns], own.values)
        dense = both.dense(size, size + len(touched))
        found.append((columns, dense[:, :size], touched, dense[:, size:]))
    return found


def _placed(square: Array, columns: Indices) -> Entries:
    entries = Entries.of(square)
    return Entries(columns[entries.rows], columns[entries.columns], entries.values)
