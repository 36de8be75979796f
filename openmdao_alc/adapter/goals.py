"""Read what the user asks of the driver: design variables, objective and constraints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.utils.units import unit_conversion

from ..coordination.data.structure import Array, Indices

_NO_BOUND = 1e30  # how OpenMDAO 3.44 marks a missing bound


class Goal(NamedTuple):
    """A design variable or a response. Its bounds are in the units of its source."""

    name: str
    entries: Indices
    lower: Array
    upper: Array
    negated: bool
    units: str | None
    """The units in which the user stated it. There, it is ``factor * value + offset``."""
    factor: float
    offset: float
    refs: Array
    """The size of each entry, in the units of its source, that the user's scaling implies."""
    limit_sizes: Array
    """The larger of `refs` and the bound as the user stated it, in the units of its source.

    Of two bounds the smaller counts, since the other may only stand for none.
    """


def refuse_unsupported(driver: om.Driver) -> None:
    """Raise a ValueError that gives the remedy, if no decomposition can solve the problem."""
    model = driver._problem().model
    outputs = model._var_allprocs_abs2meta["output"]

    def refuse(cause: str, remedy: str) -> None:
        raise ValueError(f"{driver.msginfo}: {cause}. {remedy}.")

    if not driver._objs:
        refuse("the model has no objective", "Declare one with add_objective()")
    if len(driver._objs) > 1 or any(meta["size"] > 1 for meta in driver._objs.values()):
        refuse(
            f"there are several objectives in {', '.join(map(repr, driver._objs))}",
            "Combine them into one scalar, such as a weighted sum, or turn all but one into "
            "constraints",
        )
    if not driver._designvars:
        refuse("the model has no design variable", "Declare one with add_design_var()")
    for kind, declared in (
        ("design variable", driver._designvars),
        ("response", driver._responses),
    ):
        for name, meta in declared.items():
            if meta["source"] not in outputs:
                refuse(
                    f"{kind} '{name}' is discrete, and only continuous ones are supported",
                    "Make it continuous, or fix it and run the driver once for each integer value",
                )
            if outputs[meta["source"]]["distributed"] or _feeds_distributed(model, name, meta):
                refuse(
                    f"{kind} '{name}' is distributed, which is not supported",
                    "Declare it with distributed=False",
                )
    if model.comm.size > 1:
        for name, meta in outputs.items():
            if meta["distributed"] or np.any(_sizes_by_rank(model, name) != meta["size"]):
                refuse(
                    f"'{name}' is spread over several MPI ranks, and each needs the whole model",
                    "Create the Problem with comm=MPI.COMM_SELF, and use run_parallel=True",
                )


def _feeds_distributed(model: om.Group, name: str, meta: Mapping[str, Any]) -> bool:
    inputs = model._var_allprocs_abs2meta["input"]
    if not (meta["source"].startswith("_auto_ivc.") and model._resolver.is_prom(name, "input")):
        return False
    return any(inputs[target]["distributed"] for target in model._resolver.absnames(name, "input"))


def _sizes_by_rank(model: om.Group, name: str) -> Indices:
    return model._var_sizes["output"][:, model._var_allprocs_abs2idx[name]]


def read_goals(
    driver: om.Driver, entries: Mapping[str, range]
) -> tuple[list[Goal], Goal, list[Goal]]:
    """Return the design variables, the objective and the constraints."""
    outputs = driver._problem().model._var_allprocs_abs2meta["output"]

    def read(name: str, meta: Mapping[str, Any]) -> Goal:
        source = entries[meta["source"]]
        picked = np.arange(source.start, source.stop)
        if meta["indices"] is not None:
            picked = picked[np.ravel(meta["indices"].as_array())]
        units = outputs[meta["source"]]["units"]
        factor, shift = unit_conversion(units, meta["units"]) if meta["units"] else (1.0, 0.0)

        def spread(given: Any, missing: float) -> Array:
            return np.full(picked.size, missing if given is None else np.ravel(given), dtype=float)

        def bound(side: str, missing: float) -> Array:
            equals = meta.get("equals")
            given = spread(meta.get(side) if equals is None else equals, missing)
            return np.where(np.abs(given) < _NO_BOUND, given / factor - shift, missing)

        lower, upper = bound("lower", -np.inf), bound("upper", np.inf)
        if np.any(lower > upper):
            raise ValueError(
                f"{driver.msginfo}: the lower bound of '{name}' is above its upper bound. "
                "Correct the bounds."
            )
        scalers = spread(meta["total_scaler"], 1.0)
        negated = bool(np.any(scalers < 0))
        refs = 1 / np.abs(np.where(scalers, scalers, 1) * factor)
        units = meta["units"] or units
        stated = np.minimum(np.abs(lower + shift), np.abs(upper + shift))
        sizes = np.maximum(refs, np.where(np.isfinite(stated), stated, 0.0))
        return Goal(name, picked, lower, upper, negated, units, factor, factor * shift, refs, sizes)

    design, objectives, constraints = (
        [read(name, meta) for name, meta in declared.items()]
        for declared in (driver._designvars, driver._objs, driver._cons)
    )
    return design, objectives[0], constraints
