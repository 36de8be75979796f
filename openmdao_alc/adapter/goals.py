"""Read what the user asks of the driver: design variables, objective and constraints."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import openmdao
import openmdao.api as om
from openmdao.utils.units import unit_conversion

from ..coordination.data.structure import Array, Indices

_NO_BOUND = 1e30
"""How OpenMDAO up to 3.44 marks a missing bound."""
_STORES_SCALED = tuple(map(int, openmdao.__version__.split(".")[:2])) < (3, 44)
"""Whether OpenMDAO keeps bounds with the user's scaling applied, and units in ``total_scaler``."""
FIRST_DISCRETE = 2**40
"""Discrete design variables have no place in the model's vector. Their entries count from here."""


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

    def stated(self, values: Array) -> Array:
        """Return values of its source in the units in which the user stated it."""
        return self.factor * values + self.offset

    def excess(self, values: Array) -> Array:
        """Return by how much values of its source break the bounds. NaN gives NaN."""
        with np.errstate(invalid="ignore"):
            return np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)


def refuse_unsupported(driver: om.Driver) -> None:
    """Raise a ValueError that gives the remedy, if no decomposition can solve the problem."""
    model = driver._problem().model
    outputs = model._var_allprocs_abs2meta["output"]

    def refuse(cause: str, remedy: str) -> None:
        raise ValueError(f"{driver.msginfo}: {cause}. {remedy}.")

    if not driver._objs:
        refuse("the model has no objective", "Declare one with add_objective()")
    for name, meta in driver._objs.items():
        source = outputs.get(meta["source"])
        indexed = source and meta["indices"] is not None
        if indexed and picked_positions(meta, source["global_shape"]).size > 1:
            refuse(
                f"the index of objective '{name}' selects several entries of its array",
                "Add flat_indices=True",
            )
    if len(driver._objs) > 1 or any(meta["global_size"] > 1 for meta in driver._objs.values()):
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
                if kind == "response":
                    refuse(f"response '{name}' is discrete", "Make it a continuous output")
                if not driver.supports["integer_design_vars"]:
                    refuse(
                        f"{kind} '{name}' is discrete, and this driver has only continuous ones",
                        "Use ALCDriver, or fix it and run the driver once for each value",
                    )
                if not _is_integer(value := model._discrete_outputs[meta["source"]]):
                    refuse(
                        f"discrete {kind} '{name}' is {value!r}, and only integers can be chosen",
                        "Give it an int or an array of them, such as an index into your choices",
                    )


def _is_integer(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > 0 and np.issubdtype(value.dtype, np.integer)
    return isinstance(value, int | np.integer)


def picked_positions(meta: Mapping[str, Any], shape: tuple[int, ...]) -> Indices:
    """Return the flat positions that ``indices`` select, as in OpenMDAO's sizes and derivatives.

    Its ``as_array()`` takes the number of a row for a flat position.
    """
    positions, indices = np.arange(np.prod(shape, dtype=int)), meta["indices"]
    if indices is None:
        return positions
    if indices._flat_src or len(shape) <= 1:
        return np.ravel(positions[indices.as_array()])
    return np.ravel(positions.reshape(shape)[indices()])


def read_goals(
    driver: om.Driver, entries: Mapping[str, range]
) -> tuple[list[Goal], Goal, list[Goal]]:
    """Return the design variables, the objective and the constraints."""
    model = driver._problem().model
    outputs, unplaced = model._var_allprocs_abs2meta["output"], count(FIRST_DISCRETE)

    def refuse(name: str, cause: str, remedy: str) -> None:
        raise ValueError(f"{driver.msginfo}: for '{name}', {cause}. {remedy}.")

    def read(name: str, meta: Mapping[str, Any]) -> Goal:
        if (source := meta["source"]) in outputs:
            picked = entries[source].start + picked_positions(meta, outputs[source]["global_shape"])
            units = outputs[source]["units"]
        else:
            size = picked_positions(meta, np.shape(model._discrete_outputs[source])).size
            picked, units = np.fromiter(unplaced, np.intp, size), None
        factor, shift = unit_conversion(units, meta["units"]) if meta["units"] else (1.0, 0.0)

        def spread(given: Any, missing: float) -> Array:
            return np.full(picked.size, missing if given is None else np.ravel(given), dtype=float)

        scalers = spread(meta["scaler" if _STORES_SCALED else "total_scaler"], 1.0)
        if not np.isfinite(scalers).all():
            refuse(name, "its ref or scaler is not a finite number", "Correct it, or leave it out")

        def bound(side: str, missing: float) -> Array:
            side = side if meta.get("equals") is None else "equals"
            given = spread(meta.get(side), missing)
            if _STORES_SCALED and meta.get(side) is not None:
                unscaled = given / scalers - spread(meta["adder"], 0.0)
                given = np.where(np.abs(given) == _NO_BOUND, given, unscaled)
            given[np.abs(given) > _NO_BOUND / 2] *= np.inf  # scaling may have rounded the mark
            for at in np.flatnonzero(~np.isfinite(given) & (given != missing))[:1]:
                entry = f" in entry {at}" if given.size > 1 else ""
                cause = f"{side}={given[at]}{entry} cannot be met"
                refuse(name, cause, "Give a finite number, or None for no limit")
            return given / factor - shift

        lower, upper = bound("lower", -np.inf), bound("upper", np.inf)
        if np.any(lower > upper):
            raise ValueError(
                f"{driver.msginfo}: the lower bound of '{name}' is above its upper bound. "
                "Correct the bounds."
            )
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
