"""The user's solvers: what they can do, and what they have just done."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.system import System
from openmdao.solvers.solver import NonlinearSolver, Solver

from ..coordination.data.structure import Array, EvaluationError
from .judges import BrentJudge, Judge, SharedJudge


class NotConverged(EvaluationError):
    """A solver has ended away from a solution."""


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
        return True in [has_diverged(inner) for inner in system._subsystems_myproc]  # collective
    solver = system._nonlinear_solver
    if not getattr(solver, "_norm0", None) or "atol" not in solver.options:
        return False
    if not np.isfinite(solver._norm0):  # as outputs give that are NaN until they are computed
        return not np.isfinite(system._outputs.asarray()).all()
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


@contextmanager
def converging(systems: Sequence[System]) -> Iterator[None]:
    """Within the context, solvers converge fully and quietly, or an EvaluationError follows."""
    judges: list[Judge | BrentJudge] = []
    info = systems[0]._problem_meta["solver_info"]
    with ExitStack() as stack:
        stack.callback(vars(info).update, prefix=info.prefix, stack=list(info.stack))
        for system in systems:
            start_afresh(system)
            solver = system._nonlinear_solver
            kind = type(solver)
            if kind._solve is NonlinearSolver._solve and kind.solve is NonlinearSolver.solve:
                judges.append(Judge(system) if system.comm.size == 1 else SharedJudge(system))
            elif isinstance(solver, getattr(om, "BrentSolver", ())):
                judges.append(BrentJudge(system))
            else:
                stack.enter_context(quiet(solver, err_on_non_converge=True))
                continue
            stack.enter_context(quiet(solver, **judges[-1].options))
            for name in ("_iter_get_norm", "_iter_initialize"):
                stack.callback(vars(solver).pop, name, None)
            solver._iter_get_norm, solver._iter_initialize = judges[-1].norm, judges[-1].initialize
        yield
    for judge in judges:
        if not judge.converged:
            raise NotConverged(
                f"the solver of '{judge.system.pathname or 'model'}' did not converge "
                f"(residual {judge.last:.2g})"
            )
