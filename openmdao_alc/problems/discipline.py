"""What the benchmark models share: disciplines that count their own evaluations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import openmdao.api as om


class Discipline(om.ExplicitComponent):
    """A component that counts its evaluations, so that every driver is charged alike."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.evaluations = 0
        self.gradients = 0

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        """Compute the outputs."""
        raise NotImplementedError

    def differentiate(self, inputs: Any, partials: Any) -> None:
        """Compute the partial derivatives."""
        raise NotImplementedError

    def compute(self, inputs: Any, outputs: Any) -> None:
        """Count a value evaluation, and do it."""
        self.evaluations += 1
        self.evaluate(inputs, outputs)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        """Count a gradient evaluation, and do it."""
        self.gradients += 1
        self.differentiate(inputs, partials)


class Evaluations(NamedTuple):
    """Evaluations, summed over a model's disciplines."""

    values: int
    gradients: int


def count_evaluations(prob: om.Problem) -> Evaluations:
    """Return what a benchmark's disciplines have computed in this process since they were built.

    Parameters
    ----------
    prob : Problem
        A Problem from one of the ``build()`` functions.

    Returns
    -------
    Evaluations
        ``values`` and ``gradients``. Components that only combine terms are not counted.
    """
    disciplines = list(prob.model.system_iter(typ=Discipline))
    return Evaluations(
        sum(discipline.evaluations for discipline in disciplines),
        sum(discipline.gradients for discipline in disciplines),
    )


def set_up(model: om.Group, start: Mapping[str, Any]) -> om.Problem:
    """Return a Problem of `model` that writes no reports, is set up, and holds `start`."""
    prob = om.Problem(model, reports=False)
    prob.setup()
    for name, value in start.items():
        prob.set_val(name, value)
    return prob
