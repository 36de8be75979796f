"""The ``guess_nonlinear`` of a group that no block runs as a whole."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import openmdao.api as om
from openmdao.utils.class_util import overrides_method

from ..coordination.data.structure import Array, Indices
from ..partition.graph import ancestors
from .graph import Model
from .slots import Slots
from .solvers import iterates
from .system import scaled


def groups_that_guess(model: Model, paths: Iterable[str]) -> list[str]:
    """Return the groups above `paths` whose own guess a solver would ask for, innermost first."""
    systems = model.systems
    if not model.root._has_guess:
        return []
    found = [
        group
        for group in {group for path in paths for group in ancestors(path)}
        if model.holds(group)
        and overrides_method("guess_nonlinear", systems[group], om.Group)
        and any(iterates(systems[path]) for path in (group, *ancestors(group)))
    ]
    return sorted(found, key=lambda group: (-len(group), group))


class GroupGuess:
    """The group sees the block's values, and for all else those that the model has now.

    So a guess does not depend on where the other blocks have been, or in which process they run.
    """

    def __init__(self, model: Model, path: str, slots: Slots) -> None:
        self._group = group = model.systems[path]
        self._wiring = model.wiring_of(group)
        outputs = np.array(model.outputs_of(group), np.intp)
        seen = Slots([outputs, self._wiring.sources])
        self._inputs, self._outputs = seen.of(self._wiring.sources), seen.of(outputs)
        self._start = model.outputs[seen.entries]
        common = np.intersect1d(seen.entries, slots.entries)
        self._in_group, self._in_block = seen.of(common), slots.of(common)

    def apply(self, values: Array, unknown: Indices) -> None:
        """Put the guesses for the `unknown` slots into `values`, and change nothing else."""
        group, wiring, seen = self._group, self._wiring, self._start.copy()
        seen[self._in_group] = values[self._in_block]
        vectors = group._inputs, group._outputs, group._residuals
        before = [vector.asarray(copy=True) for vector in vectors]
        discrete = group._discrete_inputs, group._discrete_outputs
        try:
            group._inputs.set_val((seen[self._inputs] + wiring.offset) * wiring.factor)
            group._outputs.set_val(seen[self._outputs])
            group._residuals.set_val(0.0)
            with scaled(group):
                group.guess_nonlinear(*vectors, *(discrete if any(discrete) else ()))
            seen[self._outputs] = group._outputs.asarray()
        finally:
            for vector, saved in zip(vectors, before, strict=True):
                vector.asarray()[:] = saved
        guessed = values.copy()
        guessed[self._in_block] = seen[self._in_group]
        values[unknown] = guessed[unknown]
