"""The values from which the model's solvers start, and which decide the root that they find."""

from __future__ import annotations

import numpy as np

from ..adapter.graph import Model
from ..adapter.partials import is_implicit
from ..adapter.solvers import solvers_to_watch, solves_itself, solves_residuals
from ..coordination.data.structure import Indices
from ..partition.graph import ancestors


def states_of(model: Model) -> Indices:
    """Return the varying entries that one of the user's solvers iterates on."""
    found = np.zeros(len(model.outputs), bool)
    for system in solvers_to_watch(model.root):
        found[model.outputs_of(system)] = True
    for number, component in enumerate(model.components):
        entries = model.graph.components[number].outputs
        if number not in model.graph.live:
            found[entries.start : entries.stop] = False
        elif is_implicit(component):
            groups = (model.systems[group] for group in ancestors(component.pathname))
            found[entries] = solves_itself(component) or any(map(solves_residuals, groups))
    found[list(model.graph.design)] = False
    return np.flatnonzero(found)
