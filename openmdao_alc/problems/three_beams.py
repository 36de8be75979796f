"""Three cantilevers whose tips are joined by two rods: section 5 of Tosserams et al. (2008).

The first beam's deflection is minimized. The rod forces are shared variables, the compatibility
of the tips is a pair of block-separable equalities, and the mass a block-separable inequality.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import openmdao.api as om

from .discipline import Discipline, set_up

OPTIMA = (0.02701231, 0.02718361, 0.02735051)
"""The deflection at each local optimum, in metres."""

LENGTH = 1.0  # m
MODULUS = 70e9  # Pa
DENSITY = 2700.0  # kg/m**3
LOAD = 1000.0  # N

BENDING = 64 * LENGTH**3 / (3 * np.pi * MODULUS)  # deflection = BENDING load / d**4
STRETCHING = 4 * LENGTH / (np.pi * MODULUS)  # stretch = STRETCHING force / r**2
WEIGHING = np.pi / 4 * DENSITY * LENGTH  # mass = WEIGHING d**2


class Beam(Discipline):
    """A round cantilever, and the rod that hangs from its tip unless it is the last."""

    def initialize(self) -> None:
        self.options.declare("rod", types=bool, default=True, desc="Whether it carries a rod.")

    def setup(self) -> None:
        self.add_input("d", 0.04, units="m", desc="diameter of the beam")
        self.add_input("force_above", LOAD, units="N")
        self.add_input("force_below", 0.0, units="N")
        self.add_output("load", units="N")
        self.add_output("deflection", units="m")
        self.add_output("stress", units="Pa")
        self.add_output("mass", units="kg")
        self.declare_partials("load", "force_above", val=1.0)
        self.declare_partials("load", "force_below", val=-1.0)
        self.declare_partials(["deflection", "stress"], ["d", "force_above", "force_below"])
        self.declare_partials("mass", "d")
        if self.options["rod"]:
            self.add_input("r", 0.004, units="m", desc="diameter of the rod")
            self.add_output("stretch", units="m")
            self.add_output("rod_stress", units="Pa")
            self.declare_partials(["stretch", "rod_stress"], ["r", "force_below"])
            self.declare_partials("mass", "r")

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        d, below = inputs["d"], inputs["force_below"]
        load = inputs["force_above"] - below
        outputs["load"] = load
        outputs["deflection"] = BENDING * load / d**4
        outputs["stress"] = 32 * LENGTH * load / (np.pi * d**3)
        outputs["mass"] = WEIGHING * d**2
        if self.options["rod"]:
            r = inputs["r"]
            outputs["stretch"] = STRETCHING * below / r**2
            outputs["rod_stress"] = 4 * below / (np.pi * r**2)
            outputs["mass"] += WEIGHING * r**2

    def differentiate(self, inputs: Any, partials: Any) -> None:
        d, below = inputs["d"], inputs["force_below"]
        load = inputs["force_above"] - below
        for name, factor, power in (("deflection", BENDING, 4), ("stress", 32 * LENGTH / np.pi, 3)):
            partials[name, "force_above"] = factor / d**power
            partials[name, "force_below"] = -factor / d**power
            partials[name, "d"] = -power * factor * load / d ** (power + 1)
        partials["mass", "d"] = 2 * WEIGHING * d
        if self.options["rod"]:
            r = inputs["r"]
            for name, factor in (("stretch", STRETCHING), ("rod_stress", 4 / np.pi)):
                partials[name, "force_below"] = factor / r**2
                partials[name, "r"] = -2 * factor * below / r**3
            partials["mass", "r"] = 2 * WEIGHING * r


class ThreeBeams(om.Group):
    """The structure, with its design variables, objective and constraints."""

    def initialize(self) -> None:
        self.options.declare("mass_limit", default=7.0, desc="The mass budget, in kg.")

    def setup(self) -> None:
        forces = {
            1: [("force_below", "F2")],
            2: [("force_above", "F2"), ("force_below", "F3")],
            3: [("force_above", "F3")],
        }
        for i, shared in forces.items():
            self.add_subsystem(f"beam{i}", Beam(rod=i < 3), promotes_inputs=shared)
            self.connect(f"beam{i}.mass", f"total.mass{i}")
            self.connect(f"beam{i}.deflection", f"joints.deflection{i}")
            self.add_design_var(f"beam{i}.d", lower=0.001, upper=0.06)
            self.add_constraint(f"beam{i}.load", upper=400.0)
            self.add_constraint(f"beam{i}.stress", upper=127e6)

        total = self.add_subsystem("total", om.AddSubtractComp())
        total.add_equation("mass", ["mass1", "mass2", "mass3"], units="kg")
        self.add_constraint("total.mass", upper=self.options["mass_limit"])

        joints = self.add_subsystem("joints", om.AddSubtractComp())
        for j in (1, 2):
            terms = [f"deflection{j}", f"stretch{j}", f"deflection{j + 1}"]
            joints.add_equation(f"gap{j}", terms, scaling_factors=[1, -1, -1], units="m")
            self.connect(f"beam{j}.stretch", f"joints.stretch{j}")
            self.set_input_defaults(f"F{j + 1}", 0.0, units="N")
            self.add_design_var(f"beam{j}.r", lower=0.0001, upper=0.006)
            self.add_design_var(f"F{j + 1}", lower=0.0, upper=LOAD)
            self.add_constraint(f"beam{j}.rod_stress", upper=127e6)
            self.add_constraint(f"joints.gap{j}", equals=0.0)

        self.add_objective("beam1.deflection")


def build(seed: int | None = None, *, mass_limit: float = 7.0) -> om.Problem:
    """Return the problem, set up, with rod forces that make its start compatible.

    Parameters
    ----------
    seed : int, optional
        Draws the beams from 20 to 60 mm and the rods from 2 to 6 mm. Without it, they start in
        the middle of those ranges.
    mass_limit : float
        The mass budget, in kg. `OPTIMA` holds for the default.

    Returns
    -------
    Problem
        The objective is ``beam1.deflection``.
    """
    beams, rods = np.full(3, 0.04), np.full(2, 0.004)
    if seed is not None:
        random = np.random.default_rng(seed)
        beams, rods = random.uniform(0.02, 0.06, 3), random.uniform(0.002, 0.006, 2)

    b1, b2, b3 = BENDING / beams**4
    s1, s2 = STRETCHING / rods**2
    f2, f3 = np.linalg.solve([[b1 + s1 + b2, -b2], [-b2, b2 + s2 + b3]], [b1 * LOAD, 0.0])

    start = {"F2": f2, "F3": f3}
    start |= {f"beam{i}.d": d for i, d in enumerate(beams, 1)}
    start |= {f"beam{j}.r": r for j, r in enumerate(rods, 1)}
    return set_up(ThreeBeams(mass_limit=mass_limit), start)
