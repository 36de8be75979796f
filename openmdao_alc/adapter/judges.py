"""When one of the user's nonlinear solvers has finished the job.

A solver that stops at a loose tolerance gives values that depend on where it started. An optimizer
sees that as noise. So each solver goes on until its outputs have settled.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.component import Component
from openmdao.core.system import System

from ..coordination.data.structure import Array

TIGHT = 1e-12
"""A residual, or a relative error, at which no solver needs to go on."""
ROUND_OFF = 1e-11
"""A relative change of the outputs that is taken for round-off once the residual stops falling."""
NOISE = 1e-4
"""The largest relative change of the states that is taken for noise, if they only go to and fro."""
NEAR_TOLERANCE = 1e3
"""A state near zero has no size. Its noise may be this many times the solver's own `atol`."""
PROGRESS = 0.999
"""A residual has fallen if it is below this share of the least so far."""
PATIENCE = 4
"""Sweeps need not lower the residual every time. This many in a row may fail to."""
NEWTON_ITERATIONS = 30
SWEEPS = 200
BOUNDS = {"_lower_bounds": -np.inf, "_upper_bounds": np.inf}
"""Where a line search keeps its bounds, and the values that stand for none."""


class Judge:
    """Stands in for a solver's norm, and reports zero when further iterations would not help."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._solver = solver = system._nonlinear_solver
        self._measure, self._start = solver._iter_get_norm, solver._iter_initialize
        self._atol, self._rtol = solver.options["atol"], solver.options["rtol"]
        sweeps = isinstance(solver, om.NonlinearBlockGS | om.NonlinearBlockJac)
        least = SWEEPS if sweeps else NEWTON_ITERATIONS
        self.options = {"atol": 0.0, "rtol": 0.0, "maxiter": max(least, solver.options["maxiter"])}
        self._patience = 1 if isinstance(solver, om.NewtonSolver) else PATIENCE
        self._starts = [start for _, start, stop in system._outputs.ranges() if stop > start]
        self._lengths = np.diff([*self._starts, len(system._outputs)])
        self.converged = True
        self._reset()

    def _reset(self) -> None:
        self._first = self._best = self.last = np.inf
        self._misses, self._has_turned = 0, False
        self._outputs = self.system._outputs.asarray(copy=True)
        self._change = np.zeros_like(self._outputs)

    def initialize(self) -> tuple[float, float]:
        self._reset()
        return self._start()

    def norm(self) -> float:
        before, self.last = self.last, self._measure()
        norm, outputs = self.last, self.system._outputs.asarray(copy=True)
        if self._first == np.inf:
            self._first = norm
        self._misses = 0 if norm < PROGRESS * self._best else self._misses + 1
        self._best = min(self._best, norm)
        change = outputs - self._outputs
        self._has_turned = self._misses > 0 and (
            self._has_turned or change[self._states] @ self._change[self._states] < 0
        )
        self._outputs, self._change = outputs, change

        at_floor = self._misses > 0 and np.isfinite(norm) and self._has_settled()
        if at_floor and self._is_on_a_bound():
            at_floor = False
            if self._misses >= PATIENCE and norm > max(self._atol, self._rtol * self._first):
                self.converged = False
                return 0.0
        self.converged = at_floor or norm <= max(self._atol, self._rtol * self._first) < np.inf
        done = at_floor or norm <= TIGHT or self._misses >= self._patience
        return 0.0 if self.converged and (done or self._is_within_reach(norm, before)) else norm

    @cached_property
    def _states(self) -> NDArray[np.bool_]:
        """Which outputs are implicit, or are read before they are computed."""
        system, names = self.system, set()
        later = set(system._var_abs2meta["output"])
        sources = system._problem_meta["model_ref"]()._conn_global_abs_in2out
        for component in system.system_iter(include_self=True, typ=Component):
            variables = component._var_abs2meta
            names |= later.intersection(sources[name] for name in variables["input"])
            later -= variables["output"].keys()
            if isinstance(component, om.ImplicitComponent):
                names.update(variables["output"])
        states = np.zeros(len(system._outputs), bool)
        for name, start, stop in system._outputs.ranges():
            states[start:stop] = name in names
        return states

    def _sizes(self) -> Array:
        """An entry near zero takes a size from the others of its variable."""
        sizes = np.abs(self._outputs)
        return sizes + 1e-3 * np.repeat(np.maximum.reduceat(sizes, self._starts), self._lengths)

    def _is_within_reach(self, norm: float, before: float) -> bool:
        """Tell whether the rate of convergence leaves no more than round-off to be gained."""
        if not norm < before < np.inf:
            return False
        left = np.abs(self._change) * norm / (before - norm)
        return bool(np.all(left <= TIGHT * self._sizes()))

    def _has_settled(self) -> bool:
        """Tell whether the outputs move by round-off only, or the states by noise."""
        sizes, change = np.abs(self._outputs), np.abs(self._change)
        if np.all(change <= ROUND_OFF * (sizes + 1e-6 * sizes.max())):
            return True
        if not (self._has_turned and self._misses >= PATIENCE):
            return False
        share_of_step = getattr(self._solver.linesearch, "alpha", 1.0)
        noise = share_of_step * np.maximum(NOISE * self._sizes(), NEAR_TOLERANCE * self._atol)
        return bool(np.all((change <= noise)[self._states]))

    def _is_on_a_bound(self) -> bool:
        outputs, sizes = self._outputs, np.abs(self._outputs)
        near = 1e-9 * (sizes + 1e-6 * sizes.max())
        bounds = (getattr(self._solver.linesearch, side, None) for side in BOUNDS)
        return any(b is not None and np.any(np.abs(outputs - b) <= near) for b in bounds)


class SharedJudge(Judge):
    """The judge of a solver on several ranks, each of which sees its own outputs only."""

    def norm(self) -> float:
        if len(self.system._outputs):
            is_done = super().norm() == 0
        else:
            self.last, is_done, self.converged = self._measure(), True, True
        all_done, all_converged = np.all(self.system.comm.allgather((is_done, self.converged)), 0)
        self.converged = bool(all_converged)
        return 0.0 if all_done else self.last


class BrentJudge:
    """Brent's tolerances bound the state. Its residual only tells a root from a pole or a jump."""

    def __init__(self, system: System) -> None:
        self.system, solver = system, system._nonlinear_solver
        self._measure, self._start = solver._iter_get_norm, solver._iter_initialize
        self._atol, most = solver.options["atol"], max(SWEEPS, solver.options["maxiter"])
        least = 4 * np.finfo(float).eps  # that SciPy takes
        self.options = {"atol": least * (self._atol or least), "rtol": least, "maxiter": most}
        self.converged, self.last, self._norms = True, 0.0, list[float]()

    def initialize(self) -> tuple[float, float]:
        self._norms = []
        return self._start()

    def norm(self) -> float:
        self.last = norm = self._measure()
        self._norms.append(norm)
        at_start_and_ends = max(self._norms[:3])
        self.converged = norm <= max(self._atol, NOISE * at_start_and_ends) < np.inf
        return norm
