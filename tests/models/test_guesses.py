"""A group's guess chooses the root, whether or not the group is split."""

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, optimize


class Root(om.ImplicitComponent):
    """The state is x + 1 or x - 1, whichever is nearer to the guess."""

    def setup(self):
        self.add_input("x", 0.0, units="m")
        self.add_output("s", 0.0)
        self.declare_partials("s", "*", method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["s"] = (outputs["s"] - inputs["x"]) ** 2 - 1


class Guessing(om.Group):
    def guess_nonlinear(self, inputs, outputs, residuals):
        outputs["a.s"] = inputs["a.x"] + 1.5
        outputs["b.s"] = inputs["b.x"] - 1.5


def newton():
    return om.NewtonSolver(solve_subsystems=False, iprint=-1, atol=1e-13, rtol=1e-13, maxiter=30)


def build(solver):
    model = Guessing() if solver == "root" else om.Group()
    group = model if solver == "root" else model.add_subsystem("g", Guessing(), promotes=["*"])
    given = model.add_subsystem("given", om.IndepVarComp())
    for name in "ab":
        part = group.add_subsystem(name, Root())
        if solver == "own":
            part.nonlinear_solver, part.linear_solver = newton(), om.DirectSolver()
        given.add_output(name, 10.0, units="cm")
        model.connect(f"given.{name}", f"{name}.x")
        model.connect(f"{name}.s", f"f{name}.s")
        model.add_design_var(f"given.{name}", lower=-900, upper=900, ref=100)
    for name in "ab":
        model.add_subsystem(f"f{name}", om.ExecComp("f = (s - 4)**2 + x**2", x={"units": "m"}))
        model.connect(f"given.{name}", f"f{name}.x")
        model.connect(f"f{name}.f", f"sum.{name}")
    model.add_subsystem("sum", om.ExecComp("f = a + b"))
    model.add_objective("sum.f")
    model.options["auto_order"] = True
    host = model if solver == "above" else group
    host.nonlinear_solver = om.NonlinearBlockGS(iprint=-1) if solver == "own" else newton()
    host.linear_solver = om.DirectSolver()
    return om.Problem(model, reports=False).setup()


PARTS = {"A": ["g.a", "fa"], "B": ["g.b", "fb"]}


@pytest.mark.parametrize("solver", ["root", "group", "above", "own"])
def test_the_guess_of_a_split_group_chooses_the_root(solver):
    options = {} if solver == "root" else {"partition": PARTS}
    prob = build(solver)
    first, second = assemble(prob, **options).decomposition.blocks
    for x in (5.0, -5.0, 5.0):  # from the last state, Newton would find the other root
        point, other = np.array([100 * x]), prob["b.s"].copy()
        assert first.functions.values(point)[0] == pytest.approx((x + 1 - 4) ** 2 + x**2)
        assert prob["b.s"] == other
        assert second.functions.values(point)[0] == pytest.approx((x - 1 - 4) ** 2 + x**2)
    assert optimize(build(solver), **options) == pytest.approx(3**2 / 2 + 5**2 / 2)
