"""What a user sets on a sub-Problem or on the master holds in the next run, or is refused."""

import ast

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair
from openmdao.core.driver import Driver

from openmdao_alc import ALCDriver
from openmdao_alc.drivers import base


def ready(prob=None, **options):
    prob = prob or pair()
    prob.driver = ALCDriver(disp=False, **options)
    return prob, prob.driver


def slsqp():
    return om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)


def reaches(prob, design):
    result = prob.run_driver()
    assert result.success, result.message
    assert design_of(prob) == pytest.approx(design, rel=1e-4)


def first(driver):
    return driver.subproblems["part1"].model


EDITS = {
    "own bound": (lambda d: first(d).set_design_var_options("part1:x", upper=1.5), [1.5, 4.5, 2]),
    "copy's bound": (lambda d: first(d).set_design_var_options("y", lower=2.5), [2, 4, 2.5]),
    "response": (
        lambda d: first(d).add_constraint("response:mass", upper=1500.0, units="g"),
        [1.5, 4.5, 2],
    ),
    "master's bound": (lambda d: d.master.model.set_design_var_options("y", upper=1), [2, 4, 1]),
    "budget": (
        lambda d: d.master.model.set_constraint_options("constraint:mass", upper=3.0),
        [1, 2, 2],
    ),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_holds_in_every_later_run(name):
    (prob, driver), (edit, design) = ready(), EDITS[name]
    edit(driver)
    reaches(prob, design)
    prob.setup()
    reaches(prob, design)


@pytest.mark.filterwarnings("error::openmdao.utils.om_warnings.DriverWarning")
def test_edits_hold_under_the_problems_own_drivers():
    prob, driver = ready(method="alternating", tol=1e-5)
    for name in ("response", "copy's bound"):
        EDITS[name][0](driver)
    driver.master.driver = slsqp()
    driver.set_subproblem_driver("part2", slsqp())
    reaches(prob, [1.5, 4.5, 2.5])
    first(driver).set_design_var_options("y", lower=-10.0)
    first(driver).set_constraint_options("response:mass", upper=None)
    reaches(prob, [2, 4, 2])


@pytest.mark.parametrize("name", ["response", "budget"])
@pytest.mark.parametrize("form", [{"coordination": "distributed"}, {"linking": "relaxed"}])
def test_an_edit_holds_in_the_other_forms(name, form):
    (prob, driver), (edit, design) = ready(**form), EDITS[name]
    edit(driver)
    reaches(prob, design)


def test_the_history_shows_the_edited_limits():
    prob, driver = ready()
    EDITS["budget"][0](driver)
    prob.run_driver()
    assert driver.history.bounds["mass"][1] == pytest.approx(3)


def test_a_local_constraint_is_tightened_and_let_go_again():
    prob, driver = ready(pair(change=lambda model: model.add_constraint("cost1", upper=9.0)))
    first(driver).set_constraint_options("constraint:cost1", upper=1.0)
    assert prob.run_driver().success
    assert prob["cost1"] == pytest.approx(1, rel=1e-5)
    first(driver).set_constraint_options("constraint:cost1", upper=9.0)
    reaches(prob, [2, 4, 2])


def test_a_nonlinear_masters_constraint_is_tightened():
    prob, driver = ready(pair(mass="mass1 * mass2", limit={"upper": 16.0}))
    driver.master.model.set_constraint_options("constraint:mass", upper=4.0)
    reaches(prob, [1, 4, 2])


@pytest.mark.parametrize("name", ["own bound", "response"])
def test_a_subproblem_that_is_run_alone_keeps_to_its_edit(name):
    _, driver = ready()
    EDITS[name][0](driver)
    part = driver.subproblems["part1"]
    part["target:mass"] = 5.0
    assert part.run_driver().success
    assert part["part1:x"] == pytest.approx(1.5, rel=1e-6)


@pytest.mark.parametrize("name", EDITS)
def test_the_proof_checks_an_edit_by_itself(name, monkeypatch):
    monkeypatch.setattr(base, "narrowed", lambda whole, *_: whole)
    prob, driver = ready(maxiter=12)
    EDITS[name][0](driver)
    result = prob.run_driver()
    assert not result.success
    assert "as set on" in result.message


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda m: m.set_design_var_options("y", upper=20.0), "'y', upper=20 is beyond .* 10"),
        (lambda m: m.set_design_var_options("y", upper=np.nan), "'y', no number"),
        (lambda m: m.add_constraint("y", lower=11.0), "'y', no number meets both"),
        (lambda m: m.add_design_var("target:y"), "'target:y', it is a new design variable"),
        (lambda m: m.add_constraint("objective", upper=1.0, alias="o"), "only be put on"),
        (lambda m: m.add_constraint("y", upper=1.0, indices=[3]), "do not fit"),
        (lambda m: m.systems.add_constraint("unpenalized", upper=1.0), "systems were changed"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused_and_dropped(edit, reason):
    prob, driver = ready()
    edit(first(driver))
    with pytest.raises(ValueError, match=f"subproblem 'part1'.*{reason}"):
        prob.run_driver()
    reaches(prob, [2, 4, 2])


def test_limits_that_contradict_each_other_are_refused():
    prob, driver = ready()
    EDITS["copy's bound"][0](driver)
    EDITS["master's bound"][0](driver)
    with pytest.raises(ValueError, match=r"y must be at least 2\.5 and at most 1"):
        prob.run_driver()


def test_an_edit_is_not_lost_with_its_subproblem():
    prob, driver = ready()
    EDITS["own bound"][0](driver)
    driver.options["partition"] = {"left": ["part1"], "right": ["part2"]}
    with pytest.raises(ValueError, match=r"'part1'.*now \['left', 'right'\]"):
        prob.run_driver()


def test_a_scaling_is_not_ignored_in_silence():
    prob, driver = ready()
    first(driver).set_design_var_options("y", ref=3.0)
    with pytest.warns(om.DriverWarning, match=r"scaling of \['y'\]"):
        reaches(prob, [2, 4, 2])


@pytest.mark.filterwarnings("error::openmdao.utils.om_warnings.DriverWarning")
@pytest.mark.parametrize("has_driver", [False, True])
def test_the_master_runs_and_records_once_a_round(has_driver):
    prob, driver = ready(method="alternating")
    if has_driver:
        driver.master.driver = slsqp()
    driver.master.driver.add_recorder(om.SqliteRecorder("./master.sql"))
    reaches(prob, [2, 4, 2])
    cases = om.CaseReader("master.sql").get_cases("driver")
    last = {case.name.partition("_")[0]: case for case in cases}
    assert list(last) == [f"round{number}" for number in driver.history.rounds[:-1]]
    targets = driver.history.targets["part1"]["y"]
    assert last["round1"]["y"] == targets[1]


def test_a_masters_driver_that_misses_is_replaced():
    class Idle(om.ScipyOptimizeDriver):
        def run(self):
            return False

    prob, driver = ready(method="alternating")
    driver.master.driver = Idle()
    with pytest.warns(om.DriverWarning, match="the master ended far from the minimum"):
        reaches(prob, [2, 4, 2])


@pytest.mark.parametrize(
    ("mass", "options", "cause"),
    [
        ("mass1 + mass2", {}, "method 'newton'.*method='alternating'"),
        ("mass1 + mass2", {"coordination": "distributed"}, "method 'distributed alternating'"),
        ("mass1 * mass2", {"method": "alternating"}, "the nonlinear linking functions"),
    ],
)
def test_a_masters_driver_that_cannot_run_is_refused(mass, options, cause):
    prob, driver = ready(pair(mass=mass), maxiter=1, **options)
    driver.master.driver = slsqp()
    with pytest.raises(ValueError, match=f"cannot run, because {cause}"):
        prob.run_driver()
    driver.master.driver = Driver()
    assert prob.run_driver().iter_count == 1


def test_a_declared_step_is_used_under_a_gradient_free_driver():
    points = []

    class Box(om.ExplicitComponent):
        def setup(self):
            self.add_input("mass1", units="kg")
            self.add_output("g")
            self.declare_partials("g", "mass1", method="fd", step=0.0123)

        def compute(self, inputs, outputs):
            points.append(inputs["mass1"].item())
            outputs["g"] = float(f"{2 * points[-1]:.8g}")

    def add_box(model):
        model.add_subsystem("box", Box(), promotes=["mass1"])
        model.add_constraint("box.g", upper=3.0)

    prob, driver = ready(pair(change=add_box), tol=1e-5)
    driver.set_subproblem_driver("part1", om.ScipyOptimizeDriver(optimizer="COBYLA", disp=False))
    reaches(prob, [1.5, 4.5, 2])
    steps = np.isclose(np.diff(points), 0.0123, rtol=1e-9, atol=0.0)
    assert steps.sum() >= driver.result.gradients["part1"] > 0


@pytest.mark.parametrize("name", ["check", "costs"])
def test_the_error_for_an_absorbed_system_gives_its_partition(name):
    def add_check(model):
        check = om.ExecComp("g = mass1**2", mass1={"units": "kg"})
        model.add_subsystem("check", check, promotes=["mass1"])
        model.add_constraint("check.g", upper=1.5**2)

    prob, driver = ready(pair(change=add_check))
    driver.set_subproblem_driver(name, slsqp())
    with pytest.raises(ValueError, match="partition=") as caught:
        prob.run_driver()
    driver.options["partition"] = ast.literal_eval(str(caught.value).partition("partition=")[2])
    reaches(prob, [1.5, 4.5, 2])
    assert set(driver.subproblems) == {"part1", "part2", name}
