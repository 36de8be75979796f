"""What all ranks do together to the whole of a spread model."""

from __future__ import annotations

from collections import defaultdict
from contextlib import ExitStack, suppress
from hashlib import sha256
from typing import Any

import numpy as np
import openmdao.api as om

from ...coordination.data.structure import Array
from ..graph import run_model
from ..postprocessing import PostProcessing
from ..solvers import converging, has_diverged, solvers_to_watch, start_afresh
from ..system import Values, forget_linearizations, scaled
from .boundary import Boundary
from .survey import comm_of

_FIRST_KEPT, _LAST_KEPT = 2, 3
"""A run may go back to before the first run of the model, to that, and to the last few."""


class Whole:
    """Runs the model, and keeps this rank's values after the runs by their numbers."""

    def __init__(self, driver: om.Driver, boundary: Boundary) -> None:
        self._driver, self._boundary, self._root = driver, boundary, boundary.root
        self._used = boundary.outputs(boundary.root, boundary.used)
        self._designed = boundary.outputs(boundary.root, boundary.designed)
        graph, systems = boundary.outline.graph, boundary.systems
        paths = (graph.components[number].path for number in sorted(graph.varying - graph.needed))
        self.post_processing = PostProcessing([systems[path] for path in paths if path in systems])
        self._kept = {0: Values(boundary.root)}

    def values(self, comm: Any) -> Array:
        """Return the boundary's used values, from wherever they are."""
        return self._used.gather(comm, self._root._outputs.asarray(), len(self._boundary.used))

    def agree_on_start(self) -> None:
        """Give the ranks of each component the states of its first. Constants stay as they are."""
        shared: dict[int, list[Any]] = defaultdict(list)
        for path, system in self._boundary.systems.items():
            is_component = not isinstance(system, om.Group | om.IndepVarComp)
            if is_component and comm_of(system).size > 1 and path in self._boundary.outline.varying:
                shared[comm_of(system).size].append(system)  # a rank has one set of each size
        for _, components in sorted(shared.items()):
            views = [
                component._outputs.asarray()[start:stop]
                for component in components
                for name, start, stop in component._outputs.ranges()
                if not component._var_abs2meta["output"][name]["distributed"]
            ]
            for view, first in zip(views, comm_of(components[0]).bcast(views), strict=True):
                view[:] = first
        self._kept = {0: Values(self._root)}

    def go_back(self, number: int) -> None:
        """Give the model the values that it had after a run."""
        self._kept[number].restore()

    def keep(self) -> int:
        """Remember the model's values, and return their number."""
        number = max(self._kept) + 1
        self._kept[number] = Values(self._root)
        for old in list(self._kept)[_FIRST_KEPT:-_LAST_KEPT]:
            del self._kept[old]
        return number

    def write_design(self, values: Array) -> None:
        """Take the design variables from the boundary's used `values`."""
        boundary = self._boundary
        design = values[np.searchsorted(boundary.used, boundary.designed)]
        self._designed.write(self._root._outputs.asarray(), design)

    def write(self, values: Array) -> None:
        """Take all of them."""
        self._used.write(self._root._outputs.asarray(), values)

    def run_as_it_is(self) -> None:
        """Run the model with its solvers as the user has set them."""
        run_model(self._driver)

    def run_to_the_end(self) -> None:
        """Run the model until its solvers have converged, or raise."""
        with ExitStack() as stack:
            if solvers := solvers_to_watch(self._root):
                stack.enter_context(converging(solvers))
            run_model(self._driver)

    def has_diverged(self) -> bool:
        """Tell whether a solver of this rank's has just ended far worse than it began."""
        return has_diverged(self._root)

    def outputs(self, system: str = "") -> Array:
        """Return this rank's outputs of a system, not a copy."""
        return self._boundary.systems[system]._outputs.asarray()

    def salvage(self, before: Array, diverged: bool) -> None:
        """After a first run that failed, keep what is usable, and compute all that is constant."""
        outputs = self._root._outputs.asarray()
        np.copyto(outputs, before, where=diverged | ~np.isfinite(outputs))
        with self._root._relevance.active(False), scaled(self._root):
            self._run_constants(self._root)

    def _run_constants(self, group: om.Group) -> None:
        for name, (system, _) in group._subsystems_allprocs.items():
            group._transfer("nonlinear", "fwd", name)
            if not system._is_local:
                continue
            if system.pathname not in self._boundary.outline.varying:
                system._solve_nonlinear()
            elif isinstance(system, om.Group):
                self._run_constants(system)

    def digest(self, piece: str) -> bytes:
        """Return what is the same on all ranks of a piece that computes the same on each."""
        inputs, outputs, _ = self._boundary.systems[piece].get_nonlinear_vectors()
        return sha256(inputs.asarray().tobytes() + outputs.asarray().tobytes()).digest()

    def prepare_to_run_alone(self, piece: str) -> None:
        """Let components find their colorings now, for which they need all their ranks."""
        for path in self._boundary.outline.live_paths(piece):
            with suppress(Exception), self._root._relevance.active(False):
                self._boundary.systems[path].run_linearize()

    def leave(self, number: int, values: Array) -> None:
        """Hand the model back as it was after a run, and at the design in `values`."""
        self.go_back(number)
        self.write_design(values)
        forget_linearizations(
            s for s in self._boundary.systems.values() if not isinstance(s, om.Group)
        )
        for system in solvers_to_watch(self._root):
            start_afresh(system)
