"""Small models whose optimum is known."""

import openmdao.api as om


class Term(om.ExplicitComponent):
    """f = (x - centre)^2 + (y - centre)^2. `before` is called ahead of each evaluation."""

    def initialize(self):
        self.options.declare("centre", default=0.0)
        self.options.declare("before", default=None, recordable=False)

    def setup(self):
        self.add_input("x", 4.0, units="m")
        self.add_input("y", 4.0)
        self.add_output("f")
        self.declare_partials("f", "*", method="fd", form="central")
        self.calls = 0

    def compute(self, inputs, outputs):
        self.calls += 1
        if self.options["before"]:
            self.options["before"](self)
        centre = self.options["centre"]
        outputs["f"] = (inputs["x"] - centre) ** 2 + (inputs["y"] - centre) ** 2


def pair(before=None, sign=1):
    """The least of sign * f is 3, at y = 2, a.x = 1 m and b.x = 2 m, where b.x is limited."""
    prob = om.Problem()
    model = prob.model
    model.add_subsystem("a", Term(centre=1.0, before=before), promotes_inputs=["y"])
    model.add_subsystem("b", Term(centre=3.0), promotes_inputs=["y"])
    model.add_subsystem("total", om.ExecComp(f"f = {sign} * (a + b)"))
    model.connect("a.f", "total.a")
    model.connect("b.f", "total.b")
    model.add_design_var("y", lower=0.0, upper=10.0)
    model.add_design_var("a.x", units="cm", ref=100.0)
    model.add_design_var("b.x", lower=0.0, upper=5.0)
    model.add_constraint("b.x", upper=200.0, units="cm", ref=100.0, alias="limit")
    model.add_objective("total.f", scaler=sign)
    prob.setup()
    return prob


class Liar(om.ScipyOptimizeDriver):
    """Claims success where it starts."""

    def run(self):
        self.result.exit_status = "SUCCESS"
        return False
