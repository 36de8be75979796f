"""A geometric program in two levels: `left` and `right` share z11, and feed z3 and z6 to `top`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import openmdao.api as om

from .discipline import Discipline, set_up

OPTIMA = (17.5887119,)

DESIGN = ("z4", "z5", "z7", "z8", "z9", "z10", "z11", "z12", "z13", "z14")

Terms = Mapping[str, tuple[float, int]]
"""A sum of coefficient * input**power, as {input: (coefficient, power)}."""

SQUARE, INVERSE_SQUARE, MINUS_SQUARE = (1.0, 2), (1.0, -2), (-1.0, 2)
SUBSYSTEMS: Mapping[str, Mapping[str, Terms]] = {
    "left": {
        "z3": {"z8": SQUARE, "z9": INVERSE_SQUARE, "z10": INVERSE_SQUARE, "z11": SQUARE},
        "g3": {"z8": SQUARE, "z9": SQUARE, "z11": MINUS_SQUARE},
        "g4": {"z8": INVERSE_SQUARE, "z10": SQUARE, "z11": MINUS_SQUARE},
    },
    "right": {
        "z6": {"z11": SQUARE, "z12": SQUARE, "z13": SQUARE, "z14": SQUARE},
        "g5": {"z11": SQUARE, "z12": INVERSE_SQUARE, "z13": MINUS_SQUARE},
        "g6": {"z11": SQUARE, "z12": SQUARE, "z14": MINUS_SQUARE},
    },
    "top": {  # f = z1^2 + z2^2, both of which hold z5^2
        "f": {"z3": SQUARE, "z4": INVERSE_SQUARE, "z5": (2.0, 2), "z6": SQUARE, "z7": SQUARE},
        "g1": {"z3": INVERSE_SQUARE, "z4": SQUARE, "z5": MINUS_SQUARE},
        "g2": {"z5": SQUARE, "z6": INVERSE_SQUARE, "z7": MINUS_SQUARE},
    },
}
ROOTS = ("z3", "z6")
"""The outputs that are the square roots of their sums."""


class PowerSums(Discipline):
    """Outputs that are sums of powers of the inputs."""

    def initialize(self) -> None:
        self.options.declare("sums", types=dict, desc="The terms of each output.")

    def setup(self) -> None:
        sums = self.options["sums"]
        for name in dict.fromkeys(name for terms in sums.values() for name in terms):
            self.add_input(name)
        for output, terms in sums.items():
            self.add_output(output)
            self.declare_partials(output, list(terms))

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        for output, terms in self.options["sums"].items():
            total = _add_up(terms, inputs)
            outputs[output] = np.sqrt(total) if output in ROOTS else total

    def differentiate(self, inputs: Any, partials: Any) -> None:
        for output, terms in self.options["sums"].items():
            outer = 0.5 / np.sqrt(_add_up(terms, inputs)) if output in ROOTS else 1.0
            for name, (coefficient, power) in terms.items():
                partials[output, name] = outer * coefficient * power * inputs[name] ** (power - 1)


def _add_up(terms: Terms, inputs: Any) -> Any:
    return sum(coefficient * inputs[name] ** power for name, (coefficient, power) in terms.items())


def build(seed: int | None = None) -> om.Problem:
    """Return the problem, set up.

    Parameters
    ----------
    seed : int, optional
        Draws every design variable from 0.5 to 5. Without it, they start at 1.

    Returns
    -------
    Problem
        The objective is ``f``.
    """
    model = om.Group()
    for name, sums in SUBSYSTEMS.items():
        model.add_subsystem(name, PowerSums(sums=sums), promotes=["*"])
    for name in DESIGN:
        model.add_design_var(name, lower=0.1, upper=10.0)
    for name in ROOTS:
        model.add_constraint(name, lower=0.1, upper=10.0)
    for number in range(1, 7):
        model.add_constraint(f"g{number}", upper=0.0)
    model.add_objective("f")

    start = np.ones(len(DESIGN))
    if seed is not None:
        start = np.random.default_rng(seed).uniform(0.5, 5.0, len(DESIGN))
    return set_up(model, dict(zip(DESIGN, start, strict=True)))
