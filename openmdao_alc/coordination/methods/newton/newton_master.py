"""The master of equation (6), with each block's curvature in the place of its weight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...data.matrices import Entries, assemble
from ...data.structure import Array, Decomposition
from ...local.response import Response
from ...solvers.qp import Minimum, SparseProgram, solve_dense

_GAP_STIFFNESS = 1e6
"""Gaps are penalized and not forbidden, so the program always has a solution and its multipliers
are unique even where several blocks hold the same bound."""
_MOST_DENSE = 60
_REFINEMENTS = 8
_DAMPING = 0.03


@dataclass(frozen=True)
class Plan:
    """What the master expects of the next round."""

    coordinates: list[Array]
    """The move of each block."""
    design: Array
    responses: Array
    slopes: Array
    """The links' multipliers in the master."""
    block_slopes: Array
    """The multipliers at which each block, left to itself, would make its move."""
    saving: float
    """By how much the objective should fall."""
    length: float
    """The longest scaled move."""
    damped: bool
    """True if the damping held the moves back more than the blocks' curvature did."""


class NewtonMaster:
    """A sparse QP in the blocks' moves p, the design's move u and the gaps that are left.

    All is scaled. It minimizes the blocks' models and the master's own cost, subject to each
    block's limits, the linking constraints, and ``gap = design + u - (links + link_slopes @ p)``.
    """

    def __init__(
        self,
        decomposition: Decomposition,
        responses: Sequence[Response],
        slopes: Array,
        design: Array,
        sizes: Array,
        objective_size: float,
    ) -> None:
        self._decomposition, self._design, self._sizes = decomposition, design, sizes
        self._responses, self._objective_size = responses, objective_size
        master, links = decomposition.master, decomposition.links
        self._link_sizes = link_sizes = sizes[links]
        self._ends = np.cumsum([len(response.gradient) for response in responses])
        self._links = np.concatenate([response.links for response in responses])
        self._gaps = (design[links] - self._links) / link_sizes
        self._slopes = slopes * link_sizes / objective_size
        self._gradient = np.concatenate([r.gradient for r in responses]) / objective_size
        self._cost = master.cost * sizes / objective_size

        moves, count = len(self._gradient), len(links)
        self._dense = dense = moves + len(design) + count <= _MOST_DENSE
        self._bends = Entries.of_blocks([r.convex for r in responses]).times(1 / objective_size)
        sags = Entries.of_blocks([r.concave for r in responses]).times(1 / objective_size)
        pulls = Entries.of_blocks([response.link_slopes for response in responses])
        pulls = pulls.times(1 / link_sizes[pulls.rows])
        self._convex = assemble((moves, moves), self._bends, dense=dense)
        self._concave = assemble((moves, moves), sags, dense=dense)
        self._link_slopes = assemble((count, moves), pulls, dense=dense)

        row_sizes = np.sqrt(master.squares @ sizes**2)
        row_sizes[row_sizes == 0] = 1.0
        rows = Entries(*master.entries)
        rows = rows.times(sizes[rows.columns] / row_sizes[rows.rows])
        self._constraints = (
            pulls.times(-1.0),
            Entries(np.arange(count), moves + links, np.ones(count)),
            Entries.of_blocks([response.normals for response in responses]).at(count, 0),
            rows.at(count + sum(len(response.lower) for response in responses), moves),
        )
        sums = master.matrix @ design
        self._row_lower = np.concatenate(
            [*(response.lower for response in responses), (master.row_lower - sums) / row_sizes]
        )
        self._row_upper = np.concatenate(
            [*(response.upper for response in responses), (master.row_upper - sums) / row_sizes]
        )

    def plan(self, radius: float, residual: float, caution: float) -> Plan | None:
        """Return the best moves within `radius`.

        `residual` tells how short they may be, and `caution` how much of the usual damping to use.

        As Byrd and Omojokun do, first find how far the gaps can be closed, and then the cheapest
        way to nearly that. The multipliers so price the objective, and never the gaps.
        """
        left = self._least_gaps(radius)
        share = float(np.linalg.norm(left) / (np.linalg.norm(self._gaps) + 1e-12))
        left += min(10 * share, 0.1) * (self._gaps - left)
        zoom = min(radius, max(np.sqrt(residual), 1e-3))
        damping = caution * (_DAMPING * min(residual, 1.0) + 1e-9)
        softness = 1 / np.sqrt(_GAP_STIFFNESS * np.abs(self._slopes).max(initial=1.0))
        program = self._program(self._bends, damping, softness, radius, zoom, left)
        found = program.solve(self._linear_term() / zoom)
        if found is None:
            return None
        return self._read(self._refine(program, found, zoom), zoom, radius, damping)

    def _least_gaps(self, radius: float) -> Array:
        """Return the gaps that are left when the moves do nothing but close them."""
        zoom, count = np.abs(self._gaps).max(initial=0.0), len(self._gaps)
        if zoom < 1e-11:
            return self._gaps.copy()
        flat = Entries.along_diagonal(np.zeros(0))
        program = self._program(flat, 1e-9, 1.0, min(radius, 1e4 * zoom), zoom, np.zeros(count))
        found = program.solve(np.zeros(len(self._gradient) + len(self._design) + count))
        return self._gaps.copy() if found is None else zoom * found.point[-count:]

    def _linear_term(self) -> Array:
        """Return the Lagrangian's gradient: the program then finds the multipliers' change."""
        return np.concatenate(
            [
                self._gradient - self._slopes @ self._link_slopes,
                self._cost + self._decomposition.gather(self._slopes),
                np.zeros(len(self._gaps)),
            ]
        )

    def _program(
        self,
        bends: Entries,
        damping: float,
        softness: float,
        radius: float,
        zoom: float,
        left: Array,
    ) -> SparseProgram:
        """Return the program in units of `zoom`.

        Its last variables are stretches of unit curvature: ``gap = left + softness * stretch``.
        """
        master, moves = self._decomposition.master, len(self._gradient)
        loose = self._decomposition.counts == 0
        leash = np.where(loose, radius, np.inf)
        lower = [
            np.full(moves, -radius),
            np.maximum((master.lower - self._design) / self._sizes, -leash),
            np.full(len(left), -np.inf),
            left - self._gaps,
            self._row_lower,
        ]
        upper = [
            np.full(moves, radius),
            np.minimum((master.upper - self._design) / self._sizes, leash),
            np.full(len(left), np.inf),
            left - self._gaps,
            self._row_upper,
        ]
        low, high = np.concatenate(lower), np.concatenate(upper)
        # Limits that no move can reach only make an interior-point method lose digits.
        low[low < -1e4 * (radius + zoom)] = -np.inf
        high[high > 1e4 * (radius + zoom)] = np.inf
        diagonal = np.concatenate([np.full(moves, damping), damping * loose, np.ones(len(left))])
        width, height = len(diagonal), len(left) + len(self._row_lower)
        stretches = Entries.along_diagonal(np.full(len(left), -softness)).at(0, width - len(left))
        return SparseProgram(
            assemble((width, width), bends, Entries.along_diagonal(diagonal), dense=self._dense),
            assemble((height, width), *self._constraints, stretches, dense=self._dense),
            low / zoom,
            high / zoom,
        )

    def _refine(self, program: SparseProgram, found: Minimum, zoom: float) -> Minimum:
        """Bring in the blocks' negative curvature, which only their sum makes up for.

        Each solve takes the concave part by its tangent at a guess of the moves. The next guess
        extrapolates the earlier ones (Anderson's method), unless that made matters worse.
        """
        count, linear = len(self._gradient), self._linear_term() / zoom

        def value(point: Array) -> float:
            moves, stretch = point[:count], point[len(point) - len(self._gaps) :]
            bend = moves @ (self._convex @ moves - self._concave @ moves) + stretch @ stretch
            return float(linear @ point + 0.5 * bend)

        best, lowest = found, value(found.point)
        guesses, answers = [np.zeros(count)], [found.point[:count]]
        for _ in range(_REFINEMENTS):
            misses = self._concave @ (np.array(answers) - np.array(guesses)).T
            force = np.linalg.norm(self._convex @ answers[-1])
            if np.linalg.norm(misses[:, -1]) <= 1e-2 * force + 1e-9:
                break
            mix = np.linalg.lstsq(np.diff(misses), misses[:, -1], rcond=1e-8)[0]
            guess = answers[-1] - mix @ np.diff(answers, axis=0)
            tangent = linear.copy()
            tangent[:count] -= self._concave @ guess
            better = program.solve(tangent)
            if better is not None and value(better.point) <= lowest + 1e-9 * (1 + abs(lowest)):
                best, lowest = better, value(better.point)
                guesses.append(guess)
                answers.append(better.point[:count])
            elif len(guesses) == 1:
                break
            else:
                guesses, answers = guesses[-1:], answers[-1:]
        return best

    def _read(self, found: Minimum, zoom: float, radius: float, damping: float) -> Plan:
        master, count = self._decomposition.master, len(self._gradient)
        moves = zoom * found.point[:count]
        shift = zoom * found.point[count : count + len(self._design)]
        change = zoom * found.multipliers[len(found.point) :][: len(self._gaps)]
        bend = moves @ (self._convex @ moves - self._concave @ moves)
        cost = float(self._gradient @ moves + 0.5 * bend + self._cost @ shift)
        loose = shift[self._decomposition.counts == 0]
        slopes = (self._slopes + change) * self._objective_size / self._link_sizes
        coordinates, block_slopes = np.split(moves, self._ends[:-1]), slopes.copy()
        reined = np.flatnonzero(np.abs(moves) > 0.999 * radius)
        for index in np.unique(np.searchsorted(self._ends, reined, side="right")):
            span = self._decomposition.spans[index]
            block_slopes[span] += self._rein(index, coordinates[index], slopes[span], radius)
        return Plan(
            coordinates=coordinates,
            design=np.clip(self._design + shift * self._sizes, master.lower, master.upper),
            responses=self._links + self._link_sizes * (self._link_slopes @ moves),
            slopes=slopes,
            block_slopes=block_slopes,
            saving=-self._objective_size * cost,
            length=float(np.abs(np.concatenate([moves, loose])).max(initial=0.0)),
            damped=bool(damping * (moves @ moves) > 2 * abs(bend)),
        )

    def _rein(self, index: int, move: Array, slopes: Array, radius: float) -> Array:
        """Return the change of a block's multipliers that stops it where the trust region did.

        The subproblem has no trust region, and would overshoot by that region's force over its
        weights. Its links and its active limits take the force over, in least squares.
        """
        response, sizes = self._responses[index], self._link_sizes[self._decomposition.spans[index]]
        force = response.gradient + (response.convex - response.concave) @ move
        force = (force - slopes @ response.link_slopes) / self._objective_size
        moved = response.normals @ move
        pushes = np.vstack(
            [
                response.link_slopes / sizes[:, None],
                response.normals[moved - response.lower < 1e-4 * radius],
                -response.normals[response.upper - moved < 1e-4 * radius],
            ]
        )
        is_link = np.arange(len(pushes)) < len(sizes)
        found = solve_dense(
            pushes @ pushes.T + np.diag(np.where(is_link, 1e-2, 1e-8)),
            -pushes @ force,
            np.zeros((0, len(pushes))),
            np.where(is_link, -np.inf, 0.0),
            np.full(len(pushes), np.inf),
        )
        change = np.zeros(len(sizes)) if found is None else found.point[is_link]
        return change * self._objective_size / sizes
