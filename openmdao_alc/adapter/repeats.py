"""Spare the computations that a solver repeats on the same inputs.

A solver runs all of its group in every iteration, also what lies ahead of the loop, and Newton's
method runs each component once for its outputs and again for its residuals.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import openmdao.api as om
from openmdao.core.system import System

from ..coordination.data.structure import Array
from ..partition.graph import reach
from .graph import Model
from .solvers import solves_residuals


def is_repeatable(component: System) -> bool:
    """Tell whether a component's outputs follow from its vector of inputs alone."""
    is_discrete = component._discrete_inputs or component._discrete_outputs
    return isinstance(component, om.ExplicitComponent) and not is_discrete


def run_needlessly(model: Model, system: System) -> set[int]:
    """Return the explicit components that the solver of `system` may run twice on one input."""
    graph, components = model.graph, model.components
    paths = (inner.pathname for inner in system.system_iter(include_self=True))
    members = {model.number_of[path] for path in paths if path in model.number_of}
    left_out = {n for n in members if isinstance(components[n], om.ImplicitComponent)}
    if not solves_residuals(system):
        # Sweeps may also pass values by files, which their connections only put in order.
        readers = {number: list[int]() for number in members}
        for number in members:
            for source in members.intersection(graph.upstream[number]):
                readers[source].append(number)
                if source >= number:
                    left_out.add(number)
        left_out = reach(left_out, readers.__getitem__)
    return {number for number in members - left_out if is_repeatable(components[number])}


class _Remembered:
    """Stands in for an explicit component's call of `compute`."""

    def __init__(self, component: System) -> None:
        self._component, self._compute = component, component._compute_wrapper
        self._last: tuple[bytes, Array] | None = None

    def __call__(self) -> None:
        component = self._component
        inputs, outputs = component._inputs.asarray().tobytes(), component._outputs.asarray()
        if self._last is not None and self._last[0] == inputs:
            outputs[:] = self._last[1]
            return
        self._last = None
        self._compute()
        self._last = inputs, outputs.copy()


@contextmanager
def without_repeats(components: Sequence[System]) -> Iterator[None]:
    """Within the context, these explicit components compute only when their inputs have changed."""
    new = [component for component in components if "_compute_wrapper" not in vars(component)]
    try:
        for component in new:
            component._compute_wrapper = _Remembered(component)
        yield
    finally:
        for component in new:
            vars(component).pop("_compute_wrapper", None)
