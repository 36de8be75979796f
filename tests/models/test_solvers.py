"""Solvers as they come in real models: noisy, bounded, bracketing, and started from NaN."""

import numpy as np
import openmdao.api as om
import pytest
from models import parts, zoo
from models.checks import assemble, optimize
from models.sketch import sketch

from openmdao_alc.coordination.data.structure import EvaluationError

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:.*one subproblem")
needs_brent = pytest.mark.skipif(not hasattr(om, "BrentSolver"), reason="a later OpenMDAO's")


def coupling(prob, x=2.0, z=1.0):
    """Return the y that the zoo's first block computes."""
    return assemble(prob).decomposition.blocks[0].functions.values(np.array([x, z]))[-1]


def sweeps(**options):
    return om.NonlinearBlockGS(**{"iprint": -1, "maxiter": 100} | options)


class NoisyState(parts.State):
    noise = 0.0

    def apply_nonlinear(self, inputs, outputs, residuals):
        super().apply_nonlinear(inputs, outputs, residuals)
        residuals["y"] += self.noise * np.sin(1e13 * outputs["y"])


def posed_with(solver, where, *systems):
    if where == "root":
        return zoo.pose(zoo.group(*systems), zoo.root_solvers(solver))
    return zoo.pose(zoo.group(*systems, nonlinear_solver=solver, linear_solver=om.DirectSolver()))


@pytest.mark.parametrize("noise", [1e-8, 1e-6])
@pytest.mark.parametrize("where", ["group", "root"])
@pytest.mark.parametrize("method", ["sweeps", "newton"])
def test_a_solver_that_noise_keeps_above_its_tolerance_has_converged(method, where, noise):
    for x in (1.3, 2.0, 2.6):
        if method == "newton":
            state = NoisyState()
            state.noise = noise
            prob = posed_with(zoo.newton(), where, state)
        else:
            back = om.ExecComp(f"v = y + {noise} * sin(1e13 * y)")
            prob = posed_with(sweeps(), where, zoo.fixed_point()[0], back)
        assert coupling(prob, x) == pytest.approx(parts.root(x**2 + 1), abs=10 * noise)


@pytest.mark.parametrize("law", ["y = v + 1e-6 * (x + z)", "y = x + z - v"])
def test_a_drift_or_a_wide_cycle_is_not_noise(law):
    prob = posed_with(sweeps(), "group", om.ExecComp(law), om.ExecComp("v = 1 * y"))
    with pytest.raises(EvaluationError, match="did not converge"):
        coupling(prob)


def brent(state, upper=10.0):
    """The bracket is in the scaled state, (y - 1) / 2."""
    solver = om.BrentSolver(state_target="y", lower_bound=-0.4, upper_bound=upper, iprint=-1)
    return zoo.pose(zoo.group(state, nonlinear_solver=solver, linear_solver=om.DirectSolver()))


class Steep(parts.State):
    """Has a pole in place of its root for x > 2.5."""

    def apply_nonlinear(self, inputs, outputs, residuals):
        super().apply_nonlinear(inputs, outputs, residuals)
        residuals["y"] = (1e9 * residuals["y"]) ** (1 if inputs["x"] < 2.5 else -1) + 1e-30


@needs_brent
def test_brents_method_finds_a_root_to_round_off_and_refuses_a_pole_or_an_empty_bracket():
    assert coupling(brent(Steep())) == pytest.approx(parts.root(5.0), rel=1e-14)
    with pytest.raises(EvaluationError, match="did not converge"):
        coupling(brent(Steep()), x=2.7)
    functions = assemble(brent(Steep(), upper=0.1)).decomposition.blocks[0].functions
    functions.values(np.ones(2))
    with pytest.raises(EvaluationError, match="different signs"):
        functions.values(np.array([2.0, 1.0]))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("where", ["group", "root"])
def test_a_constraint_may_repeat_a_states_bound(where, sign):
    limit = {"upper" if sign > 0 else "lower": 2.0 * sign}
    trim = om.BalanceComp("t", val=1.0 * sign, lhs_name="gives", rhs_name="need", **limit)
    solvers = {
        "nonlinear_solver": zoo.newton(solve_subsystems=True, maxiter=10),
        "linear_solver": om.DirectSolver(),
    }
    engine = zoo.group(om.ExecComp("gives = t**3"), trim, **solvers if where == "group" else {})
    systems = {"needs": f"need = {sign} * (a**2 + b**2)", "engine": engine}
    systems |= {"cost": "f = (a - 3)**2 + (b - 3)**2"}
    above = solvers if where == "root" else {}
    prob = sketch(systems, "ab", "f", {"t": limit}, {"a": 1.9, "b": 0.3}, **above)
    assert optimize(prob) == pytest.approx(2.0, rel=1e-5)
    assert prob["t"] == pytest.approx(2.0 * sign, rel=1e-5)


@pytest.mark.parametrize("split", [True, False])
def test_outputs_may_be_nan_until_they_are_computed(split):
    core = om.ExecComp(["t = q + skin / 2", "fa = (q - 3)**2"], t=np.nan, fa=np.nan)
    wall = om.ExecComp(["skin = t / 2 + w", "fb = (w - 3)**2"], fb=np.nan)
    systems = {"loop": zoo.group(core, wall, nonlinear_solver=sweeps()), "sum": "f = fa + fb"}
    prob = sketch(systems, "qw", constraints={"t": {"upper": 4.0}})
    options = {} if split else {"partition": {"all": ["loop"]}}
    assert optimize(prob, **options) == pytest.approx(1.8, rel=1e-5)


@pytest.mark.parametrize("solver", [sweeps, lambda: zoo.newton(solve_subsystems=True)])
def test_what_lies_ahead_of_a_loop_is_computed_once_a_solve(solver):
    ahead, slow = parts.Cached(), om.ExecComp("v = y + 0.3 * sin(s)")
    prob = posed_with(solver(), "group", ahead, slow, om.ExecComp("s = 1 * v"))
    prob.model.add_constraint("first.v", upper=9.0)
    prob.setup()
    block = assemble(prob, partition={"one": ["first"], "two": ["second"]}).decomposition.blocks[0]
    runs, v = ahead.runs, block.functions.values(np.array([2.0, 1.0]))[1]
    assert v == pytest.approx(parts.root(5.0) + 0.3 * np.sin(v), rel=1e-11)
    assert ahead.runs == runs + 1
    assert "_compute_wrapper" not in vars(ahead)
