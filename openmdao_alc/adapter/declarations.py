"""Read what has been declared on a nested Problem's model, before or after its setup."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om

from ..coordination.data.structure import Array, Indices
from .goals import _NO_BOUND, _STORES_SCALED


class Declaration(NamedTuple):
    """One call of ``add_design_var``, ``add_constraint`` or ``add_objective``, as it now stands."""

    variable: str
    indices: Indices | slice
    units: str | None
    lower: Array
    """Unscaled, and infinite where there is none. It may be one number for all entries."""
    upper: Array
    scaling: Array
    """Its scalers and adders, in a row."""


Declarations = dict[tuple[str, str], Declaration]
"""By kind, which is 'design variable', 'constraint' or 'objective', and by name or alias."""


def declarations(model: om.Group) -> Declarations:
    """Return those of the group itself."""
    found = {("design variable", key): _read(m) for key, m in model._static_design_vars.items()}
    for key, meta in model._static_responses.items():
        found["constraint" if meta["type"] == "con" else "objective", key] = _read(meta)
    return found


def parts_of(model: om.Group) -> dict[str, bool]:
    """Return the names of its subsystems, each with whether it has declarations of its own."""
    return {
        name: bool(info.system._static_design_vars or info.system._static_responses)
        for name, info in model._static_subsystems_allprocs.items()
    }


def _read(meta: Mapping[str, Any]) -> Declaration:
    def numbers(key: str, missing: float) -> Array:
        return np.array(missing if meta.get(key) is None else meta[key], float).ravel()

    prefix = "" if _STORES_SCALED else "total_"
    scaler, adder = numbers(f"{prefix}scaler", 1.0), numbers(f"{prefix}adder", 0.0)

    def limit(side: str, missing: float) -> Array:
        given = numbers(side if meta.get("equals") is None else "equals", missing)
        if _STORES_SCALED:
            given = np.where(np.abs(given) == _NO_BOUND, given, given / scaler - adder)
        return np.where(np.abs(given) > _NO_BOUND / 2, np.copysign(np.inf, given), given)

    indices = slice(None) if meta["indices"] is None else meta["indices"]()
    lower, upper = limit("lower", -np.inf), limit("upper", np.inf)
    return Declaration(meta["name"], indices, meta["units"], lower, upper, np.r_[scaler, adder])
