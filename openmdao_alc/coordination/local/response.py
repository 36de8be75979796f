"""What a subproblem tells the master: how its cost and links would move together.

With its active limits held, a block answers any change of its targets within a subspace that has
one direction a link. A limit that may soon be reached or released adds one more. The block's
quadratic model is condensed onto that subspace, which loses nothing, so the master's size
depends on the links and not on the local variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..data.structure import Array, Indices
from .local_model import LocalModel
from .sqp import Finish

_SPARE_LIMITS = 16
"""The master sees this many of a block's limits, and two more for each link."""


@dataclass(frozen=True)
class Response:
    """A block's model in coordinates p, each the scaled move of one of its variables.

    It costs ``objective + gradient @ p + p @ (convex - concave) @ p / 2``, its links are
    ``links + link_slopes @ p``, and it needs ``lower <= normals @ p <= upper``.
    """

    objective: float
    gradient: Array
    convex: Array
    concave: Array
    links: Array
    link_slopes: Array
    normals: Array
    lower: Array
    upper: Array


def condense(finish: Finish, reach: float) -> tuple[Response, Array, Array]:
    """Return the response, its centre, and the unscaled directions of its coordinates.

    The centre is the end of the optimizer's last, unevaluated step. Limits further from it than
    `reach` are left out.
    """
    model, move = finish.model, finish.step.move
    moved = np.concatenate([move, model.matrix @ move])
    lower, upper = np.minimum(model.lower - moved, 0.0), np.maximum(model.upper - moved, 0.0)
    held, open_limits = _choose_limits(model, finish.step.multipliers, lower, upper, reach)
    normals = model.normals(open_limits)
    basis = _basis(model, model.normals(held), normals)
    size, bent = model.objective_size, model.hessian @ move
    bends, axes = np.linalg.eigh(size * (basis.T @ model.hessian @ basis))
    response = Response(
        objective=float(model.values[0] + (model.scaled[0] + 0.5 * size * bent) @ move),
        gradient=(model.scaled[0] + size * bent) @ basis,
        convex=(axes * np.maximum(bends, 0.0)) @ axes.T,
        concave=(axes * np.maximum(-bends, 0.0)) @ axes.T,
        links=model.values[model.block.link_rows] + model.links @ move,
        link_slopes=model.links @ basis,
        normals=normals @ basis,
        lower=lower[open_limits],
        upper=upper[open_limits],
    )
    return response, model.point + move * model.sizes, model.sizes[:, None] * basis


def _choose_limits(
    model: LocalModel, multipliers: Array, lower: Array, upper: Array, reach: float
) -> tuple[Indices, Indices]:
    """Return the limits that stay active whatever the master does, and those left to it."""
    equal = model.lower == model.upper
    distance = np.minimum(-lower, upper)
    active = (multipliers != 0) & ~equal
    near = np.flatnonzero((active | (distance < reach)) & ~equal)
    room = _SPARE_LIMITS + 2 * len(model.links)
    if len(near) > room:
        # An active limit is as near as the change of the links' multipliers that releases it.
        tight = np.flatnonzero(active | equal)
        normals = model.normals(tight)
        pushes = model.links.T / (np.abs(model.links).sum(axis=1) + 1e-300)
        yielding = np.linalg.solve(model.convex, normals.T)
        shifts = np.linalg.lstsq(normals @ yielding, yielding.T @ pushes, rcond=1e-12)[0]
        distance[tight] = np.abs(multipliers[tight]) / (np.abs(shifts).sum(axis=1) + 1e-300)
        near = np.sort(near[np.argsort(distance[near], kind="stable")[:room]])
    held = active | equal
    held[near] = False
    return np.flatnonzero(held), near


def _basis(model: LocalModel, held: Array, normals: Array) -> Array:
    """Return the directions in which the block answers a push on a link or on an open limit."""
    count = len(model.sizes)
    free = np.eye(count)
    if len(held):
        _, spread, axes = np.linalg.svd(held)
        free = axes[int((spread > 1e-9).sum()) :].T
    pushes = np.vstack([model.links, normals])
    if len(pushes) < free.shape[1]:
        pushes = pushes / (np.abs(pushes).sum(axis=1, keepdims=True) + 1e-300)
        axes, spread, _ = np.linalg.svd((pushes @ free).T, full_matrices=False)
        answers = np.linalg.solve(free.T @ model.convex @ free, axes[:, spread > 1e-10])
        free = free @ np.linalg.qr(answers)[0]
    width = free.shape[1]
    if width in (0, count):
        return free
    # Pivoting picks the variables that move most, so no other moves much further than they do.
    leading = np.sort(lapack.dgeqp3(free.T)[1][:width] - 1)
    return free @ np.linalg.inv(free[leading])
