"""Models that misbehave, from end to end: the status is true, and the model is left usable."""

import re

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import count_whole_runs, design_of, pair, solve
from models import outside
from models.sketch import sketch

from openmdao_alc import ALCDriver, read_history
from openmdao_alc.coordination.data.records import Halt, Status
from openmdao_alc.problems import sellar, three_beams


def refuse(outputs):
    raise om.AnalysisError("the mesh is tangled")


def give_nan(outputs):
    outputs["cost"] = np.nan


def give_infinity(outputs):
    outputs["mass"] = np.inf


FAULTS = [refuse, give_nan, give_infinity]


def values_of(prob):
    return [vector.asarray(copy=True) for vector in prob.model.get_nonlinear_vectors()]


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_trial_points_are_stepped_back_from(fault):
    def now_and_then(part, outputs):
        if len(part.points) in (4, 6, 7):
            fault(outputs)

    prob = pair(now_and_then)
    result = solve(prob)
    assert result.success, result.message
    assert len(prob.model.part2.points) > 7
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-5)


def test_a_subproblems_own_driver_that_fails_is_relieved_with_one_warning():
    prob = pair(lambda part, outputs: len(part.points) == 4 and refuse(outputs))
    prob.driver = ALCDriver(disp=False)
    prob.driver.set_subproblem_driver("part2", om.ScipyOptimizeDriver(disp=False, maxiter=1))
    with pytest.warns(om.DriverWarning, match="driver of subproblem 'part2'") as caught:
        assert prob.run_driver().success
    assert [warning.category for warning in caught].count(om.DriverWarning) == 1
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-5)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_names_the_subsystem_and_leaves_the_best_design(fault):
    prob = pair(lambda part, outputs: part.points[-1][0] > 3 and fault(outputs))
    runs = count_whole_runs(prob)
    result = solve(prob, "./cases.sql", disp=True)
    assert (result.success, result.exit_status) == (False, "EVALUATION_FAILED")
    assert "part2" in result.message
    assert len(runs) <= 5
    history = read_history("cases.sql")
    row = history.rounds.tolist().index(history.final_round)
    assert prob["part2.x"] == history.design["part2.x"][row] <= 3
    assert result.objective == prob["cost"].item() < 9  # which it is at the start


@pytest.mark.parametrize("fault", FAULTS)
def test_a_subsystem_that_never_runs(fault):
    prob = pair(lambda part, outputs: fault(outputs))
    result = solve(prob, "./cases.sql", disp=True)
    assert (result.exit_status, result.iter_count) == ("EVALUATION_FAILED", 0)
    assert "part2" in result.message
    assert design_of(prob).tolist() == [1, 1, 1]
    assert read_history("cases.sql").exit_status == "EVALUATION_FAILED"


@pytest.mark.parametrize(
    ("kind", "status"), [(ZeroDivisionError, "ERROR"), (KeyboardInterrupt, "INTERRUPTED")]
)
def test_an_exception_arrives_whole_and_the_model_is_as_it_was(kind, status):
    def raise_once(part, outputs):
        if len(part.points) == 7:
            raise kind("from the user")

    prob = pair(raise_once)
    prob["y"] = 0.5
    prob.run_model()
    before = values_of(prob)
    with pytest.raises(kind, match="from the user") as caught:
        solve(prob)
    assert "raise_once" in [entry.name for entry in caught.traceback]
    history = prob.driver.history
    if kind is ZeroDivisionError:
        assert f"'part2', in round {len(history) + 1}" in caught.value.__notes__[0]
    assert (prob.driver.result.success, prob.driver.result.exit_status) == (False, status)
    np.testing.assert_equal(values_of(prob), before)
    assert prob.run_driver().success


@pytest.mark.parametrize("when", [1, 10, 20])
def test_ctrl_c_leaves_every_solver_in_place(when):
    prob = outside.build("sellar_state")
    prob.final_setup()
    systems = list(prob.model.system_iter(include_self=True))
    solvers = [(system.nonlinear_solver, system.linear_solver) for system in systems]
    discipline = next(system for system in systems if system.name == "d2")
    compute, calls = discipline.compute, []

    def interrupted(*arguments):
        calls.append(True)
        if len(calls) == when:
            raise KeyboardInterrupt
        compute(*arguments)

    discipline.compute = interrupted
    with pytest.raises(KeyboardInterrupt):
        solve(prob)
    assert [(system.nonlinear_solver, system.linear_solver) for system in systems] == solvers
    prob.driver = om.ScipyOptimizeDriver(disp=False, tol=1e-9)
    prob.run_driver()
    assert prob["obj"] == pytest.approx(sellar.OPTIMA[0], rel=1e-7)


@pytest.mark.parametrize(
    ("build", "names"),
    [
        (lambda: pair(limit={"upper": 0.1}), ["'mass'"]),
        (lambda: three_beams.build(mass_limit=4.0), ["'total.mass'", ".stress'"]),
    ],
)
def test_an_infeasible_problem_names_the_conflict(build, names):
    result = solve(build())
    assert (result.success, result.exit_status) == (False, "INFEASIBLE")
    assert result.iter_count <= 100
    for name in names:
        assert name in result.message


def test_the_iteration_limit_leaves_a_converged_model_at_the_best_round():
    prob = sellar.build()
    result = solve(prob, maxiter=3)
    assert (result.success, result.exit_status, result.iter_count) == (False, "ITERATION_LIMIT", 3)
    assert "maxiter" in result.message
    history = prob.driver.history
    assert prob["z"].tolist() == history.design["z"][history.final_round - 1].tolist()
    prob.run_model()
    assert result.objective == pytest.approx(prob["f"].item(), rel=1e-10)


@pytest.mark.parametrize(
    ("output", "change", "complaint"),
    [("y1", -0.01, "g1 = .* is outside"), ("y2", 0.01, "y2 = .* subproblems found")],
)
def test_no_success_unless_the_whole_model_agrees(output, change, complaint):
    """A solver that stops short moves the whole model only, for no subproblem runs it."""
    prob = sellar.build()
    runs = count_whole_runs(prob)
    cycle = prob.model.cycle
    converge = cycle.nonlinear_solver.solve

    def stop_short():
        converge()
        cycle.get_nonlinear_vectors()[1][output] += change

    cycle.nonlinear_solver.solve = stop_short
    result = solve(prob)
    assert (result.success, result.exit_status) == (False, "VERIFICATION_FAILED")
    assert len(runs) <= 5
    assert re.search(complaint, result.message)


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0.0},
        {"tol": float("nan")},
        {"maxiter": -1},
        {"time_limit": float("nan")},
        {"beta": float("nan")},
        {"gamma": float("nan")},
        {"method": "Newton"},
        {"initial_weight": -1.0},
        {"beta": 0.5},
        {"gamma": 2.0},
        {"partition": ["part1"]},
        {"hotstart_file": 3},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        ALCDriver(**options)


def test_what_is_unsupported_is_refused_before_any_evaluation():
    def add_discrete(model):
        model.add_subsystem("count", om.IndepVarComp()).add_discrete_output("n", 2.5)
        model.add_design_var("count.n")

    for change, message in (
        (add_discrete, r"'count\.n' is 2\.5, and only integers"),
        (lambda model: model.add_objective("cost1"), "several objectives.*weighted sum"),
    ):
        prob = pair(change=change)
        with pytest.raises(ValueError, match=message):
            solve(prob)
        assert not prob.model.part1.points


def test_a_start_outside_its_bounds_is_treated_as_by_any_driver():
    prob = pair()
    prob["y"] = 50.0
    with pytest.raises(ValueError, match="out of their specified bounds"):
        solve(prob, invalid_desvar_behavior="raise")
    with pytest.warns(om.DriverWarning, match="out of their specified bounds"):
        assert solve(prob).success


class Fragile(om.ExecComp):
    """Fails beyond x = 2, which the master's x reaches before this component's copy does."""

    def compute(self, inputs, outputs):
        super().compute(inputs, outputs)
        if inputs["x"].real > 2:
            refuse(outputs)


def test_a_fault_in_a_shared_variable_leaves_a_design_that_runs():
    prob = om.Problem(reports=False)
    model = prob.model
    model.add_subsystem("one", Fragile("u = x**2 + 0.3 * v"), promotes=["*"])
    model.add_subsystem("two", om.ExecComp(["v = y + 0.2 * u", "b = (y - 2)**2"]), promotes=["*"])
    model.add_subsystem("total", om.ExecComp("f = (u - 6)**2 + b + x"), promotes=["*"])
    model.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=60, iprint=-1)
    model.add_design_var("x", lower=0.0, upper=5.0)
    model.add_design_var("y", lower=-10.0, upper=10.0)
    model.add_objective("f")
    model.add_constraint("v", upper=2.5)
    prob.setup().run_model()
    at_start = prob["f"].item()
    runs = count_whole_runs(prob)
    result = solve(prob)
    assert result.exit_status == "EVALUATION_FAILED"
    assert len(runs) <= 5
    assert prob["x"] <= 2
    assert result.objective == prob["f"].item() < at_start


@pytest.mark.parametrize("option", ["beta", "gamma"])
def test_the_papers_weight_rule_is_refused_with_the_newton_method(option):
    with pytest.raises(ValueError, match=f"'{option}' has no meaning for method='newton'"):
        solve(pair(), **{option: 1.0})
    assert solve(pair(), maxiter=1, linking="relaxed", **{option: 1.0}).iter_count == 1


def test_a_bound_on_a_coupling_that_cuts_off_the_optimum_is_named(recwarn):
    assert solve(sellar.build(), couplings={"y2": {"lower": 0.0}}).success
    assert om.DriverWarning not in [warning.category for warning in recwarn]
    with pytest.warns(om.DriverWarning, match="on their bounds: 'y2'"):
        result = solve(sellar.build(), couplings={"y2": {"lower": 5.0}})
    assert result.success
    assert result.objective > sellar.OPTIMA[0] + 0.1


def test_a_forgotten_connection_is_named():
    prob = sketch({"A": "a = (x - 1)**2", "F": "f = misspelt + 1"}, "x")
    prob.driver = ALCDriver(disp=False)
    with pytest.raises(ValueError, match=r"no design variable \('x'\) reaches the objective"):
        prob.run_driver()


@pytest.mark.parametrize(("limit", "status"), [(5.0, "STALLED"), (-5.0, "INFEASIBLE")])
def test_a_method_that_gives_up_at_a_feasible_design_has_found_no_conflict(limit, status):
    class GivesUp(ALCDriver):
        def _method(self):
            name, method = super()._method()

            def first_round(session):
                yield next(method(session))
                raise Halt(Status.INFEASIBLE)

            return name, first_round

    systems = {"A": "a = (x - 3)**2 + (s - 9)**2", "B": "b = (y - 2)**2 + s**2"}
    prob = sketch(systems | {"F": ["f = a + b", "g = y**2"]}, "xys", "f", {"g": {"upper": limit}})
    prob.driver = GivesUp(disp=False, joint_steps=False)
    assert prob.run_driver().exit_status == status
