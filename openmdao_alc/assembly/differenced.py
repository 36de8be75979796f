"""A block whose components' own partials are not to be used."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..adapter.graph import Model
from ..adapter.partials import Differencing, differencing_of
from ..coordination.data.structure import Array
from ..evaluation.differences import Differences
from ..evaluation.program import Program, Sum
from ..partition.graph import ancestors


class DifferencedProgram(Program):
    """Every difference runs all the components, with the steps of an ``approx_totals`` above."""

    def __init__(
        self,
        model: Model,
        members: Sequence[int],
        variables: Sequence[int],
        responses: Sequence[Sum],
        bounds: tuple[Array, Array],
        fixed: Mapping[int, float],
    ) -> None:
        super().__init__(model, members, variables, responses, bounds, fixed)
        groups = {group for n in members for group in ancestors(model.components[n].pathname)}
        given = (differencing_of(model.systems[group]) for group in sorted(groups))
        settings = next(filter(None, given), Differencing(form="central"))
        self._shape = len(responses), len(variables)
        self._columns = np.flatnonzero([entry not in model.integers.places for entry in variables])
        rows = np.arange(len(responses))
        self._differences = Differences(self.trial, rows, self._columns, settings, bounds)

    def sparse_jacobian(self, point: Array) -> Array:
        """Return the derivatives at `point`. Differences know of no zeros."""
        self._differences.linearize_at(np.array(point, float), self.values(point))
        jacobian = np.zeros(self._shape)
        jacobian[:, self._columns] = self._differences.triplets()[1].reshape(len(jacobian), -1)
        return jacobian
