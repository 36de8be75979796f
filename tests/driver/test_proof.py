"""The whole model's check of a design, and the reading of the problem that it rests on."""

from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import count_whole_runs, pair, solve
from models.checks import assemble
from models.sketch import sketch

from openmdao_alc import ALCDriver
from openmdao_alc.drivers.verification import WholeModel

PAIR = {
    "a": "fa = (x - 3)**2 + (z - 1)**2",
    "b": "fb = (y - 2)**2 + (z - 3)**2",
    "total": ["f = fa + fb", "g = x + y"],
}
"""With x + y <= 3, the optimum is f = 4."""
BUDGET = {"g": {"upper": 3.0}}
LOCAL = {"h": {"upper": 2.25}}
WEIGHTS = np.arange(1.0, 7).reshape(3, 2)


def proof_and_round(prob):
    """Solve, and return the whole model with the round that it confirmed."""
    seen, complaint = [], WholeModel.complaint
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(WholeModel, "complaint", lambda *both: seen.append(both) or complaint(*both))
        assert solve(prob).success
    return seen[-1]


def test_inflated_scales_excuse_no_violation():
    whole, round_ = proof_and_round(
        sketch(PAIR | {"a": [PAIR["a"], "h = x**2"]}, "xyz", "f", LOCAL)
    )
    first, second = round_.solutions
    point = first.point * (1 + 1e-3 * np.isclose(first.point, 1.5, rtol=1e-4))
    first = replace(first, point=point, constraint_sizes=np.array([1e6]))
    assert "h = 2.254" in whole.complaint(replace(round_, solutions=[first, second]))


def test_inflated_scales_excuse_no_disagreement():
    whole, round_ = proof_and_round(pair())
    assert whole.complaint(round_) is None
    wrong = replace(round_, objective=round_.objective - 0.01, objective_size=1e6)
    assert "where the subproblems found 3.49" in whole.complaint(wrong)


def test_a_constraint_that_is_nan_never_passes():
    prob = pair()
    whole, round_ = proof_and_round(prob)
    prob.model.part2.fault = lambda part, outputs: outputs.__setitem__("mass", np.nan)
    assert "mass = nan is outside" in whole.complaint(round_)


def test_a_success_takes_two_runs_of_the_whole_model():
    prob = pair()
    runs = count_whole_runs(prob)
    assert solve(prob).success
    assert len(runs) == 2


@pytest.mark.parametrize("limit", [{"lower": 0.0}, {"equals": 0.0}])
def test_a_constant_that_meets_its_bound_to_round_off(limit):
    fit = om.ExecComp("room = hole - (pin + coat)", hole=0.3, pin=0.1, coat=0.2)
    result = solve(sketch(PAIR | {"fit": fit}, "xyz", "f", BUDGET | {"room": limit}))
    assert result.success and result.objective == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize(("flange", "succeeds"), [(3 * 0.1, True), (0.3001, False)])
def test_an_entry_that_no_variable_moves(flange, succeeds):
    r = np.array([flange, 0.2, 0.2])
    tank = om.ExecComp(["fa = sum((r - 0.5)**2) + (z - 1)**2", "room = 1 - r / 0.3"], r=r, room=r)
    design = {"r": {"indices": [1, 2], "lower": 0.0, "upper": 1.0}, "y": {}, "z": {}}
    systems = PAIR | {"a": tank, "total": "f = fa + fb"}
    prob = sketch(systems, design, "f", {"room": {"lower": 0.0}})
    block = assemble(prob).decomposition.blocks[0]
    assert (block.excess(block.functions.values(block.start))[0] == 0) == succeeds
    result = solve(prob, maxiter=30)
    assert result.success == succeeds
    assert not succeeds or result.objective == pytest.approx(2.12, rel=1e-6)


def test_a_small_violation_that_a_variable_moves_is_not_forgiven():
    prob = sketch(PAIR | {"a": [PAIR["a"], "h = 1e-9 * x**2"]}, "xyz", "f", {"h": {"upper": 1e-10}})
    assert assemble(prob).decomposition.blocks[0].constraint_upper.tolist() == [1e-10]


@pytest.mark.parametrize(
    ("selection", "weight"),
    [
        ({"indices": [1]}, 4),
        ({"indices": [-1]}, 6),
        ({"indices": [1], "flat_indices": True}, 2),
        ({"indices": om.slicer[:, 0]}, 5),
        ({"indices": om.slicer[:2]}, 4),
        ({"indices": om.slicer[..., -1]}, 6),
        ({"indices": ([0, 1], [1, -2])}, 3),
    ],
    ids=str,
)
def test_indices_select_entries_of_a_matrix_as_numpy_does(selection, weight):
    stack = om.ExecComp("h = k * (x + y)", h=WEIGHTS, k=WEIGHTS)
    prob = sketch(PAIR | {"stack": stack}, "xyz", "f", {"h": selection | {"upper": 3.0 * weight}})
    assert solve(prob).success
    assert prob["f"] == pytest.approx(4, rel=1e-6)


def test_a_design_variable_on_a_row_of_a_matrix():
    bowl = om.ExecComp("f = sum((p - k)**2)", p=np.zeros((3, 2)), k=WEIGHTS)
    prob = sketch({"bowl": bowl}, {"p": {"indices": [1], "upper": 3.5}})
    assert solve(prob).success
    np.testing.assert_allclose(prob["p"], [[0, 0], [3, 3.5], [0, 0]], atol=1e-5)


@pytest.mark.parametrize("flat", [True, False])
def test_an_objective_in_a_matrix_is_one_entry_or_is_refused(flat):
    prob = sketch({"c": om.ExecComp("f = (x - k)**2", f=WEIGHTS, k=WEIGHTS)}, "x", objective=None)
    prob.model.add_objective("f", index=1, flat_indices=flat)
    prob.setup()
    if flat:
        assert solve(prob).success and prob["x"] == pytest.approx(2, rel=1e-5)
    else:
        with pytest.raises(ValueError, match=r"'f' selects several entries.*flat_indices=True"):
            solve(prob)


@pytest.mark.parametrize(
    "limit",
    [
        {"upper": np.nan},
        {"lower": np.nan, "upper": 3.0},
        {"upper": -np.inf},
        {"lower": np.inf, "ref": 7.0},
        {"equals": np.inf},
        {"upper": 3.0, "ref": np.nan},
    ],
    ids=str,
)
def test_a_limit_that_nothing_can_meet_is_named(limit):
    with pytest.raises(ValueError, match=r"for 'g', .*(cannot be met|not a finite number)"):
        solve(sketch(PAIR, "xyz", "f", {"g": limit}))
    if "equals" not in limit:
        with pytest.raises(ValueError, match=r"for 'x', "):
            solve(sketch(PAIR, {"x": limit, "y": {}}), invalid_desvar_behavior="ignore")


@pytest.mark.parametrize("scaling", [{}, {"ref": 3e3, "ref0": 1e3}, {"scaler": -0.1, "adder": 5.0}])
def test_bounds_are_read_in_the_users_units_whatever_the_scaling(scaling):
    prob = pair(
        x={"lower": 100.0, "upper": 3500.0, "units": "g", **scaling},
        limit={"upper": 6000.0, "units": "g", **scaling},
        objective={"units": "kJ", "ref": 1e-3},
    )
    result = solve(prob, invalid_desvar_behavior="ignore")
    assert result.success and result.objective == pytest.approx((0.4 + 4 / 3.5 + 2) / 1e3, rel=1e-6)
    assert prob["part2.x"] == pytest.approx(3.5, rel=1e-6)


class Root(om.ImplicitComponent):
    """s^2 = u, from s = 1."""

    def setup(self):
        self.add_input("u")
        self.add_output("s", 1.0)
        self.declare_partials("s", "*", method="cs")
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=40, iprint=-1)
        self.linear_solver = om.DirectSolver()

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["s"] = outputs["s"] ** 2 - inputs["u"]


def two_roots():
    systems = {"a": ["u = 1 + x**2", "fa = (x - 1)**2"], "b.root": Root()}
    systems |= {"b.cost": "fb = s + (z - 1)**2", "total": "f = fa + fb"}
    return sketch(systems, "xz")


def test_a_subproblem_on_another_root_does_not_confirm_itself():
    class Wanders(ALCDriver):
        strays = 1

        def _coordinate(self, site, decomposition, *others):
            if self.strays:
                self.strays -= 1
                program = decomposition.blocks[-1].functions
                for run in program.export_states()[0]:
                    run.values[np.isclose(run.values, prob["s"])] *= -1
            return super()._coordinate(site, decomposition, *others)

    right, prob = solve(two_roots()).objective, two_roots()
    prob.driver = Wanders(disp=False)
    result = prob.run_driver()
    assert result.success and result.objective == pytest.approx(right, rel=1e-6)
    assert prob["s"] > 0

    prob = two_roots()
    prob.driver = Wanders(disp=False)
    prob.driver.strays = 9
    result = prob.run_driver()
    assert result.exit_status == "VERIFICATION_FAILED"
    assert "several roots" in result.message


def test_a_solver_that_fails_from_its_own_start_gets_the_subproblems_states():
    class ShortSighted(Root):
        def apply_nonlinear(self, inputs, outputs, residuals):
            if prob.model.b in running and abs(outputs["s"] ** 2 - inputs["u"]).real > 0.1:
                raise om.AnalysisError("too far")
            super().apply_nonlinear(inputs, outputs, residuals)

    systems = {"a": ["u = 1 + x**2", "fa = (x - 1)**2"], "b.root": ShortSighted()}
    systems |= {"b.cost": "fb = s + (z - 1)**2", "total": "f = fa + fb"}
    prob, running = sketch(systems, "xz", start={"x": 3.0, "s": 10**0.5}), []
    solver = prob.model.nonlinear_solver
    solve_once = solver.solve

    def solve_whole():
        running.append(prob.model.b)
        try:
            solve_once()
        finally:
            running.clear()

    solver.solve = solve_whole
    result = solve(prob)
    assert result.success
    assert result.objective == pytest.approx(solve(two_roots()).objective, rel=1e-6)
