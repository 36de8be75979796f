"""The driver reaches known optima, and reads a problem as every other driver does."""

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import BUMP, count_whole_runs, design_of, pair, solve
from models import outside
from openmdao.core.driver import DriverResult

from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation, count_evaluations, sellar, three_beams

METHODS = ["newton", "alternating"]


@pytest.mark.parametrize("method", METHODS)
def test_three_beams(method):
    prob = three_beams.build()
    result = solve(prob, method=method, tol=1e-5, maxiter=500)
    assert result.success, result.message
    assert list(prob.driver.subproblems) == ["beam1", "beam2", "beam3"]
    assert np.abs(prob["beam1.deflection"] / three_beams.OPTIMA - 1).min() < 1e-4
    for beam, share in result.shares["total.mass"].items():
        assert share == pytest.approx(prob[f"{beam}.mass"], rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_allocation(method):
    prob = allocation.build(6)
    result = solve(prob, method=method)
    assert result.success, result.message
    assert len(prob.driver.subproblems) == 6
    assert prob["total.cost"] == pytest.approx(allocation.optimum(6), rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["sellar_flat", "hohmann"])
def test_models_of_openmdao(name, method):
    prob = outside.build(name)
    result = solve(prob, method=method)
    assert result.success, result.message
    assert len(prob.driver.subproblems) >= 2
    assert result.objective == pytest.approx(outside.CASES[name].optimum, rel=1e-5)


def test_the_driver_may_be_given_before_setup():
    prob = pair()
    prob.driver = ALCDriver(disp=False)
    prob.setup()
    assert prob.run_driver().success
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-5)


def test_the_result():
    prob = allocation.build(4)
    result = solve(prob)
    assert isinstance(result, DriverResult)
    assert result is prob.driver.result
    assert (result.success, result.exit_status) == (True, "SUCCESS")
    assert result.iter_count == len(prob.driver.history) > 1
    assert max(result.inconsistency, result.dual_residual) <= 1e-6
    assert result.objective == prob["total.cost"].item()
    assert set(result.optimizations.values()) == {result.iter_count}
    counted = count_evaluations(prob)
    assert sum(result.evaluations.values()) + 4 * result.model_evals == counted.values
    assert sum(result.gradients.values()) == counted.gradients


def test_the_whole_model_runs_five_times_at_most_and_is_left_converged():
    prob = sellar.build()
    runs = count_whole_runs(prob)
    result = solve(prob)
    assert 2 <= len(runs) == result.model_evals <= 5
    left = {name: prob[name].copy() for name in ("f", "y1", "y2", "g1")}
    prob.run_model()
    for name, value in left.items():
        assert prob[name] == pytest.approx(value, abs=1e-10)


@pytest.mark.parametrize(
    "statement",
    [
        {"x": {"lower": 100.0, "upper": 1e4, "units": "g", "ref0": 500.0, "ref": 3000.0}},
        {"x": {"lower": 0.1, "upper": 10.0, "scaler": -3.0, "adder": 7.0}},
        {"limit": {"upper": 6000.0, "units": "g", "ref": 10.0}},
        {"limit": {"lower": 1.0, "upper": 6.0, "scaler": 100.0, "adder": -2.0}},
        {"limit": {"equals": 6.0, "alias": "budget", "indices": [0]}},
        {"limit": {"lower": -6.0}, "mass": "-mass1 - mass2"},
        {"objective": {"ref": -2.0}, "cost": "7 - cost1 - cost2"},
        {"objective": {"scaler": -1.0, "adder": 3.0}, "cost": "-cost1 - cost2"},
        {"objective": {"units": "kJ", "ref0": 1.0, "ref": 2.0}},
    ],
    ids=str,
)
def test_any_statement_of_a_problem_gives_its_optimum(statement):
    prob = pair(**statement)
    assert solve(prob).success
    assert [prob[name].item() for name in ("part1.x", "part2.x", "y")] == pytest.approx(
        [2, 4, 2], rel=1e-5
    )


def test_an_active_bound_in_the_users_units():
    prob = pair(x={"lower": 100.0, "upper": 3500.0, "units": "g"})
    prob.set_val("part2.x", 3.0)
    assert solve(prob).success
    assert design_of(prob) == pytest.approx([2500, 3500, 2], rel=1e-5)


def test_indices_vector_constraints_and_values_from_set_val():
    prob = om.Problem(reports=False)
    model = prob.model
    for name in "ab":
        shapes = {"x": np.zeros(3), "goal": np.zeros(3), "g": np.zeros(3)}
        equations = ["f = sum((x - goal)**2)", "g = 2 * x"]
        model.add_subsystem(name, om.ExecComp(equations, **shapes))
        model.add_design_var(f"{name}.x", indices=[0, 2])
        model.connect(f"{name}.f", f"total.f{name}")
        model.connect(f"{name}.g", f"total.g{name}")
    total = model.add_subsystem("total", om.AddSubtractComp())
    total.add_equation("f", ["fa", "fb"])
    total.add_equation("g", ["ga", "gb"], vec_size=3)
    model.add_objective("total.f")
    model.add_constraint("total.g", indices=[2, 0], lower=[0.0, 8.0], upper=[4.0, 9.0])
    model.add_constraint("a.g", indices=[0], upper=2.0, alias="cap")
    prob.setup()
    prob["a.goal"], prob["b.goal"], prob["a.x"] = [1, 0, 3], [1, 0, 1], [0, 5, 0]
    result = solve(prob)
    assert result.success
    assert [*prob["a.x"], *prob["b.x"]] == pytest.approx([1, 5, 2, 3, 0, 0], abs=1e-5)
    assert result.prices["total.g"] == pytest.approx([-1, 2], rel=1e-4)
    assert result.shares["total.g"]["a"] == pytest.approx([4, 2], abs=1e-4)


def test_a_second_run_and_then_another_driver():
    prob = pair()
    solve(prob)
    prob.model.set_constraint_options("mass", upper=3.0)
    result = prob.run_driver()
    assert result.success
    assert result.iter_count == len(prob.driver.history)
    assert design_of(prob) == pytest.approx([1, 2, 2], rel=1e-5)

    prob["y"], prob["part1.x"], prob["part2.x"] = -4.0, 1.5, 1.0
    prob.driver = om.ScipyOptimizeDriver(tol=1e-12, disp=False)
    assert prob.run_driver().success
    assert design_of(prob) == pytest.approx([1, 2, 2], rel=1e-5)


@pytest.mark.parametrize(
    ("statement", "bound"),
    [
        ({}, 6.0),
        ({"objective": {"units": "kJ", "ref": 5.0}, "units": "g"}, 6000.0),
        ({"objective": {"scaler": -1.0}, "cost": "3 - cost1 - 2 * cost2"}, 6.0),
        ({"mass": "1 + 2 * mass1 + mass2"}, 6.0),
        ({"mass": "mass1 * mass2"}, 6.0),
    ],
    ids=str,
)
def test_prices_are_the_slopes_of_the_optimum(statement, bound):
    def optimize(upper):
        given = dict(statement)
        limit = {"upper": upper, "units": given.pop("units", None)}
        result = solve(pair(limit=limit, **given), tol=1e-8)
        assert result.success, result.message
        return result

    step = 1e-3 * bound
    slope = (optimize(bound + step).objective - optimize(bound - step).objective) / (2 * step)
    result = optimize(bound)
    assert result.prices["mass"] == pytest.approx([slope], rel=1e-4)
    if "mass" in result.shares:
        assert sum(result.shares["mass"].values()) == pytest.approx([bound], rel=1e-6)


def test_multipliers_have_the_sign_of_openmdao():
    prob = pair()
    result = solve(prob, tol=1e-8)
    _, active = prob.driver.compute_lagrange_multipliers(use_sparse_solve=False)
    assert result.multipliers["mass"] == pytest.approx([0.25], rel=1e-6)
    assert result.multipliers["mass"] == pytest.approx(active["mass"]["multipliers"], rel=1e-6)


def test_a_function_that_only_looks_affine(capsys):
    prob = pair(mass=BUMP)
    runs = count_whole_runs(prob)
    result = solve(prob, "./cases.sql", disp=True)
    assert "Not affine after all" in capsys.readouterr().out
    assert result.success
    assert len(runs) <= 5
    assert prob.driver.history.rounds.tolist() == list(range(1, result.iter_count + 1))

    found = result.objective
    prob.driver = om.ScipyOptimizeDriver(tol=1e-12, disp=False)
    prob.run_driver()
    assert found == pytest.approx(prob["cost"].item(), rel=1e-6)
    assert found > 3.501


def test_no_file_appears(tmp_path):
    prob = pair()
    prob.driver = ALCDriver(disp=False, record_subproblems=True)
    prob.driver.set_subproblem_driver("part1", om.ScipyOptimizeDriver(disp=False))
    prob.run_driver()
    prob.driver.master.run_driver()
    prob.driver.subproblems["part2"].run_driver()
    assert list(tmp_path.iterdir()) == []


def test_the_default_reports(tmp_path, monkeypatch):
    monkeypatch.delenv("TESTFLO_RUNNING", raising=False)
    prob = pair(reports=["n2", "optimizer", "scaling", "inputs"], name="reported")
    prob.driver = ALCDriver(disp=False, partition={"a": ["part1"], "b": ["part2"]})
    prob.driver.set_subproblem_driver("a", om.ScipyOptimizeDriver(disp=False))
    assert prob.run_driver().success
    assert [path.name for path in tmp_path.rglob("[!.]*_out")] == ["reported_out"]
    assert (prob.get_reports_dir() / "n2.html").exists()
    page = (prob.get_reports_dir() / "opt_report.html").read_text()
    assert "ALCDriver" in page
    assert "SUCCESS" in page
