"""Run a system that has solvers, to full accuracy and without waste."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from openmdao.core.system import System

from .graph import Model
from .judges import BOUNDS
from .repeats import run_needlessly, without_repeats
from .solvers import NotConverged, converging, solvers_to_watch


class Solving:
    """A system, with the solvers that decide the accuracy of its outputs."""

    def __init__(self, model: Model, system: System) -> None:
        self._system, self._watched = system, solvers_to_watch(system)
        repeated = set().union(*(run_needlessly(model, inner) for inner in self._watched))
        self._repeated = [model.components[number] for number in sorted(repeated)]
        self._constrained = [
            (search, side, mask)
            for inner in system.system_iter(include_self=True)
            if inner._has_bounds
            and (search := getattr(inner._nonlinear_solver, "linesearch", None))
            for side, mask in zip(BOUNDS, model.constrained_bounds(inner), strict=True)
            if mask.any()
        ]

    def run(self) -> None:
        """Run the system until its solvers have converged, or raise `NotConverged`.

        A state may pass a bound that a constraint repeats, or the optimizer could not see the
        constraint broken. It does so only after a solve within the bound has failed.
        """
        with without_repeats(self._repeated):
            try:
                with converging(self._watched):
                    self._system._solve_nonlinear()
            except NotConverged:
                if not self._constrained:
                    raise
                with self._unbounded(), converging(self._watched):
                    self._system._solve_nonlinear()

    @contextmanager
    def _unbounded(self) -> Iterator[None]:
        with ExitStack() as stack:
            for search, side, mask in self._constrained:
                bounds = getattr(search, side)
                stack.callback(setattr, search, side, bounds)
                setattr(search, side, np.where(mask, BOUNDS[side], bounds))
            yield
