"""The components of the sub-Problems and of the master Problem."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om

from ..assembly.layout import Label
from ..coordination.data.penalty import Penalty
from ..coordination.data.structure import Array, EvaluationError, Functions, Indices


class Piece(NamedTuple):
    """One OpenMDAO variable, which holds some entries of a vector."""

    name: str
    entries: Indices
    units: str | None


def own_name(name: str) -> str:
    """Return what a Problem calls a variable of the user's."""
    return re.sub(r"[.*?!\[\]\s]", ":", name)


class Variables:
    """A vector of the mathematics, as OpenMDAO variables with the user's names and units.

    A dot cannot stand in a variable's name, so ``beam1.d`` becomes ``beam1:d``.
    """

    def __init__(self, labels: Sequence[Label], prefix: str = "") -> None:
        self.factors = np.array([label.factor for label in labels], dtype=float)
        self.offsets = np.array([label.offset for label in labels], dtype=float)
        groups = defaultdict(list)
        for entry, label in enumerate(labels):
            groups[label.kind, label.name, label.units].append(entry)
        self._pieces: dict[str, Piece] = {}
        for (_, name, units), entries in groups.items():
            name = prefix + own_name(name)
            while name in self._pieces or name in ("objective", "unpenalized"):
                name += "_"
            self._pieces[name] = Piece(name, np.array(entries, dtype=np.intp), units)

    def __iter__(self) -> Iterator[Piece]:
        return iter(self._pieces.values())

    def to_user(self, vector: Array) -> Array:
        """Convert a whole vector to the user's units."""
        return self.factors * vector + self.offsets

    def read(self, source: Any) -> Array:
        """Return the vector that a Problem, or a component's inputs, hold."""
        vector = np.empty(len(self.factors))
        for piece in self:
            vector[piece.entries] = source[piece.name]
        return (vector - self.offsets) / self.factors

    def write(self, target: Any, vector: Array) -> None:
        """Put the vector into a Problem, or into a component's outputs."""
        vector = self.to_user(vector)
        for piece in self:
            target[piece.name] = vector[piece.entries]


class Proxy(om.ExplicitComponent):
    """Stands for systems that run where they live, in the user's model."""

    def __init__(
        self, functions: Functions, variables: Variables, responses: Sequence[Variables]
    ) -> None:
        super().__init__()
        self.functions = functions
        self._variables = variables
        self._factors = np.concatenate([[1.0], *(group.factors for group in responses)])
        self._offsets = np.concatenate([[0.0], *(group.offsets for group in responses)])
        self._rows = [Piece("unpenalized", np.zeros(1, dtype=np.intp), None)]
        for group in responses:
            first = sum(len(piece.entries) for piece in self._rows)
            self._rows += [piece._replace(entries=first + piece.entries) for piece in group]

    def setup(self) -> None:
        """Declare the variables as inputs and the responses as outputs."""
        for piece in self._variables:
            self.add_input(piece.name, shape=len(piece.entries), units=piece.units)
        for piece in self._rows:
            self.add_output(piece.name, shape=len(piece.entries), units=piece.units)
        if len(self._variables.factors):
            self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        """Run the systems."""
        values = self._factors * _evaluate(self.functions.values, self._variables.read(inputs))
        for piece in self._rows:
            outputs[piece.name] = values[piece.entries] + self._offsets[piece.entries]

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        """Take the systems' own derivatives."""
        jacobian = _evaluate(self.functions.jacobian, self._variables.read(inputs))
        jacobian = self._factors[:, None] * jacobian / self._variables.factors
        for row in self._rows:
            for column in self._variables:
                partials[row.name, column.name] = jacobian[np.ix_(row.entries, column.entries)]


def _evaluate(function: Any, point: Array) -> Array:
    try:
        result: Array = function(point)
    except EvaluationError as error:
        raise om.AnalysisError(str(error)) from error
    if not np.isfinite(result).all():
        raise om.AnalysisError("A response or a derivative is not finite at this point.")
    return result


class PenaltyComponent(om.ExplicitComponent):
    """objective = unpenalized + v.c + |w * c|^2, with c = targets - responses: equations (6), (7).

    `links` gives the entry of `targets` that each link reads. The multipliers v and the weights w
    have an entry a link, and are in the model's own units.
    """

    def __init__(self, targets: Variables, responses: Variables, links: Indices) -> None:
        super().__init__()
        self.targets, self.responses, self._links = targets, responses, links

    def setup(self) -> None:
        """Declare the penalty's parameters as inputs."""
        self.add_input("unpenalized", 0.0)
        self.add_output("objective")
        for piece in (*self.targets, *self.responses):
            self.add_input(piece.name, shape=len(piece.entries), units=piece.units)
        if len(self._links):
            self.add_input("penalty:multipliers", np.zeros(len(self._links)))
            self.add_input("penalty:weights", np.ones(len(self._links)))
        self.declare_partials("objective", "*")

    def read(self, source: Any) -> Penalty:
        """Return the penalty that a Problem, or this component's inputs, hold."""
        if not len(self._links):
            return Penalty(np.zeros(0), np.zeros(0), np.zeros(0))
        multipliers, weights = source["penalty:multipliers"], source["penalty:weights"]
        return Penalty(self.targets.read(source)[self._links], multipliers.copy(), weights.copy())

    def write(self, problem: om.Problem, multipliers: Array, weights: Array) -> None:
        """Give a Problem its multipliers and weights."""
        if len(self._links):
            problem["penalty:multipliers"], problem["penalty:weights"] = multipliers, weights

    def compute(self, inputs: Any, outputs: Any) -> None:
        """Add the penalty."""
        penalty = self.read(inputs).value(self.responses.read(inputs))
        outputs["objective"] = inputs["unpenalized"] + penalty

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        """Differentiate the penalty."""
        penalty, responses = self.read(inputs), self.responses.read(inputs)
        slopes, gaps = penalty.slopes(responses), penalty.targets - responses
        by_target = np.bincount(self._links, slopes, len(self.targets.factors))
        partials["objective", "unpenalized"] = 1.0
        for variables, slope in ((self.targets, by_target), (self.responses, -slopes)):
            for piece in variables:
                partials["objective", piece.name] = (slope / variables.factors)[piece.entries]
        if len(self._links):
            partials["objective", "penalty:multipliers"] = gaps
            partials["objective", "penalty:weights"] = 2 * penalty.weights * gaps**2
