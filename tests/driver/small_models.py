"""Two-part models whose optima are known in closed form, and ways to make them misbehave."""

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver

BUMP = "mass1 + mass2 + 20 * maximum(0.09 - (mass1 - 2)**2 - (mass2 - 4)**2, 0)**2"
"""A mass that is affine everywhere but close to the optimum of the affine problem."""


class Part(om.ExplicitComponent):
    """cost = a / x + (y - centre)^2 and mass = x. `fault` sees every evaluation."""

    def __init__(self, a, centre, fault=None):
        super().__init__()
        self.a, self.centre, self.fault = a, centre, fault
        self.points = []

    def setup(self):
        self.add_input("x", 1.0, units="kg")
        self.add_input("y", 1.0)
        self.add_output("cost", units="J")
        self.add_output("mass", units="kg")
        self.declare_partials("cost", ["x", "y"])
        self.declare_partials("mass", "x", val=1.0)

    def compute(self, inputs, outputs):
        x, y = inputs["x"].item(), inputs["y"].item()
        self.points.append((x, y))
        outputs["cost"] = self.a / x + (y - self.centre) ** 2
        outputs["mass"] = x
        if self.fault:
            self.fault(self, outputs)

    def compute_partials(self, inputs, partials):
        partials["cost", "x"] = -self.a / inputs["x"] ** 2
        partials["cost", "y"] = 2 * (inputs["y"] - self.centre)


def pair(
    fault=None,
    mass="mass1 + mass2",
    cost="cost1 + cost2",
    objective=None,
    limit=None,
    x=None,
    change=None,
    **options,
):
    """Minimize 1/x1 + 4/x2 + (y - 1)^2 + (y - 3)^2 with x1 + x2 <= 6 kg.

    The optimum is 3.5 J at x = (2, 4) kg and y = 2, and the price is -0.25 J/kg.
    """
    prob = om.Problem(**{"reports": False} | options)
    model = prob.model
    for j, part in enumerate([Part(1.0, 1.0), Part(4.0, 3.0, fault)], 1):
        names = [("cost", f"cost{j}"), ("mass", f"mass{j}"), "y"]
        model.add_subsystem(f"part{j}", part, promotes=names)
        model.add_design_var(f"part{j}.x", **(x or {"lower": 0.1, "upper": 10.0}))
    model.add_subsystem("costs", om.ExecComp(f"cost = {cost}", units="J"), promotes=["*"])
    model.add_subsystem("masses", om.ExecComp(f"mass = {mass}", units="kg"), promotes=["*"])
    model.add_design_var("y", lower=-10.0, upper=10.0)
    model.add_objective("cost", **(objective or {}))
    model.add_constraint("mass", **(limit or {"upper": 6.0}))
    if change:
        change(model)
    return prob.setup()


def solve(prob, recorder=None, **options):
    """Run a quiet ALCDriver, and return its result."""
    prob.driver = ALCDriver(**{"disp": False} | options)
    if recorder:
        prob.driver.add_recorder(om.SqliteRecorder(recorder))
    return prob.run_driver()


def design_of(prob):
    """Return the design in the units in which it was stated, as older drivers' values are not."""
    values = prob.driver.get_design_var_values(driver_scaling=False)
    for name, meta in prob.model.get_design_vars().items():
        if meta["units"] and meta["indices"] is None:
            values[name] = np.ravel(prob.get_val(meta["source"], units=meta["units"]))
    return np.concatenate(list(values.values()))


def count_whole_runs(prob):
    """Return a list that grows whenever the model's root is solved."""
    runs, solver = [], prob.model.nonlinear_solver
    solve_once = solver.solve
    solver.solve = lambda: runs.append(solve_once())
    return runs
