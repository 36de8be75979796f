"""A block and a penalty as an ``om.Problem``: what a sub-Problem and the master have in common."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from ..adapter.driver import AdaptedDriver, Cases, nested_problem, save_state
from ..adapter.graph import run_model
from ..adapter.recording import has_recorders
from ..adapter.refs import set_constraint_ref
from ..assembly.layout import Label
from ..coordination.data.structure import Array, Block, Functions, Indices
from .components import Variables
from .edits import Edits, Limited, no_limits, refused, tightest
from .limits import Limit, Place, boxed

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

    places: list[Place]
    """Where its variables, its constraints and then its links stand in the decomposition."""

    def __init__(self, name: str, title: str, parent: om.Problem) -> None:
        self.title, self.parent, self.edits = title, parent, Edits()
        self.problem = nested_problem(re.sub(r"[^\w.-]", "_", name), parent)
        self.problem.driver = self.built_in = BuiltInDriver(self)

    @property
    def has_driver(self) -> bool:
        """Whether the user has given it a driver. A plain `Driver` stands for none."""
        return type(self.problem.driver) not in (BuiltInDriver, Driver)

    @property
    def must_run(self) -> bool:
        """Whether it has a driver or a recorder, so that a round may not go round it."""
        return self.has_driver or has_recorders(self.problem.driver)

    def read_edits(self) -> None:
        """Take in what the user has done to the Problem."""
        if not self.has_driver and self.problem.driver is not self.built_in:
            self.problem.driver = self.built_in
        self.edits.read(self.problem.model)

    def limits(self) -> list[Limit]:
        """Return the limits that the user has set."""
        sides = np.hstack([_gather(group, self.edits.limits) for group in self._groups])
        sides = sides[:, : len(self.places)]
        return [
            Limit(self.title, self.places[at], *sides[:, at].tolist())
            for at in np.flatnonzero(np.isfinite(sides).any(axis=0)).tolist()
        ]

    def solve(self, visit: Visit) -> tuple[Array, bool]:
        """Return the optimum for the Problem's present values, and whether it was found."""
        raise NotImplementedError

    def _set_up(
        self,
        block: Block,
        variables: Variables,
        constraints: Sequence[Label],
        parts: dict[str, om.ExplicitComponent],
        links: Sequence[Label] = (),
    ) -> None:
        """Give the Problem a new model of `parts`, under the bounds of `block` and the user's."""
        self.variables, self._block, self._has_warned = variables, block, False
        self.objective_size: float | None = None
        """That of the round which it holds. At a stationary start, no slope could tell it."""
        self.constraints = Variables(constraints, "constraint:")
        self._groups = variables, self.constraints, Variables(links, "response:")
        own = (
            np.array([block.lower, block.upper]),
            np.array([block.constraint_lower, block.constraint_upper]),
            no_limits(len(links)),
        )
        self.edits.fit(
            {
                piece.name: Limited(piece.units, group.to_user(limits)[:, piece.entries])
                for group, limits in zip(self._groups, own, strict=True)
                for piece in group
            }
        )
        block = self._edited(self.edits.changed)
        self.problem.model = model = om.Group()
        for name, component in parts.items():
            model.add_subsystem(name, component, promotes=["*"])
        model.add_objective("objective")
        lower, upper = variables.to_user(block.lower), variables.to_user(block.upper)
        for piece in variables:
            model.add_design_var(piece.name, **_bounds(lower, upper, piece.entries))
        self.declared = dict(self._declare_constraints(block))
        self.edits.declare_added(model)
        self.problem.setup(parent=self.parent)
        self.problem.final_setup()
        self.edits.note(model)
        variables.write(self.problem, block.start)

    def _edited(self, limits: Callable[[str], Array]) -> Block:
        """Return the block under the `limits` of its variables and constraints, by their names."""
        block = self._block
        box = tightest(np.array([block.lower, block.upper]), _gather(self.variables, limits))
        own = np.array([block.constraint_lower, block.constraint_upper])
        lower, upper = tightest(own, _gather(self.constraints, limits))
        return replace(boxed(block, box), constraint_lower=lower, constraint_upper=upper)

    def _link_limits(self) -> Array:
        """Return the limits that the user has set on the responses."""
        return _gather(self._groups[2], self.edits.limits)

    def _pose(
        self,
        box: Array,
        sizes: Array,
        constraint_sizes: Array,
        objective: float,
        origin: Array | None = None,
    ) -> None:
        """Give the Problem a round's scales, and its bounds, which other Problems may narrow."""
        model, variables = self.problem.model, self.variables
        (lower, upper), sizes = variables.to_user(box), np.abs(sizes * variables.factors)
        origin = 0 * sizes if origin is None else variables.to_user(origin)
        for piece in variables:
            at = piece.entries
            scaling = {"ref0": origin[at], "ref": origin[at] + sizes[at]}
            model.set_design_var_options(piece.name, **scaling, **_bounds(lower, upper, at))
        constraint_sizes = np.abs(constraint_sizes * self.constraints.factors)
        for name, entries in self.declared.items():
            set_constraint_ref(model, name, constraint_sizes[entries])
        model.set_objective_options("objective", ref0=0.0, ref=objective)
        self.edits.note(model)

    def _drive(self, number: int) -> tuple[Array, str | None]:
        """Run the Problem's driver for a round. Return where it ended, and how it failed."""
        try:
            with warnings.catch_warnings():
                # A round may well start where the gradient is zero.
                warnings.filterwarnings("ignore", ".*have no impact", om.DerivativesWarning)
                # Before OpenMDAO 3.44, scaling can round a bound past a start that is on it.
                warnings.filterwarnings("ignore", ".*out of their specified", om.DriverWarning)
                result = self.problem.run_driver(case_prefix=f"round{number}")
            failure = None if result.success else "reported a failure"
        except om.AnalysisError as error:  # few drivers step back from a bad point
            failure = f"stopped at a point that cannot be evaluated ({error})"
        point = self.variables.read(self.problem)
        return point, failure or (None if np.isfinite(point).all() else "ended at NaN")

    def _warn_once(self, number: int, failure: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            om.issue_warning(
                f"In round {number}, the driver of {self.title} {failure}. The built-in optimizer "
                "does such rounds instead.",
                category=om.DriverWarning,
            )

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


def _gather(variables: Variables, limits: Callable[[str], Array]) -> Array:
    """Return a whole vector's limits in the decomposition's units, from those of its pieces."""
    found = no_limits(len(variables.factors))
    for piece in variables:
        found[:, piece.entries] = limits(piece.name)
    return (found - variables.offsets) / variables.factors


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
        owner.read_edits()
        if refusals := owner.edits.take_refusals():
            raise ValueError(refused([(owner.title, text) for text in refusals]))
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
