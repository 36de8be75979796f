"""Components that feed no response. They have to work at the final design, and nowhere else."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from openmdao.core.system import System

from ..coordination.data.structure import Array

_RUNS = ("_solve_nonlinear", "_apply_nonlinear")


class PostProcessing:
    """A context in which such a component keeps its last outputs where it fails.

    It cannot just be skipped, since a solver above it runs it, and it may prepare files.
    """

    def __init__(self, components: Sequence[System]) -> None:
        self._components = components
        self._failures: dict[System, tuple[Array, Exception | None]] = {}

    def __enter__(self) -> PostProcessing:
        for component in self._components:
            for method in _RUNS:
                setattr(component, method, partial(self._run, component, method))
            component._linearize = partial(self._linearize, component)
        return self

    def __exit__(self, *exception: object) -> None:
        for component in self._components:
            for method in (*_RUNS, "_linearize"):
                vars(component).pop(method, None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_failures": {}}  # not every exception can be pickled

    def reveal(self) -> Exception | None:
        """Give the model what failed in its last run, as NaN, and return the first exception."""
        failures, self._failures = self._failures, {}
        for component, (outputs, _) in failures.items():
            np.copyto(component._outputs.asarray(), outputs, where=~np.isfinite(outputs))
        return next((error for _, error in failures.values() if error), None)

    def _run(self, component: System, method: str) -> None:
        outputs, residuals = component._outputs.asarray(), component._residuals.asarray()
        before, error = outputs.copy(), None
        self._failures.pop(component, None)
        try:
            getattr(type(component), method)(component)
        except MemoryError:
            raise
        except Exception as caught:
            outputs[:], error = np.nan, caught
        failed = ~np.isfinite(outputs)
        if method == "_apply_nonlinear":
            failed |= ~np.isfinite(residuals)
        if failed.any() or error:
            self._failures[component] = np.where(failed, outputs.real + residuals.real, 0.0), error
            outputs[failed], residuals[failed] = before[failed], 0.0

    def _linearize(self, component: System, *arguments: Any, **keywords: Any) -> None:
        """Where it fails, a Newton solver gets its last derivatives."""
        if component not in self._failures:
            type(component)._linearize(component, *arguments, **keywords)
