"""Models made of plain functions, as a team's own code would be wrapped."""

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver


class Code(om.ExplicitComponent):
    """Scalar outputs of a function of scalar inputs, differenced, and kept to some `digits`."""

    def __init__(self, function, inputs, outputs, digits=17, **differences):
        super().__init__()
        self.function, self.digits, self.differences = function, digits, differences
        self.names, self.calls = (inputs.split(), outputs.split()), []

    def setup(self):
        for name in self.names[0]:
            self.add_input(name)
        for name in self.names[1]:
            self.add_output(name)
        self.declare_partials("*", "*", method="fd", **self.differences)

    def compute(self, inputs, outputs):
        self.calls.append([inputs[name].item() for name in self.names[0]])
        results = np.atleast_1d(self.function(*self.calls[-1]))
        for name, value in zip(self.names[1], results, strict=True):
            outputs[name] = float(f"{value:.{self.digits}g}")


def posed(systems, design, upper, start=None, **options):
    """Return a Problem that minimizes f. Systems may be ExecComp lines, and promote everything."""
    prob = om.Problem(driver=ALCDriver(**{"disp": False} | options), reports=False)
    for name, system in systems.items():
        if isinstance(system, str | list):
            system = om.ExecComp(system, do_coloring=False)
        prob.model.add_subsystem(name, system, promotes=["*"])
    for name, (least, most) in design.items():
        prob.model.add_design_var(name, lower=least, upper=most)
    for name, limit in upper.items():
        prob.model.add_constraint(name, upper=limit)
    prob.model.add_objective("f")
    prob.setup()
    for name, value in (start or {}).items():
        prob[name] = value
    return prob
