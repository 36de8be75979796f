"""The ranges of the model's tables, beyond which it cannot be evaluated."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import openmdao.api as om

from ..coordination.data.structure import Array, Indices
from .graph import Model

_MARGIN = 1e-9
"""The share of a range that is left out at each end, for the round-off of converting units."""


def table_ranges(model: Model) -> Iterator[tuple[Indices, Array, Array]]:
    """Yield the entries that each axis of a table without extrapolation reads, and their ranges."""
    for number in sorted(model.graph.live):
        table = model.components[number]
        if not isinstance(table, om.MetaModelStructuredComp) or table.options["extrapolate"]:
            continue
        wiring, grids = model.wiring_of(table), dict(zip(table.pnames, table.inputs, strict=False))
        for name, start, stop in table._inputs.ranges():
            if (grid := grids.get(name.rpartition(".")[2])) is not None:
                factor, offset = wiring.factor[start:stop], wiring.offset[start:stop]
                margin = _MARGIN * np.ptp(grid)
                ends = np.min(grid) + margin, np.max(grid) - margin
                yield (
                    wiring.sources[start:stop],
                    ends[0] / factor - offset,
                    ends[1] / factor - offset,
                )
