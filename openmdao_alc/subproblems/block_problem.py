"""A block and a penalty as an ``om.Problem``: what a sub-Problem and the master have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from ..adapter.driver import AdaptedDriver, Cases, nested_problem, save_state
from ..adapter.graph import run_model
from ..assembly.layout import Label
from ..coordination.data.structure import Array, Block, Functions, Indices
from .components import Variables

Visit = Callable[[Array], None]


class Undisturbed:
    """Functions that leave the user's model with the values that it had, such as its optimum."""

    def __init__(self, functions: Functions, parent: om.Problem) -> None:
        self._functions, self._parent = functions, parent

    def values(self, point: Array) -> Array:
        """Return the responses at `point`."""
        return self._call(self._functions.values, point)

    def jacobian(self, point: Array) -> Array:
        """Return the derivatives at `point`."""
        return self._call(self._functions.jacobian, point)

    def _call(self, function: Callable[[Array], Array], point: Array) -> Array:
        restore = save_state(self._parent)
        try:
            return function(point)
        finally:
            restore()


class BlockProblem:
    """A Problem whose model is a proxy followed by a penalty. It outlives its models."""

    def __init__(self, name: str, parent: om.Problem) -> None:
        self.parent = parent
        self.problem = nested_problem(re.sub(r"[^\w.-]", "_", name), parent)
        self.problem.driver = self.built_in = BuiltInDriver(self)

    def solve(self, visit: Visit) -> tuple[Array, bool]:
        """Return the optimum for the Problem's present values, and whether it was found."""
        raise NotImplementedError

    def _set_up(
        self,
        block: Block,
        variables: Variables,
        constraints: Sequence[Label],
        parts: dict[str, om.ExplicitComponent],
    ) -> None:
        """Give the Problem a new model of `parts`, under the bounds of `block`."""
        self.variables = variables
        self.objective_size: float | None = None
        """That of the round which it holds. At a stationary start, no slope could tell it."""
        self.constraints = Variables(constraints, "constraint:")
        self.problem.model = model = om.Group()
        for name, component in parts.items():
            model.add_subsystem(name, component, promotes=["*"])
        model.add_objective("objective")
        lower, upper = variables.to_user(block.lower), variables.to_user(block.upper)
        for piece in variables:
            model.add_design_var(piece.name, **_bounds(lower, upper, piece.entries))
        self.declared = dict(self._declare_constraints(block))
        self.problem.setup(parent=self.parent)
        self.problem.final_setup()
        variables.write(self.problem, np.clip(block.start, block.lower, block.upper))

    def _declare_constraints(self, block: Block) -> Iterator[tuple[str, Indices]]:
        """Yield each one's name and entries."""
        lower = self.constraints.to_user(block.constraint_lower)
        upper = self.constraints.to_user(block.constraint_upper)
        equal = lower == upper
        parts = equal.astype(int)  # OpenMDAO wants equalities apart from inequalities
        if _has_constraint_objects(self.problem.driver):
            # OpenMDAO 3.45 hands these optimizers only the last entry of a constraint, and gives
            # the gradient of one without a lower bound the wrong sign.
            parts, lower = np.arange(len(lower)), np.maximum(lower, -1e20)
        for piece in self.constraints:
            for number, part in enumerate(np.unique(parts[piece.entries])):
                indices = np.flatnonzero(parts[piece.entries] == part)
                entries, alias = (
                    piece.entries[indices],
                    f"{piece.name}:{number}" if number else None,
                )
                limits = _bounds(lower, upper, entries)
                self.problem.model.add_constraint(
                    piece.name,
                    **({"equals": lower[entries]} if equal[entries[0]] else limits),
                    indices=indices if len(indices) < len(piece.entries) else None,
                    alias=alias,
                )
                yield alias or piece.name, entries


def _has_constraint_objects(driver: Driver) -> bool:
    optimizers = ("trust-constr", "COBYQA", "differential_evolution", "shgo")
    return isinstance(driver, om.ScipyOptimizeDriver) and driver.options["optimizer"] in optimizers


def _bounds(lower: Array, upper: Array, entries: Indices) -> dict[str, Any]:
    sides = {"lower": lower[entries], "upper": upper[entries]}
    return {side: values for side, values in sides.items() if np.isfinite(values).any()}


class BuiltInDriver(AdaptedDriver):
    """The optimizer that the coordination itself uses, as the driver of one of its Problems."""

    def __init__(self, owner: BlockProblem) -> None:
        super().__init__()
        self._owner = owner

    def run(self) -> bool:
        """Optimize, with a case for each new point, and return whether that failed."""
        self.result.reset()
        self.iter_count = 0
        owner = self._owner
        visited = np.zeros(0)
        with Cases(self) as cases:

            def visit(point: Array) -> None:
                nonlocal visited
                if not np.array_equal(point, visited):
                    visited = point.copy()
                    owner.variables.write(owner.problem, point)
                    run_model(self)
                    cases.record("")

            point, success = owner.solve(visit)
            visit(point)
        return not success
