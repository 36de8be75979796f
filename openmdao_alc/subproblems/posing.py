"""How a round's subproblem is put to a team's driver: its scales, its bounds and its tolerance."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from ..coordination.data.structure import Array, Indices
from ..coordination.local.subproblem import Attempt
from .components import Variables, own_name

_DIRECT = ("COBYLA", "COBYQA", "Nelder-Mead", "Powell")
"""SciPy's local searches by values alone."""
_DEFAULT_TOLERANCE = 1e-6  # of om.ScipyOptimizeDriver
_FINEST = 1e-7
"""Round-off hides a smooth minimum from values alone, within this share of a size."""
_LONGEST, _LEAST_DIGITS = 0.5, 0.1
"""A first step is at most that many sizes, and the last is at most this share of it."""
_START = 20.0
"""The scaled start. Nelder-Mead's first step is 5% of it, and the others' is one."""
_REACH = 8.0
"""How many sizes a global search may move a variable that has no bound."""
_SAME_PROBLEM = 0.1
"""It is not run again until its start has moved by this many sizes."""


class Posed(NamedTuple):
    """The bounds, the units of variables, constraints and objective, and the variables' origin."""

    scaling: tuple[Array, Array, Array, float, Array | None]
    tolerance: float | None = None
    """On those scales, if the driver is to be given one."""


def pose(
    driver: Driver,
    attempt: Attempt,
    box: Array,
    integers: Indices,
    variables: Variables,
    constraints: Variables,
) -> Posed:
    """Return the problem within `box`, in the form that suits this kind of driver."""
    start, sizes, rows = attempt.start, attempt.variable_sizes.copy(), attempt.constraint_sizes
    if uses_gradients(driver):
        sizes[integers] = 1.0
        return Posed((box, sizes, rows, attempt.objective_size, None))
    if _optimizer(driver) in _DIRECT:
        # It starts with a step of one, which is made as long as the way that it has to go.
        last = max(attempt.tolerance, _FINEST)
        first = min(max(attempt.stride, last / _LEAST_DIGITS), _LONGEST)
        sizes *= first
        origin = start - _START * sizes
        sizes[integers], origin[integers] = 1.0, 0.0
        scaling = box, sizes, first * rows, first**2 * attempt.objective_size, origin
        return Posed(scaling, min(last / first, _LEAST_DIGITS))
    # A genetic algorithm samples its bounds, and reads them and the constraints' limits unscaled.
    box = np.where(np.isfinite(box), box, start + np.outer([-_REACH, _REACH], sizes))
    box[:, integers] = np.rint(box[:, integers])
    return Posed(
        (box, 1 / variables.factors, 1 / constraints.factors, attempt.objective_size, None)
    )


@contextmanager
def asking(driver: Driver, tolerance: float | None) -> Iterator[None]:
    """Have a driver stop at this tolerance unless it has its own, and know the Problem's names."""
    options, changes = driver.options, dict[str, Any]()
    if "bits" in options:
        changes["bits"] = {own_name(name): bits for name, bits in options["bits"].items()}
    with ExitStack() as undo:
        if tolerance is not None and options["tol"] == _DEFAULT_TOLERANCE:
            changes["tol"] = tolerance
            others = {
                "COBYLA": {"catol": tolerance**2},  # what linearized constraints miss by
                "COBYQA": {"feasibility_tol": tolerance**2},
                "Nelder-Mead": {"fatol": np.inf},  # the simplex's size alone is to decide
            }
            undo.callback(setattr, driver, "opt_settings", driver.opt_settings)
            driver.opt_settings = others.get(_optimizer(driver), {}) | driver.opt_settings
        undo.callback(options.update, {name: options[name] for name in changes})
        options.update(changes)
        yield


class Sampled:
    """A subproblem's functions for a driver that uses no gradients, and the best point it tried.

    OpenMDAO leaves a model where SciPy last evaluated it, which for these is not their answer.
    """

    def __init__(self, driver: Driver, attempt: Attempt, box: Array) -> None:
        self._attempt, self._box, self.jacobian = attempt, box, attempt.subproblem.jacobian
        self._is_blind = not driver.supports["inequality_constraints"]
        self.best, self._least = attempt.start, np.inf

    def values(self, point: Array) -> Array:
        """Return the responses within the bounds, which COBYLA would overstep."""
        attempt, point = self._attempt, np.clip(point, *self._box)
        values = attempt.subproblem.values(point).copy()
        if (merit := attempt.merit(values)) < self._least:
            self.best, self._least = point, merit
        if self._is_blind:  # Nelder-Mead and Powell's method are never shown the constraints
            values[0] += attempt.owed(values)
        return values


def is_spent(driver: Driver, attempt: Attempt) -> bool:
    """Tell whether a driver that samples its whole bounds has just done so for much this problem.

    It cannot be asked for a few more digits: each run costs as much as the first.
    """
    if uses_gradients(driver) or _optimizer(driver) in _DIRECT:
        return False
    memory, start = attempt.subproblem.memory, attempt.start
    moved = np.abs(start - memory.extras.get("sampled", np.inf)) / attempt.variable_sizes
    if moved.max() < _SAME_PROBLEM:
        return True
    memory.extras["sampled"] = start
    return False


def uses_gradients(driver: Driver) -> bool:
    """Tell whether a driver that has been set up does. Two of OpenMDAO's only claim to."""
    samplers = om.DifferentialEvolutionDriver | om.DOEDriver
    return bool(driver.supports["gradients"]) and not isinstance(driver, samplers)


def _optimizer(driver: Driver) -> str:
    return driver.options["optimizer"] if isinstance(driver, om.ScipyOptimizeDriver) else ""
