"""Sellar's problem: two disciplines in a feedback loop, which share two design variables."""

from __future__ import annotations

from typing import Any

import numpy as np
import openmdao.api as om

from .discipline import Discipline, set_up

OPTIMA = (3.18339395,)


class First(Discipline):
    """y1 = z1^2 + z2 + x - 0.2 y2."""

    def setup(self) -> None:
        self.add_input("z", np.ones(2))
        self.add_input("x")
        self.add_input("y2")
        self.add_output("y1")
        self.declare_partials("y1", "z")
        self.declare_partials("y1", "x", val=1.0)
        self.declare_partials("y1", "y2", val=-0.2)

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        z1, z2 = inputs["z"]
        outputs["y1"] = z1**2 + z2 + inputs["x"] - 0.2 * inputs["y2"]

    def differentiate(self, inputs: Any, partials: Any) -> None:
        partials["y1", "z"] = [2 * inputs["z"][0], 1.0]


class Second(Discipline):
    """y2 = sqrt(|y1|) + z1 + z2. The absolute value lets a solver pass through y1 < 0."""

    def setup(self) -> None:
        self.add_input("z", np.ones(2))
        self.add_input("y1")
        self.add_output("y2")
        self.declare_partials("y2", "z", val=np.ones((1, 2)))
        self.declare_partials("y2", "y1")

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        outputs["y2"] = np.sqrt(np.abs(inputs["y1"])) + inputs["z"].sum()

    def differentiate(self, inputs: Any, partials: Any) -> None:
        y1 = inputs["y1"]
        partials["y2", "y1"] = np.copysign(0.5, y1) / np.sqrt(np.maximum(np.abs(y1), 1e-12))


class Sellar(om.Group):
    """The two disciplines under one solver, with the objective and the constraints."""

    def setup(self) -> None:
        cycle = self.add_subsystem("cycle", om.Group(), promotes=["*"])
        cycle.add_subsystem("first", First(), promotes=["*"])
        cycle.add_subsystem("second", Second(), promotes=["*"])
        cycle.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=100, iprint=-1)
        cycle.linear_solver = om.DirectSolver()

        objective = om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=np.ones(2), do_coloring=False)
        self.add_subsystem("objective", objective, promotes=["*"])
        self.add_subsystem("floor", om.ExecComp("g1 = 3.16 - y1"), promotes=["*"])
        self.add_subsystem("ceiling", om.ExecComp("g2 = y2 - 24"), promotes=["*"])

        self.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
        self.add_design_var("x", lower=0.0, upper=10.0)
        self.add_objective("f")
        self.add_constraint("g1", upper=0.0)
        self.add_constraint("g2", upper=0.0)


def build(seed: int | None = None) -> om.Problem:
    """Return the problem, set up.

    Parameters
    ----------
    seed : int, optional
        Draws z1 from 1 to 8, and z2 and x from 0 to 8. Without it, z = (5, 2) and x = 1.

    Returns
    -------
    Problem
        The objective is ``f``.
    """
    z1, z2, x = 5.0, 2.0, 1.0
    if seed is not None:
        z1, z2, x = np.random.default_rng(seed).uniform([1.0, 0.0, 0.0], 8.0)
    return set_up(Sellar(), {"z": [z1, z2], "x": x})
