"""The limits that a user has set on a sub-Problem or on the master, kept from model to model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.utils.units import unit_conversion

from ..adapter.declarations import Declaration, Declarations, declarations, parts_of
from ..coordination.data.structure import Array

_ROUNDING = 1e-12
"""Scaling a limit and unscaling it changes it by less than this share."""
_NO_LIMITS = np.array([[-np.inf], [np.inf]])


class Limited(NamedTuple):
    """A variable of a Problem that a user may limit."""

    units: str | None
    limits: Array
    """The whole model's own: a row of lower limits, and a row of upper ones."""


def no_limits(count: int) -> Array:
    """Return the lower and the upper limits of entries that are free."""
    return np.repeat(_NO_LIMITS, count, axis=1)


def tightest(first: Array, second: Array) -> Array:
    """Return the lower and the upper limits that meet both."""
    return np.array([np.maximum(first[0], second[0]), np.minimum(first[1], second[1])])


def refused(refusals: Sequence[tuple[str, str]]) -> str:
    """Return the message for edits that were dropped, from each one's Problem and reason."""
    return " ".join(
        f"An edit of {title} cannot be honoured, and has been dropped: {reason}."
        for title, reason in refusals
    )


class Edits:
    """Finds a Problem's edits by comparing its declarations with those that it was left with.

    An edit that cannot be honoured is dropped, since OpenMDAO has no way to undo some of them.
    """

    def __init__(self) -> None:
        self.refusals: list[str] = []
        """Why edits were dropped, until that has been reported."""
        self.rescaled: list[str] = []
        """The declarations whose scaling was changed, until that has been reported."""
        self._changed: dict[str, Array] = {}
        self._added: dict[str, Declaration] = {}
        self._variables: Mapping[str, Limited] = {}
        self._seen: Declarations = {}

    def __bool__(self) -> bool:
        return bool(self._added) or any(np.isfinite(one).any() for one in self._changed.values())

    def take_refusals(self) -> list[str]:
        """Return the reasons that have not been reported yet."""
        taken, self.refusals = self.refusals, []
        return taken

    def fit(self, variables: Mapping[str, Limited]) -> None:
        """Go over to a new model with these variables."""
        for name in dict.fromkeys([*self._changed, *(a.variable for a in self._added.values())]):
            old = self._variables[name]
            new = variables.get(name)
            if new is None or (new.units, new.limits.shape) != (old.units, old.limits.shape):
                self._changed.pop(name, None)
                self._added = {key: a for key, a in self._added.items() if a.variable != name}
                self.refusals.append(
                    f"'{name}' was given a limit, and the model is now split so that it is no "
                    "longer that variable. Set the limit again, or on the whole model"
                )
        self._variables = variables

    def changed(self, name: str) -> Array:
        """Return the limits that a variable's own declaration was given."""
        return self._changed.get(name, no_limits(self._variables[name].limits.shape[1]))

    def limits(self, name: str) -> Array:
        """Return all the limits that a variable was given, by further constraints too."""
        limits = self.changed(name).copy()
        for added in self._added.values():
            if added.variable == name:
                at, given = self._spread(added)
                limits[:, at] = tightest(limits[:, at], given)
        return limits

    def declare_added(self, model: om.Group) -> None:
        """Give a new model the constraints that the user added to its forerunner."""
        for key, added in self._added.items():
            at, (lower, upper) = self._spread(added)
            sides = (
                {"equals": lower} if (lower == upper).all() else {"lower": lower, "upper": upper}
            )
            model.add_constraint(
                added.variable,
                **{side: values for side, values in sides.items() if np.isfinite(values).any()},
                indices=at,
                alias=None if key == added.variable else key,
            )

    def note(self, model: om.Group) -> None:
        """Take the model as it stands for one that the user has not touched."""
        self._model, self._parts, self._seen = model, parts_of(model), declarations(model)

    def read(self, model: om.Group) -> None:
        """Take in what has been done to the model since it was noted or read."""
        if model is not self._model or parts_of(model) != self._parts:
            self.refusals.append(
                "its systems were changed, and they only stand for systems of the whole model. "
                "Add components to the whole model, and declare limits on the Problem's own group"
            )
        found = declarations(self._model)
        for (kind, key), now in found.items():
            before = self._seen.get((kind, key))
            if before is not None and not _same(before.scaling, now.scaling):
                self.rescaled.append(key)
            try:
                if kind == "constraint" and (before is None or key in self._added):
                    self._add(key, now)
                elif before is None:
                    raise ValueError(f"it is a new {kind}. Declare that on the whole model")
                elif kind != "objective":
                    self._change(before, now)
            except ValueError as error:
                self.refusals.append(f"for '{key}', {error}")
        self.note(self._model)

    def _add(self, key: str, added: Declaration) -> None:
        if added.variable not in self._variables:
            raise ValueError(
                f"a constraint can only be put on one of {list(self._variables)}. Declare any "
                "other on the whole model"
            )
        at, given = self._spread(added)
        lower, upper = tightest(given, self._variables[added.variable].limits[:, at])
        if (lower > upper).any():
            raise ValueError("no number meets both its limits and the whole model's. Correct them")
        if np.isfinite(given).any():
            self._added[key] = added
        else:
            self._added.pop(key, None)

    def _change(self, before: Declaration, now: Declaration) -> None:
        name, (at, given) = now.variable, self._spread(now)
        differs = ~np.isclose(given, self._spread(before)[1], _ROUNDING, 0.0)
        own = self._variables[name].limits[:, at]
        wider = ~np.isclose(given, tightest(given, own), _ROUNDING, 0.0)
        for side, entry in np.argwhere(differs & wider & np.isfinite(given))[:1]:
            raise ValueError(
                f"{('lower', 'upper')[side]}={given[side, entry]:.9g} is beyond the whole model's "
                f"limit of {own[side, entry]:.9g}, which holds too. Widen it on the whole model"
            )
        if differs.any():
            limits = self._changed[name] = self.changed(name)
            limits[:, at] = np.where(differs, given, limits[:, at])

    def _spread(self, declared: Declaration) -> tuple[np.ndarray, Array]:
        """Return the entries that it picks, and their limits in the variable's own units."""
        units, own = self._variables[declared.variable]
        try:
            at = np.ravel(np.arange(own.shape[1])[declared.indices])
            given = np.array(
                [np.broadcast_to(s, at.shape) for s in (declared.lower, declared.upper)]
            )
            if declared.units:
                factor, shift = unit_conversion(declared.units, units)
                given = (given + shift) * factor
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"the indices, limits or units do not fit a variable of size {own.shape[1]} and "
                f"units {units}. Correct them"
            ) from error
        if not ((given[0] <= given[1]) & (given[0] < np.inf) & (given[1] > -np.inf)).all():
            raise ValueError("no number meets the limits. Correct them")
        return at, given


def _same(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, _ROUNDING, 0.0)
