"""The master as an ``om.Problem``: equation (6), or (12) with nonlinear linking functions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..assembly.assembly import Assembly
from ..coordination.data.penalty import Penalty
from ..coordination.data.records import Round, SolveStatus
from ..coordination.data.structure import Array, Block, Decomposition, Functions, Master
from ..coordination.local.subproblem import Subproblem
from ..coordination.session import Session
from ..coordination.solvers.master import InfeasibleMaster, solve_master
from .block_problem import BlockProblem, Undisturbed, Visit
from .components import PenaltyComponent, Proxy, Variables
from .limits import Place, boxed, places_of

_NOTHING = np.zeros(0, dtype=np.intp)
_LEAST_SAVING = 1e-6
"""A smaller share of the objective's size would make the scaled problem too steep for SLSQP."""
_ROUND_OFF = 1e-13
"""A driver whose tolerance asks for a smaller share of that size would search in vain."""
_ACCURACY = 0.1
"""The share of the master's step by which a driver's answer may miss the minimum."""


class LinkingFunctions:
    """The objective, the sums, and the user's own linking functions if there are such.

    The variables are the master's, followed by those that only the user's functions read. What
    these functions pass on to a sum must equal a master variable, which makes a last constraint.
    """

    def __init__(self, master: Master, block: Block | None, functions: Functions | None) -> None:
        self._block, self._functions = block, functions
        count = len(master.start)
        self._affine = np.vstack([master.cost, master.matrix.toarray()])
        self._constants = np.zeros(len(self._affine))
        self._constants[0] = master.offset
        self.own = self.computed = self._reads = _NOTHING
        if block is not None:
            copied = block.copies >= 0
            self.own = np.setdiff1d(np.arange(len(block.start)), block.copies)
            self.computed = np.flatnonzero(~copied)
            self._reads = np.empty(len(block.start), dtype=np.intp)
            self._reads[block.copies[copied]] = block.links[copied]
            self._reads[self.own] = count + np.arange(len(self.own))
            rows = len(block.constraint_lower)
            self._sources = np.r_[0 : 1 + rows, 1 + rows + self.computed]
            self._places = np.r_[0, len(self._affine) + np.arange(len(self._sources) - 1)]
            gaps = np.zeros((len(self._sources) - 1, count))
            gaps[rows + np.arange(len(self.computed)), block.links[self.computed]] = -1.0
            self._affine = np.pad(np.vstack([self._affine, gaps]), [(0, 0), (0, len(self.own))])
            self._constants = np.pad(self._constants, (0, len(gaps)))

    def values(self, point: Array) -> Array:
        """Return the objective and the constraints."""
        values = self._affine @ point + self._constants
        if self._functions is not None:
            values[self._places] += self._functions.values(point[self._reads])[self._sources]
        return values

    def jacobian(self, point: Array) -> Array:
        """Return their derivatives."""
        jacobian = self._affine.copy()
        if self._functions is not None:
            slopes = self._functions.jacobian(point[self._reads])[self._sources]
            jacobian[np.ix_(self._places, self._reads)] += slopes
        return jacobian


class _WithCopies:
    """Functions that also repeat some of their variables, so that a penalty can act on those."""

    def __init__(self, functions: Functions, copies: np.ndarray) -> None:
        self._functions, self._copies = functions, copies

    def values(self, point: Array) -> Array:
        return np.concatenate([self._functions.values(point), point[self._copies]])

    def jacobian(self, point: Array) -> Array:
        return np.vstack([self._functions.jacobian(point), np.eye(len(point))[self._copies]])


class MasterProblem(BlockProblem):
    """Chooses the targets that are nearest to the responses, within the linking constraints."""

    def build(self, assembly: Assembly) -> None:
        """Make the model for `assembly`."""
        blocks, master = assembly.decomposition.blocks, assembly.decomposition.master
        layout = assembly.layout
        self._outer = Decomposition([block for block in blocks if not block.in_master], master)
        self._inner = inner = blocks[-1] if blocks[-1].in_master else None
        user = Undisturbed(inner.functions, self.parent) if inner else None
        self._functions = functions = LinkingFunctions(master, inner, user)

        variables, constraints = list(layout.variables), list(layout.rows)
        box = [master.start, master.lower, master.upper]
        limits = [master.row_lower, master.row_upper]
        columns = [Place(None, False, at) for at in range(len(variables))]
        rows = [Place(None, True, at) for at in range(len(constraints))]
        if inner is not None:
            labels, last = layout.blocks[-1], len(blocks) - 1
            inside = places_of(inner, last)
            columns += [inside[k] for k in functions.own.tolist()]
            rows += [Place(last, True, at) for at in range(len(labels.constraints))]
            variables += [labels.variables[k] for k in functions.own.tolist()]
            gaps = [labels.links[k]._replace(offset=0.0) for k in functions.computed.tolist()]
            constraints += [*labels.constraints, *gaps]
            extra = (inner.start, inner.lower, inner.upper)
            box = [np.r_[ours, its[functions.own]] for ours, its in zip(box, extra, strict=True)]
            limits = [
                np.r_[ours, its, np.zeros(len(gaps))]
                for ours, its in zip(
                    limits, (inner.constraint_lower, inner.constraint_upper), strict=True
                )
            ]
        self.places = columns + rows  # the gaps come last, and are no user's to limit
        block = Block(
            "master",
            functions,
            *(box[0], box[1], box[2], limits[0], limits[1], _NOTHING, _NOTHING),
            variable_names=[label.text for label in variables],
            constraint_names=[label.text for label in constraints],
        )

        links = self._outer.links
        targets = Variables(variables)
        responses = Variables([layout.variables[link] for link in links], "response:")
        self._penalty = PenaltyComponent(targets, responses, links)
        proxy = Proxy(functions, targets, [Variables(constraints, "constraint:")])
        self._set_up(block, targets, constraints, {"linking": proxy, "penalty": self._penalty})
        responses.write(self.problem, master.start[links])

    @property
    def is_nonlinear(self) -> bool:
        """Whether it holds nonlinear linking functions, and so is equation (12)."""
        return self._inner is not None

    def attempt(
        self, session: Session, penalty: Penalty, responses: Array, start: Array, tether: Array
    ) -> Array | None:
        """Let the Problem's driver solve a round's equation (6). Return its answer if it did.

        The Problem is scaled so that the step and its saving are about one, which gives a driver
        at its default tolerance as many digits in the last round as in the first.
        """
        if not len(start):  # a model that is not split leaves the master nothing to choose
            return start
        decomposition, master = session.decomposition, session.decomposition.master
        multipliers, weights = penalty.multipliers, penalty.weights
        minimum = solve_master(decomposition, responses, multipliers, weights, start)[0]
        curvature = decomposition.gather(2 * weights**2)
        step = float(curvature @ (minimum - start) ** 2)
        options = self.problem.driver.options
        tolerance = options["tol"] if "tol" in options else None  # noqa: SIM401
        least = _ROUND_OFF / (tolerance or np.inf)
        saving = max(step, max(_LEAST_SAVING, min(least, 1.0)) * session.objective_size)
        sizes = np.sqrt(saving / np.where(curvature > 0, curvature, tether))
        row_sizes = np.sqrt(master.squares @ sizes**2)
        box = np.array([master.lower, master.upper])
        self._pose(box, sizes, np.where(row_sizes > 0, row_sizes, 1.0), saving)
        self.variables.write(self.problem, start)
        self._penalty.responses.write(self.problem, responses)
        self._penalty.write(self.problem, multipliers, weights)
        own, self._block = self._block, boxed(self._block, box)
        try:
            point, failure = self._drive(session.number)
        finally:
            self._block = own
        # The answer is judged, and not the claim: SLSQP reports failure at minima that are steep.
        miss = float(curvature @ (point - minimum) ** 2)
        if not miss <= _ACCURACY**2 * saving:
            self._warn_once(session.number, failure or "ended far from the minimum")
        return np.clip(point, *box) if miss <= _ACCURACY**2 * step else None

    def hold(self, round_: Round) -> None:
        """Take a round's responses, multipliers, weights and design."""
        self.objective_size = round_.objective_size
        outer = slice(len(self._outer.links))
        own = round_.solutions[-1].point[self._functions.own]
        self.variables.write(self.problem, np.concatenate([round_.design, own]))
        self._penalty.responses.write(self.problem, round_.responses[outer])
        self._penalty.write(self.problem, round_.multipliers[outer], round_.weights[outer])

    def solve(self, visit: Visit) -> tuple[Array, bool]:
        """Solve the QP exactly, or else the nonlinear master by the built-in SQP method."""
        start, penalty = self.variables.read(self.problem), self._penalty.read(self.problem)
        responses, weights = self._penalty.responses.read(self.problem), penalty.weights
        block = self._edited(self.edits.limits)
        if self._inner is None:
            master = replace(
                boxed(self._outer.master, np.array([block.lower, block.upper])),
                row_lower=block.constraint_lower,
                row_upper=block.constraint_upper,
            )
            outer = replace(self._outer, master=master)
            try:
                found = solve_master(outer, responses, penalty.multipliers, weights, start)
            except InfeasibleMaster:
                return start, False
            return found[0], True

        # The penalties on one variable add up to a single one, but for a constant.
        gather = self._outer.gather
        squares = gather(weights**2)
        copies = np.flatnonzero(squares)
        merged = Penalty(
            gather(weights**2 * responses)[copies] / squares[copies],
            -gather(penalty.multipliers)[copies],
            np.sqrt(squares[copies]),
        )
        functions = _WithCopies(self._functions, copies)
        block = replace(block, functions=functions, links=copies, copies=copies)
        report = Subproblem(block).optimize(merged, start, objective_size=self.objective_size)
        solution = report.solution
        return solution.point, solution.status is SolveStatus.SOLVED
