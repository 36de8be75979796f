"""The sub-Problems and the master are real Problems, and take any driver."""

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair, solve
from models import outside

from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation, sellar, three_beams

MODELS = {
    "three beams": three_beams.build,
    "sellar": sellar.build,
    "allocation": lambda: allocation.build(3),
    "offset units": lambda: outside.build("sellar_units"),
    "hohmann": lambda: outside.build("hohmann"),
    "nonlinear master": lambda: pair(mass="mass1 * mass2", cost="cost1 * cost2"),
}


def scipy_driver(optimizer="SLSQP", **options):
    return om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options)


def assert_totals_match_differences(problem):
    problem.run_model()
    checks = problem.check_totals(out_stream=None, form="central", step=1e-5, step_calc="rel_avg")
    assert checks
    for pair_, check in checks.items():
        exact = check["J_fwd"] if check.get("J_fwd") is not None else check["J_rev"]
        floor = 1e-6 * max(np.abs(exact).max(), 1e-3)
        np.testing.assert_allclose(exact, check["J_fd"], 1e-4, floor, err_msg=str(pair_))


@pytest.mark.parametrize("name", MODELS)
def test_check_totals_passes_and_leaves_the_users_model_alone(name):
    prob = MODELS[name]()
    solve(prob, maxiter=2)
    before = prob.model.get_nonlinear_vectors()[1].asarray(copy=True)
    for problem in (*prob.driver.subproblems.values(), prob.driver.master):
        assert isinstance(problem, om.Problem)
        for variable in problem.model.get_design_vars():
            problem[variable] = 1.02 * problem[variable] + 1e-5  # off the stationary point
        assert_totals_match_differences(problem)
    assert np.array_equal(prob.model.get_nonlinear_vectors()[1].asarray(), before)


def test_everything_can_be_seen_without_optimizing(tmp_path):
    prob = three_beams.build()
    prob.driver = driver = ALCDriver()
    assert "total.mass" in str(driver.partition)
    assert list(driver.subproblems) == ["beam1", "beam2", "beam3"]
    beam = driver.subproblems["beam2"]
    beam.run_model()
    assert beam["response:total:mass"] == pytest.approx(prob["beam2.mass"])
    assert beam.get_val("beam2:d", units="mm") == pytest.approx(40)
    assert driver.master.model.get_constraints()["constraint:total:mass"]["upper"] == 7
    for name, problem in (("beam", beam), ("master", driver.master)):
        om.n2(problem, outfile=str(tmp_path / f"{name}.html"), show_browser=False)
        assert (tmp_path / f"{name}.html").exists()
    assert driver.result.exit_status == "NOT_RUN"


def test_looking_before_setup_says_what_to_do():
    prob = om.Problem(reports=False)
    prob.driver = ALCDriver()
    with pytest.raises(RuntimeError, match=r"prob\.setup\(\)"):
        prob.driver.partition  # noqa: B018
    with pytest.raises(RuntimeError, match="no history"):
        prob.driver.history  # noqa: B018


def test_the_partition_follows_its_option():
    prob = allocation.build(3)
    prob.driver = ALCDriver()
    assert len(prob.driver.subproblems) == 3
    prob.driver.options["partition"] = {"left/wing": ["block0", "block1"], "right": ["block2"]}
    assert list(prob.driver.subproblems) == ["left/wing", "right"]
    assert len(prob.driver.subproblems["left/wing"].model.get_design_vars()) == 3


def test_no_problem_is_built_until_it_is_asked_for(monkeypatch):
    prob = allocation.build(5)
    built = []
    set_up = om.Problem.setup
    monkeypatch.setattr(om.Problem, "setup", lambda *a, **k: built.append(set_up(*a, **k)))
    solve(prob)
    assert "block3" in prob.driver.subproblems
    assert not built
    assert built == [prob.driver.subproblems["block3"]]


def test_a_subproblem_is_equation_7():
    prob = pair()
    prob.driver = ALCDriver()
    part = prob.driver.subproblems["part1"]
    part["target:y"], part["target:mass"] = 3.0, 1.0
    part["penalty:multipliers"], part["penalty:weights"] = [2.0, 0.0], [1.0, 8**-0.5]
    assert part.run_driver().success
    # 2 (y - 1) = 2 + 2 (3 - y), and 1 / x^2 = (x - 1) / 4
    assert [part["y"].item(), part["part1:x"].item()] == pytest.approx([2.5, 2.0], rel=1e-6)
    assert part["objective"] == pytest.approx(0.5 + 1.5**2 + 2 * 0.5 + 0.5**2 + 1 / 8)


@pytest.mark.parametrize("name", ["three beams", "allocation", "nonlinear master"])
def test_the_masters_own_driver_agrees_with_slsqp(name):
    prob = MODELS[name]()
    solve(prob, maxiter=1)
    master = prob.driver.master
    variables = master.model.get_design_vars()
    start = {key: master[key].copy() for key in variables}
    master["penalty:multipliers"] += 0.2 * master["penalty:weights"]
    assert master.run_driver().success
    found = master["objective"].item(), design_of(master)

    for key, value in start.items():
        master[key] = 1.3 * value
        master.model.set_design_var_options(key, ref=np.abs(value))
    master.run_model()
    rise = abs(master["objective"].item() - found[0])
    master.model.set_objective_options("objective", ref0=0.0, ref=100 * rise)
    master.driver = scipy_driver(tol=1e-15, maxiter=500)
    assert master.run_driver().success
    assert found[0] == pytest.approx(master["objective"].item(), rel=1e-7)
    assert found[1] == pytest.approx(design_of(master), rel=1e-4)


def test_the_problems_hold_the_last_round():
    prob = three_beams.build()
    prob.driver = driver = ALCDriver(disp=False)
    early = driver.subproblems["beam1"]
    prob.run_driver()
    assert driver.subproblems["beam1"] is early
    for name, problem in driver.subproblems.items():
        assert problem["target:total:mass"] == driver.history.targets[name]["total.mass"][-1]
        assert problem[f"{name}:d"] == prob[f"{name}.d"]
        assert problem.run_driver().success
        assert problem[f"{name}:d"] == pytest.approx(prob[f"{name}.d"], rel=1e-5)
    assert driver.master["F2"] == prob["F2"]
    assert driver.master.run_driver().success
    assert driver.master["F2"] == pytest.approx(prob["F2"], rel=1e-4)


def test_a_master_that_starts_where_nothing_pulls():
    prob = pair(mass="mass1 * mass2", limit={"upper": 1000.0})
    solve(prob)
    assert prob.driver.master.run_driver().success
    assert prob.driver.master["y"] == pytest.approx(2, rel=1e-5)


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA", "trust-constr"])
def test_any_driver_can_serve_a_subproblem(optimizer):
    def add_limits(model):
        shapes = {"g": np.zeros(2), "a": np.array([1.0, 0.0]), "mass1": {"units": "kg"}}
        limits = om.ExecComp("g = mass1**2 * a + y * (1 - a)", do_coloring=False, **shapes)
        model.add_subsystem("limits", limits, promotes=["y", "mass1"])
        model.add_constraint("limits.g", upper=[1.5**2, 1.8])

    prob = pair(change=add_limits)
    prob.driver = ALCDriver(disp=False)
    ends = []

    class Watched(om.ScipyOptimizeDriver):
        def run(self):
            failed = super().run()
            self._objfunc(self._scipy_optimize_result.x)  # it is left at the last point it tried
            ends.append(design_of(prob.driver.subproblems["part1"]))
            return failed

    prob.driver.set_subproblem_driver(
        "part1", Watched(optimizer=optimizer, disp=False, maxiter=300)
    )
    result = prob.run_driver()
    assert result.success, result.message
    assert design_of(prob) == pytest.approx([1.5, 4.5, 1.8], rel=1e-5)
    assert (result.gradients["part1"] == 0) == (optimizer == "COBYLA")
    assert len(ends) == result.iter_count
    # The driver itself gets there: it is not only the check after it that does.
    assert ends[-1] == pytest.approx(design_of(prob.driver.subproblems["part1"]), rel=1e-2)


def test_a_subproblems_own_recorder_gets_a_run_a_round():
    prob = pair()
    prob.driver = ALCDriver(disp=False)
    prob.driver.subproblems["part2"].driver.add_recorder(om.SqliteRecorder("./part2.sql"))
    result = prob.run_driver()
    assert result.success
    cases = om.CaseReader("part2.sql").get_cases("driver")
    rounds = {case.name.partition("_")[0] for case in cases}
    assert rounds == {f"round{number}" for number in prob.driver.history.rounds}
    assert cases[-1]["part2:x"] == pytest.approx(4, rel=1e-5)


def test_wrong_subproblem_drivers_are_refused():
    prob = pair()
    prob.driver = driver = ALCDriver(disp=False)
    with pytest.raises(TypeError, match="driver instance"):
        driver.set_subproblem_driver("part1", om.ScipyOptimizeDriver)
    slsqp = scipy_driver()
    driver.set_subproblem_driver("prat1", slsqp)
    with pytest.raises(ValueError, match="already serves subproblem 'prat1'"):
        driver.set_subproblem_driver("part2", slsqp)
    with pytest.raises(ValueError, match=r"'prat1'.*\['part1', 'part2'\]"):
        prob.run_driver()
    with pytest.raises(KeyError, match="part1"):
        driver.subproblems["prat1"]
    driver.set_subproblem_driver("prat1", None)
    assert prob.run_driver().success
