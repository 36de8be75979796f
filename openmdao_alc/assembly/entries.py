"""What is known of each entry that can be a variable: its name, bounds and typical size."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adapter.goals import Goal
from ..adapter.graph import Model
from ..adapter.tables import table_ranges
from ..evaluation.program import Sum
from .layout import Kind, Label

Couplings = Mapping[str, Mapping[str, Any]]
"""By the name of a coupling, any of its ``lower``, ``upper`` and ``ref``, in its own units."""


def goal_label(kind: Kind, goal: Goal, position: int) -> Label:
    """Return the label of one entry of a design variable or a response."""
    text = f"{goal.name}[{position}]" if len(goal.entries) > 1 else goal.name
    return Label(kind, goal.name, position, text, goal.units, goal.factor, goal.offset)


class Entries:
    """Arrays over the model's flat vector of outputs."""

    def __init__(self, model: Model, couplings: Couplings | None) -> None:
        self._model = model
        self.sizes = np.full(model.outputs.size, np.nan)
        self.lower = np.full(len(self.sizes), -np.inf)
        self.upper = np.full(len(self.sizes), np.inf)
        for entries, lower, upper in table_ranges(model):
            np.maximum.at(self.lower, entries, lower)
            np.minimum.at(self.upper, entries, upper)
        self.described: dict[str, range] = {}
        """The couplings that the user has bounded or scaled."""
        if couplings is not None and not isinstance(couplings, Mapping):
            raise ValueError("couplings must be like {'name': {'lower': 0.0, 'ref': 10.0}}.")
        for name, settings in (couplings or {}).items():
            self._describe_coupling(name, settings)

        self.refs = np.where(np.isnan(self.sizes), 1.0, self.sizes)
        self._designed: dict[int, tuple[Goal, int]] = {}
        for goal in model.design:
            self.lower[goal.entries], self.upper[goal.entries] = goal.lower, goal.upper
            self.sizes[goal.entries], self.refs[goal.entries] = np.nan, goal.refs
            self._designed |= {e: (goal, at) for at, e in enumerate(goal.entries.tolist())}

    def label(self, entry: int, kind: Kind, block: str | None = None) -> Label:
        """Return the label of a design variable's entry as `kind`, or of a coupling's."""
        if entry in self._designed:
            return goal_label(kind, *self._designed[entry])
        variable = self._model.graph.variable_of(entry)
        position = entry - variable.entries.start
        text = f"{variable.name}[{position}]" if len(variable.entries) > 1 else variable.name
        return Label("coupling", variable.name, position, text, variable.units, block=block)

    def sum_label(self, entry: int, total: Sum) -> Label:
        """Return the label of a sum. One that is no output is named after its terms."""
        if entry < self._model.outputs.size:
            return self.label(entry, "coupling")._replace(kind="sum")
        first, *_, last = total.terms
        name = f"sum({self.label(first, 'design').text}~{self.label(last, 'design').text})"
        return Label("sum", name, 0, name, self._model.graph.variable_of(first).units)

    def add_sums(self, sums: Mapping[int, Sum]) -> None:
        """Make room for the sums that are no output, and bound each as its terms are bounded."""
        count = sum(entry >= len(self.sizes) for entry in sums)
        self.sizes = np.r_[self.sizes, np.full(count, np.nan)]
        self.refs = np.r_[self.refs, np.ones(count)]
        self.lower = np.r_[self.lower, np.full(count, -np.inf)]
        self.upper = np.r_[self.upper, np.full(count, np.inf)]
        for entry, total in sums.items():
            terms, weights = list(total.terms), np.fromiter(total.terms.values(), float)
            ends = np.sort(weights * [self.lower[terms], self.upper[terms]], axis=0)
            least, most = ends.sum(axis=1) + total.constant
            self.lower[entry], self.upper[entry] = np.clip(
                [least, most], self.lower[entry], self.upper[entry]
            )

    def _describe_coupling(self, name: str, settings: Mapping[str, Any]) -> None:
        entries = self._model.find_output(name) if isinstance(name, str) else None
        if entries is None:
            raise ValueError(
                f"couplings names {name!r}, which is not a variable of the model. "
                "Use a name from the links in driver.partition."
            )
        targets = {"lower": self.lower, "upper": self.upper, "ref": self.sizes}
        if not isinstance(settings, Mapping) or not settings.keys() <= targets.keys():
            raise ValueError(
                f"couplings has {settings!r} for '{name}'. "
                "Give a dict with any of 'lower', 'upper' and 'ref'."
            )
        span = slice(entries.start, entries.stop)
        for key, given in settings.items():
            if given is None:
                continue
            try:
                targets[key][span] = values = np.ravel(np.asarray(given, float))
                valid = np.all(
                    (values > 0) & (values < np.inf) if key == "ref" else values == values
                )
            except (TypeError, ValueError):
                valid = np.False_
            if not valid:
                raise ValueError(
                    f"couplings has {key}={given!r} for '{name}'. Give one "
                    f"{'positive ' * (key == 'ref')}number, or one for each of its {len(entries)} "
                    "entries."
                )
        if np.any(self.lower[span] > self.upper[span]):
            raise ValueError(f"couplings has lower above upper for '{name}'. Correct the bounds.")
        self.described[name] = entries
