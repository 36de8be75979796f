"""The user's nonlinear solvers: what they can do, and how they are made to finish the job.

A solver that stops at a loose tolerance gives values that depend on where it started. An optimizer
sees that as noise. So in a subproblem, each solver goes on until its residual stops falling.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.system import System
from openmdao.solvers.solver import NonlinearSolver, Solver

from ..coordination.data.structure import Array, EvaluationError

TIGHT = 1e-12
"""A residual at which no solver needs to go on."""
ROUND_OFF = 1e-11
"""A relative change of the outputs that is taken for round-off once the residual stops falling."""
PROGRESS = 0.999
PATIENCE = 4
"""Sweeps need not lower the residual every time. This many in a row may fail to."""
NEWTON_ITERATIONS = 30
SWEEPS = 200


def iterates(system: System) -> bool:
    """Tell whether a system has a solver that converges loops."""
    solver = system._nonlinear_solver
    if solver is None or isinstance(solver, om.NonlinearRunOnce):
        return False
    return "maxiter" not in solver.options or solver.options["maxiter"] > 0


def solves_residuals(system: System) -> bool:
    """Tell whether a system has a solver that converges implicit states as well."""
    sweeping = om.NonlinearBlockGS | om.NonlinearBlockJac
    return iterates(system) and not isinstance(system._nonlinear_solver, sweeping)


def solves_itself(component: System) -> bool:
    """Tell whether running a component is meant to give its outputs."""
    if not isinstance(component, om.ImplicitComponent):
        return True
    return iterates(component) or bool(component._has_solve_nl)


def solvers_to_watch(system: System) -> list[System]:
    """Return the systems within `system` whose solvers decide the accuracy of its outputs."""
    found = [system] if iterates(system) else []
    if not solves_residuals(system):
        found += [inner for sub in system._subsystems_myproc for inner in solvers_to_watch(sub)]
    return found


def has_diverged(system: System) -> bool:
    """Tell whether an outermost solver within `system` has just ended far worse than it began."""
    if not iterates(system):
        return any(map(has_diverged, system._subsystems_myproc))
    solver = system._nonlinear_solver
    if not getattr(solver, "_norm0", None) or "atol" not in solver.options:
        return False
    with system._scaled_context_all():
        return not solver._iter_get_norm() <= max(10 * solver._norm0, solver.options["atol"])


def remnants(system: System, before: Array) -> NDArray[np.bool_]:
    """Return which outputs a solver has just driven from their values `before` towards zero.

    What is left of them is the solver's error, which says nothing of how large they can be.
    """
    outputs = np.abs(system._outputs.asarray())
    if iterates(system):
        errors = np.maximum(100 * np.abs(system._residuals.asarray()), 1e-12 * np.abs(before))
        return (outputs > 0) & (outputs < np.minimum(errors, 1e-2 * np.abs(before)))
    found, first = [np.zeros(0, bool)], 0
    for inner in system._subsystems_myproc:
        found.append(remnants(inner, before[first : first + len(inner._outputs)]))
        first += len(inner._outputs)
    return np.concatenate(found) if first == len(outputs) else np.zeros(len(outputs), bool)


def start_afresh(system: System) -> None:
    """Clear what a system's solvers keep from their last run, which may have been elsewhere."""
    if system._use_derivatives:
        system._doutputs.set_val(0.0)  # an iterative linear solver's first guess
    if isinstance(system._nonlinear_solver, om.BroydenSolver):
        system._nonlinear_solver._recompute_jacobian = True


@contextmanager
def quiet(solver: Solver, **changes: float) -> Iterator[None]:
    """Within the context, a solver neither prints nor raises, and has the options in `changes`."""
    options = solver.options
    changes = {"iprint": -1, "err_on_non_converge": False, "debug_print": False} | changes
    saved = {name: options[name] for name in changes if name in options}
    try:
        for name in saved:
            options[name] = changes[name]
        yield
    finally:
        options.update(saved)


class _Judge:
    """Stands in for a solver's norm, and reports zero when further iterations would not help."""

    def __init__(self, system: System) -> None:
        self.system, self.solver = system, system._nonlinear_solver
        self.measure = self.solver._iter_get_norm
        self.atol, self.rtol = self.solver.options["atol"], self.solver.options["rtol"]
        self.start = self.solver._iter_initialize
        self.patience = 1 if isinstance(self.solver, om.NewtonSolver) else PATIENCE
        self.converged = True
        self._reset()

    def _reset(self) -> None:
        self.first = self.best = self.last = np.inf
        self.misses = 0
        self.outputs = self.system._outputs.asarray(copy=True)

    def initialize(self) -> tuple[float, float]:
        self._reset()
        return self.start()

    def norm(self) -> float:
        self.last = norm = self.measure()
        if self.first == np.inf:
            self.first = norm
        self.misses = 0 if norm < PROGRESS * self.best else self.misses + 1
        self.best = min(self.best, norm)
        before, self.outputs = self.outputs, self.system._outputs.asarray(copy=True)
        at_floor = self.misses > 0 and self._has_settled(before)
        self.converged = at_floor or norm <= max(self.atol, self.rtol * self.first) < np.inf
        done = at_floor or norm <= TIGHT or self.misses >= self.patience
        return 0.0 if self.converged and done else norm

    def _has_settled(self, before: Array) -> bool:
        """Tell whether the outputs move by round-off only, and not because a bound holds them."""
        outputs, search = self.outputs, self.solver.linesearch
        sizes = np.abs(outputs) + 1e-6 * np.abs(outputs).max()
        if not np.isfinite(self.last) or not np.all(np.abs(outputs - before) <= ROUND_OFF * sizes):
            return False
        bounds = (getattr(search, side, None) for side in ("_lower_bounds", "_upper_bounds"))
        return not any(
            b is not None and np.any(np.abs(outputs - b) <= 1e-9 * sizes) for b in bounds
        )


@contextmanager
def converging(systems: Sequence[System]) -> Iterator[None]:
    """Within the context, solvers converge fully and quietly, or an EvaluationError follows."""
    judges, saved = [], []
    info = systems[0]._problem_meta["solver_info"]
    prefix, stack = info.prefix, list(info.stack)
    try:
        for system in systems:
            start_afresh(system)
            solver = system._nonlinear_solver
            changes: dict[str, float] = {"iprint": -1, "err_on_non_converge": True}
            if type(solver)._solve is NonlinearSolver._solve and (
                type(solver).solve is NonlinearSolver.solve
            ):
                judges.append(judge := _Judge(system))
                solver._iter_get_norm, solver._iter_initialize = judge.norm, judge.initialize
                least = NEWTON_ITERATIONS if solves_residuals(system) else SWEEPS
                changes |= {"atol": 0.0, "rtol": 0.0, "err_on_non_converge": False}
                changes |= {"maxiter": max(least, solver.options["maxiter"]), "debug_print": False}
            for name in changes.keys() & solver.options._dict.keys():
                saved.append((solver.options, name, solver.options[name]))
                solver.options[name] = changes[name]
        yield
    finally:
        info.prefix, info.stack = prefix, stack
        for options, name, value in saved:
            options[name] = value
        for judge in judges:
            vars(judge.solver).pop("_iter_get_norm", None)
            vars(judge.solver).pop("_iter_initialize", None)
    for judge in judges:
        if not judge.converged:
            raise EvaluationError(
                f"the solver of '{judge.system.pathname or 'model'}' did not converge "
                f"(residual {judge.last:.2g})"
            )
