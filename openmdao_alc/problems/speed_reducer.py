"""Golinski's speed reducer: a gear and two shafts, which share three design variables.

x1 is the face width, x2 the module of the teeth, and x3 the number of teeth on the pinion.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import openmdao.api as om

from .discipline import Discipline, set_up

OPTIMA = (2994.357316,)

SHARED = ["x1", "x2", "x3"]
BOUNDS = {
    "x1": (2.6, 3.6),
    "x2": (0.7, 0.8),
    "x3": (17.0, 28.0),
    "shaft1.length": (7.3, 8.3),
    "shaft1.diameter": (2.9, 3.9),
    "shaft2.length": (7.3, 8.3),
    "shaft2.diameter": (5.0, 5.5),
}


class Gear(Discipline):
    """The gear's weight, and its strength and proportions."""

    def setup(self) -> None:
        for name in SHARED:
            self.add_input(name)
        for name in ("weight", "bending", "contact", "size", "aspect"):
            self.add_output(name)
        self.declare_partials(["weight", "bending", "contact"], SHARED)
        self.declare_partials("size", ["x2", "x3"])
        self.declare_partials("aspect", ["x1", "x2"])
        self.add_constraint("bending", lower=27.0)
        self.add_constraint("contact", lower=397.5)
        self.add_constraint("size", upper=40.0)
        self.add_constraint("aspect", lower=5.0, upper=12.0)

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        x1, x2, x3 = (inputs[name] for name in SHARED)
        outputs["weight"] = 0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9335 * x3 - 43.0934)
        outputs["bending"] = x1 * x2**2 * x3
        outputs["contact"] = x1 * x2**2 * x3**2
        outputs["size"] = x2 * x3
        outputs["aspect"] = x1 / x2

    def differentiate(self, inputs: Any, partials: Any) -> None:
        x1, x2, x3 = (inputs[name] for name in SHARED)
        teeth = 0.7854 * (3.3333 * x3**2 + 14.9335 * x3 - 43.0934)
        for name, factor, slope in (  # each of these is x1 x2^2 factor(x3)
            ("weight", teeth, 0.7854 * (6.6666 * x3 + 14.9335)),
            ("bending", x3, 1.0),
            ("contact", x3**2, 2 * x3),
        ):
            partials[name, "x1"] = x2**2 * factor
            partials[name, "x2"] = 2 * x1 * x2 * factor
            partials[name, "x3"] = x1 * x2**2 * slope
        partials["size", "x2"] = x3
        partials["size", "x3"] = x2
        partials["aspect", "x1"] = 1 / x2
        partials["aspect", "x2"] = -x1 / x2**2


class Shaft(Discipline):
    """A shaft's weight, and by how much its stress, fit and deflection exceed their limits."""

    def initialize(self) -> None:
        self.options.declare("torsion", types=float, desc="The torque's part of the stress.")
        self.options.declare("strength", types=float, desc="The moment allowed per cubed diameter.")
        self.options.declare("clearance", types=float, desc="The length needed per diameter.")

    def setup(self) -> None:
        for name in (*SHARED, "length", "diameter"):
            self.add_input(name)
        self.add_output("weight")
        for name in ("stress", "fit", "deflection"):
            self.add_output(name)
            self.add_constraint(name, upper=0.0)
        self.declare_partials("weight", ["x1", "length", "diameter"])
        self.declare_partials(["stress", "deflection"], ["x2", "x3", "length", "diameter"])
        self.declare_partials("fit", "length", val=-1.0)
        self.declare_partials("fit", "diameter", val=self.options["clearance"])

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        x1, x2, x3, length, d = (inputs[name] for name in (*SHARED, "length", "diameter"))
        moment = np.sqrt((745 * length / (x2 * x3)) ** 2 + self.options["torsion"])
        outputs["weight"] = -1.5079 * x1 * d**2 + 7.477 * d**3 + 0.7854 * length * d**2
        outputs["stress"] = moment - self.options["strength"] * d**3
        outputs["fit"] = self.options["clearance"] * d + 1.9 - length
        outputs["deflection"] = 1.93 * length**3 - x2 * x3 * d**4

    def differentiate(self, inputs: Any, partials: Any) -> None:
        x1, x2, x3, length, d = (inputs[name] for name in (*SHARED, "length", "diameter"))
        partials["weight", "x1"] = -1.5079 * d**2
        partials["weight", "length"] = 0.7854 * d**2
        partials["weight", "diameter"] = 2 * (0.7854 * length - 1.5079 * x1) * d + 3 * 7.477 * d**2

        bending = (745 * length / (x2 * x3)) ** 2
        growth = bending / np.sqrt(bending + self.options["torsion"])
        partials["stress", "x2"] = -growth / x2
        partials["stress", "x3"] = -growth / x3
        partials["stress", "length"] = growth / length
        partials["stress", "diameter"] = -3 * self.options["strength"] * d**2

        partials["deflection", "x2"] = -x3 * d**4
        partials["deflection", "x3"] = -x2 * d**4
        partials["deflection", "length"] = 3 * 1.93 * length**2
        partials["deflection", "diameter"] = -4 * x2 * x3 * d**3


def build(seed: int | None = None) -> om.Problem:
    """Return the problem, set up.

    Parameters
    ----------
    seed : int, optional
        Draws every design variable from within its bounds. Without it, they start in the middle.

    Returns
    -------
    Problem
        The objective is ``total.weight``.
    """
    parts = {
        "gear": Gear(),
        "shaft1": Shaft(torsion=1.69e7, strength=110.0, clearance=1.5),
        "shaft2": Shaft(torsion=1.575e8, strength=85.0, clearance=1.1),
    }
    model = om.Group()
    for name, part in parts.items():
        model.add_subsystem(name, part, promotes_inputs=SHARED)
        model.connect(f"{name}.weight", f"total.{name}")
    model.add_subsystem("total", om.AddSubtractComp("weight", list(parts)))
    for name, (low, high) in BOUNDS.items():
        model.add_design_var(name, lower=low, upper=high)
    model.add_objective("total.weight")

    lower, upper = np.transpose(list(BOUNDS.values()))
    start = (lower + upper) / 2
    if seed is not None:
        start = np.random.default_rng(seed).uniform(lower, upper)
    return set_up(model, dict(zip(BOUNDS, start, strict=True)))
