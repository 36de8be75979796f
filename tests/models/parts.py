"""Components that give y, the root of y^3 + y = x^2 + z, each in another way."""

import sys

import numpy as np
import openmdao.api as om
from scipy import sparse


def root(load):
    """Return the real root of y^3 + y = load, by Cardano's formula."""
    spread = np.sqrt(load**2 / 4 + 1 / 27)
    return (spread + load / 2) ** (1 / 3) - (spread - load / 2) ** (1 / 3)


def slope(y):
    return 1 / (3 * y**2 + 1)


class Bare(om.ExplicitComponent):
    """Has no partials."""

    def initialize(self):
        self.options.declare("factor", 1.0)
        self.options.declare("method", None)
        self.runs = 0

    def setup(self):
        self.add_input("x")
        self.add_input("z")
        self.add_output("y")
        if self.options["method"]:
            self.declare_partials("*", "*", method=self.options["method"])

    def compute(self, inputs, outputs):
        self.runs += 1
        outputs["y"] = self.options["factor"] * root(inputs["x"] ** 2 + inputs["z"])


class Cached(Bare):
    """Its partials rest on what its last run left behind."""

    def setup_partials(self):
        self.declare_partials("y", "x", val=sparse.csc_matrix([[1.0]]))
        self.declare_partials("y", "z", rows=[0], cols=[0])

    def compute(self, inputs, outputs):
        super().compute(inputs, outputs)
        self.slope = slope(outputs["y"].item())

    def compute_partials(self, inputs, partials):
        partials["y", "x"] = sparse.csc_matrix([2 * inputs["x"] * self.slope])
        partials["y", "z"] = self.slope


class MatrixFree(Bare):
    def initialize(self):
        super().initialize()
        self.options.declare("modes", ("fwd", "rev"))

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        assert mode in self.options["modes"]
        dy = slope(root(inputs["x"] ** 2 + inputs["z"]))
        for name, factor in (("x", 2 * inputs["x"] * dy), ("z", dy)):
            if name in d_inputs and mode == "fwd":
                d_outputs["y"] += factor * d_inputs[name]
            elif name in d_inputs:
                d_inputs[name] += factor * d_outputs["y"]


class Residual(om.ImplicitComponent):
    """Needs a solver, and has no partials."""

    def setup(self):
        self.add_input("x")
        self.add_input("z")
        self.add_output("y", ref=3.0, ref0=1.0, res_ref=7.0)

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = outputs["y"] ** 3 + outputs["y"] - inputs["x"] ** 2 - inputs["z"]


class State(Residual):
    def setup_partials(self):
        self.declare_partials("y", "*")

    def linearize(self, inputs, outputs, partials):
        partials["y", "y"] = 1 / slope(outputs["y"])
        partials["y", "x"] = -2 * inputs["x"]
        partials["y", "z"] = -1.0


class Solving:
    def solve_nonlinear(self, inputs, outputs):
        outputs["y"] = root(inputs["x"] ** 2 + inputs["z"])


class DifferencedState(Solving, Residual):
    def setup_partials(self):
        self.declare_partials("y", "*", method="fd")


class HalfSolvedState(State):
    def solve_nonlinear(self, inputs, outputs):
        outputs["y"] = 0.5 * (inputs["x"] ** 2 + inputs["z"]) ** 0.5


class MatrixFreeState(Residual):
    def apply_linear(self, inputs, outputs, d_inputs, d_outputs, d_residuals, mode):
        slopes = ("y", d_outputs, 1 / slope(outputs["y"])), ("x", d_inputs, -2 * inputs["x"])
        for name, vector, factor in (*slopes, ("z", d_inputs, -1.0)):
            if name in vector and mode == "fwd":
                d_residuals["y"] += factor * vector[name]
            elif name in vector:
                vector[name] += factor * d_residuals["y"]


class SelfSolvingState(Solving, MatrixFreeState):
    def linearize(self, inputs, outputs, partials):
        self.inverse = slope(outputs["y"])

    def solve_linear(self, d_outputs, d_residuals, mode):
        if mode == "fwd":
            d_outputs["y"] = self.inverse * d_residuals["y"]
        else:
            d_residuals["y"] = self.inverse * d_outputs["y"]


class External(om.ExternalCodeComp):
    def setup(self):
        self.add_input("x")
        self.add_input("z")
        self.add_output("y")
        self.declare_partials("*", "*", method="fd")
        self.options["poll_delay"] = 0.001

    def compute(self, inputs, outputs):
        x, z = inputs["x"].item(), inputs["z"].item()
        code = f"open('y.txt', 'w').write(repr(0.4 * {x}**2 + 0.5 * {z}))"
        self.options["command"] = [sys.executable, "-S", "-I", "-c", code]
        super().compute(inputs, outputs)
        outputs["y"] = np.loadtxt("y.txt")


class Switched(Bare):
    def setup(self):
        super().setup()
        self.add_discrete_input("halved", False)
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        super().compute(inputs, outputs)
        outputs["y"] *= 0.5 if discrete_inputs["halved"] else 1.0


class Configured(om.Group):
    def setup(self):
        self.add_subsystem("inner", Bare(), promotes=["*"])

    def configure(self):
        self.inner.options["factor"] = 1.3
        self.inner.declare_partials("*", "*", method="cs")
