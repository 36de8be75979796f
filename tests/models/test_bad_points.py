"""Errors that only say that a trial point was bad, and balances, whose loops cannot be cut."""

import numpy as np
import openmdao.api as om
import pytest
from models.checks import assemble, assert_matches_model, optimize, solve_all_in_one
from models.sketch import pair, sketch
from openmdao.components.interp_util.interp import InterpND
from scipy import linalg

from openmdao_alc.coordination.data.structure import EvaluationError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*one subproblem")


def newton():
    return om.NewtonSolver(solve_subsystems=False, iprint=-1, atol=1e-13, rtol=1e-13, maxiter=30)


class Function(om.ExplicitComponent):
    def __init__(self, source, result, function):
        super().__init__()
        self.add_input(source)
        self.add_output(result)
        self.source, self.result, self.function = source, result, function

    def setup_partials(self):
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        outputs[self.result] = self.function(inputs[self.source])


def beyond_a_table():
    table = InterpND("slinear", np.arange(3.0), np.arange(3.0) ** 2)
    return {"table": Function("a", "f", table.interpolate)}


def nan_handed_on():
    return {
        "root": Function("a", "r", np.sqrt),
        "solve": Function("r", "f", lambda r: linalg.solve([[2.0]], r)),
    }


def singular_in_a_solver():
    group = om.Group()
    group.add_subsystem("load", om.ExecComp("y = (a + 1) * f"), promotes=["*"])
    group.add_subsystem("balance", om.BalanceComp("f", lhs_name="y", rhs_val=1.0), promotes=["*"])
    group.nonlinear_solver, group.linear_solver = newton(), om.DirectSolver()
    return {"group": group}


@pytest.mark.parametrize("systems", [beyond_a_table, nan_handed_on, singular_in_a_solver])
def test_a_bad_point_is_a_failed_evaluation_and_the_next_one_works(systems):
    (block,) = assemble(sketch(systems(), "a")).decomposition.blocks
    good = block.functions.values(np.array([1.5]))
    with pytest.raises(EvaluationError):
        block.functions.values(np.array([-1.0]))
    assert block.functions.values(np.array([1.5])) == pytest.approx(good)


def test_the_same_error_at_a_good_point_reaches_the_user():
    solve = Function("a", "f", lambda a: linalg.solve([[2.0]], np.sqrt(a)))
    (block,) = assemble(sketch({"solve": solve}, "a")).decomposition.blocks
    with pytest.raises(ValueError, match="NaN"):
        block.functions.values(np.array([-1.0]))


def test_the_copies_that_a_table_reads_keep_within_it():
    def build(extrapolate=False):
        table = om.MetaModelStructuredComp(method="lagrange2", extrapolate=extrapolate)
        grid = np.linspace(0, 400, 9)
        table.add_input("ma", 100.0, grid, units="cm")
        table.add_input("mb", 100.0, grid, units="cm")
        table.add_output("q", 1.0, ((grid[:, None] - 390) ** 2 + (grid - 10) ** 2) / 1e4)
        metres = {"units": "m"}
        parts = {
            "A": om.ExecComp(["fa = (a - 3)**2", "ma = a + 0.1 * a**2"], ma=metres),
            "B": om.ExecComp(["fb = 2 * (b - 2)**2", "mb = b + 0.2 * b**2"], mb=metres),
        }
        return pair(parts | {"table": table, "sum": "f = 30 * q + fa + fb"})

    block = assemble(build()).decomposition.blocks[-1]
    at = block.variable_names.index("ma")
    assert (block.lower[at], block.upper[at]) == pytest.approx((0, 4), abs=1e-8)
    optimum = solve_all_in_one(build(extrapolate=True))  # or else it stops at its first step
    assert optimize(build()) == pytest.approx(optimum, rel=1e-5)


class Node(om.ImplicitComponent):
    """Like a balance, but it declares a partial by its state all the same."""

    def setup(self):
        self.add_input("lift")
        self.add_output("w", 3.0)
        self.declare_partials("*", "*", method="cs")

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["w"] = inputs["lift"] - 8


def balanced(balance):
    systems = {
        "trim": balance,
        "wing": ["la = w * ma + w**3 / 9", "fw = w"],
        "both": "lift = la + mb",
        "sum": "f = fa + fb + fw",
    }
    return pair(systems, nonlinear_solver=newton(), linear_solver=om.DirectSolver())


@pytest.mark.parametrize(
    "balance", [Node, lambda: om.BalanceComp("w", val=3.0, lhs_name="lift", rhs_val=8.0)]
)
def test_a_balance_stays_with_its_loop_and_the_rest_is_split(balance):
    prob = balanced(balance())
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) > 1
    assert any({"trim", "wing", "both"} <= {*block.systems} for block in assembly.layout.blocks)
    assert_matches_model(prob, assembly)
    optimum = solve_all_in_one(balanced(balance()))
    assert optimize(balanced(balance())) == pytest.approx(optimum, rel=1e-5)


def test_the_user_cannot_part_a_balance_from_its_loop():
    partition = {"one": ["A", "wing"], "two": ["B", "both", "trim"]}
    with pytest.raises(ValueError, match=r"separates 'wing' from 'trim'.*only through their loop"):
        assemble(balanced(Node()), partition=partition)
