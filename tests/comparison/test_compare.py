import csv
import runpy
import signal
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from comparison.models import Liar, pair
from openmdao.test_suite.components.sellar import SellarImplicitDis1, SellarImplicitDis2

from openmdao_alc import ALCDriver, compare
from openmdao_alc.comparison.architectures import NAMES, resolve
from openmdao_alc.problems import allocation, count_evaluations, sellar, speed_reducer

ROOT = Path(__file__).parents[2]


def slsqp(**options):
    return om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False, **options)


def test_the_default_architectures_all_run():
    rows = compare(speed_reducer.build, optimum=speed_reducer.OPTIMA[0]).rows
    assert {"MDF", "IDF", "ALC", "CO", "PD", "PD-exact", "CM"} <= {r.architecture for r in rows}
    for row in rows:
        assert row.status != "ERROR"
        assert row.error == pytest.approx(abs(row.objective / 2994.357316 - 1))
        assert row.error < 1e-2
        assert 0 < row.critical_path <= row.evaluations + row.gradients


@pytest.mark.parametrize("name", ["ALC-inexact", "ALC-exact", "ALC-relaxed"])
def test_the_other_names(name):
    (row,) = compare(pair, name, optimum=3).rows
    assert row.rounds > 0
    assert row.error < 1e-2


@pytest.mark.parametrize("make_driver", [slsqp, partial(ALCDriver, disp=False)])
@pytest.mark.parametrize("build", [sellar.build, partial(allocation.build, 3)])
def test_counts_are_those_that_the_disciplines_keep_in_a_plain_run(build, make_driver):
    prob = build()
    prob.driver = make_driver()
    prob.run_driver()
    (row,) = compare(build, [make_driver]).rows
    assert (row.evaluations, row.gradients) == count_evaluations(prob)
    assert row.objective == pytest.approx(prob.driver.get_objective_values().popitem()[1].item())


def test_finite_differences_count_as_values_and_disciplines_can_be_named():
    prob = pair()
    prob.driver = slsqp()
    prob.run_driver()
    (both,) = compare(pair, slsqp).rows
    (one,) = compare(pair, slsqp, disciplines=["a"]).rows
    assert (both.evaluations, both.gradients) == (prob.model.a.calls + prob.model.b.calls, 0)
    assert one.evaluations == prob.model.a.calls


def test_implicit_components_are_counted():
    calls = []

    class Counting(SellarImplicitDis1):
        def apply_nonlinear(self, *vectors):
            calls.append("value")
            super().apply_nonlinear(*vectors)

        def linearize(self, *vectors):
            calls.append("gradient")
            super().linearize(*vectors)

    def build():
        prob = om.Problem()
        prob.model.add_subsystem("one", Counting(), promotes=["*"])
        prob.model.add_subsystem("two", SellarImplicitDis2(), promotes=["*"])
        prob.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
        prob.model.linear_solver = om.DirectSolver()
        prob.model.add_design_var("x", lower=5.0, upper=10.0)
        prob.model.add_objective("y2")
        prob.driver = slsqp()
        prob.setup()
        prob.set_val("x", 8.0)
        return prob

    build().run_driver()
    expected = calls.count("value"), calls.count("gradient")
    (row,) = compare(build, "own", disciplines=["one"]).rows
    assert (row.evaluations, row.gradients) == expected


@pytest.mark.parametrize("start_method", ["fork", "loky"])
def test_evaluations_in_workers_are_counted(start_method):
    driver = ALCDriver(disp=False, workers=2, start_method=start_method)
    one, two = compare(partial(allocation.build, 3), {"one": "ALC", "two": driver}).rows
    assert two.status == "SUCCESS"
    for name in ("evaluations", "gradients", "critical_path", "objective"):
        assert getattr(one, name) == getattr(two, name)


def test_the_critical_path_shortens_only_where_subproblems_are_independent():
    architectures = {"MDF": slsqp(maxiter=3), "ALC": "ALC"}
    architectures["relaxed"] = ALCDriver(disp=False, linking="relaxed", maxiter=3)
    rows = compare(partial(allocation.build, 8), architectures).rows
    mdf, alc, relaxed = (row.critical_path / (row.evaluations + row.gradients) for row in rows)
    assert mdf == 1
    assert 1 / 8 <= alc < 0.3
    assert relaxed > 0.8


def test_the_model_and_the_users_driver_are_left_as_they_were():
    made, driver = [], slsqp()
    handler = signal.getsignal(signal.SIGALRM)
    compare(lambda: made.append(pair()) or made[-1], [driver, "ALC"], time_limit=1000)
    assert not any("compute" in vars(prob.model.a) for prob in made)
    assert driver.result.exit_status == "NOT_RUN"
    assert signal.getsignal(signal.SIGALRM) is handler
    assert signal.getitimer(signal.ITIMER_REAL)[0] == 0
    assert not list(Path().iterdir())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_whole_model_judges_and_not_the_driver(sign):
    comparison = compare(partial(pair, sign=sign), ["ALC", Liar, slsqp(maxiter=1)])
    alc, liar, _ = comparison.rows
    assert comparison.optimum == pytest.approx(3 * sign, rel=1e-5)
    assert alc.design["a.x"] == pytest.approx(100, rel=1e-4)
    assert (liar.status, liar.objective, liar.violated) == ("SUCCESS", 20 * sign, "limit")
    assert liar.violation == pytest.approx((400 - 200) / 200)
    assert liar.error == pytest.approx(17 / 3, rel=1e-4)


def test_a_solver_that_does_not_converge_gives_no_objective():
    def build():
        prob = om.Problem()
        prob.model.add_subsystem("one", om.ExecComp("a = x + 2 * b"), promotes=["*"])
        prob.model.add_subsystem("two", om.ExecComp("b = 2 * a"), promotes=["*"])
        prob.model.nonlinear_solver = om.NonlinearBlockGS(iprint=-1)
        prob.model.add_design_var("x", lower=1.0, upper=2.0)
        prob.model.add_objective("a")
        return prob.setup()

    comparison = compare(build, Liar)
    assert np.isnan(comparison.rows[0].objective)
    assert "did not converge" in comparison.rows[0].message
    assert "No run ended at a feasible design" in str(comparison)


def test_starts_are_seeded_within_bounds_and_the_same_for_all():
    def starts(seed):
        rows = compare(pair, {"one": Liar, "two": Liar}, starts=4, seed=seed).rows
        return np.array([np.concatenate(list(row.design.values())) for row in rows])

    first = starts(1)
    assert first[:4].tolist() == first[4:].tolist() == starts(1)[:4].tolist()
    assert first[0].tolist() == [4, 400, 4]
    assert len(np.unique([first[1:4], starts(2)[1:4]])) == 18
    assert np.all((first >= [0, 200, 0]) & (first <= [10, 600, 5]))


def test_given_starts_and_a_function_that_draws_its_own():
    rows = compare(pair, Liar, starts=[{"a.x": 150.0}, {"y": 1}]).rows
    assert [row.objective for row in rows] == [11.25, 14]
    seeds = iter(range(100))
    one, two = compare(lambda: sellar.build(next(seeds)), {"one": Liar, "two": Liar}).rows
    assert one.objective == two.objective


def test_the_partition_of_the_problems_own_driver_is_kept():
    def build():
        prob = allocation.build(3)
        prob.driver = ALCDriver(partition={"pair": ["block0", "block1"], "one": ["block2"]})
        return prob

    (row,) = compare(build, "ALC").rows
    assert row.optimizations == 2 * row.rounds


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
def test_an_exception_is_a_row(error):
    def fail(component):
        if component.calls == 12:
            raise error("no licence")

    *failed, broken, stranger, liar = compare(
        partial(pair, fail), {"MDF": "MDF", "ALC": "ALC", "x": lambda: 1 / 0, "y": list, "z": Liar}
    ).rows
    for row in failed:
        assert row.status == "ERROR"
        assert "no licence" in row.message
        assert row.evaluations >= 12
        assert np.isfinite(row.objective)
    assert (broken.status, broken.message) == ("ERROR", "ZeroDivisionError: division by zero")
    assert "must return a Driver" in stranger.message
    assert liar.status == "SUCCESS"


def test_ctrl_c_ends_the_comparison():
    def interrupt(component):
        if component.calls == 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compare(partial(pair, interrupt), "ALC")


def test_the_time_limit_breaks_into_an_evaluation_that_hangs():
    def hang(component):
        if component.calls == 12:
            time.sleep(600)

    rows = compare(partial(pair, hang), ["MDF", "ALC", Liar], time_limit=0.5).rows
    assert [row.status for row in rows] == ["TIME_LIMIT", "TIME_LIMIT", "SUCCESS"]
    assert all(np.isfinite(row.objective) for row in rows)


def test_the_time_limit_holds_where_there_is_no_timer():
    found = []
    run = partial(compare, pair, ["MDF", "ALC"], time_limit=1e-9)
    thread = threading.Thread(target=lambda: found.extend(run().rows))
    thread.start()
    thread.join()
    assert [row.status for row in found] == ["TIME_LIMIT"] * 2


def test_the_table():
    comparison = compare(pair, {"ALC": "ALC", "short": slsqp(maxiter=1)}, starts=3, optimum=3)
    lines = str(comparison).splitlines()
    assert [line.split()[:2] for line in lines[2:4]] == [["ALC", "3/3"], ["short", "0/3"]]
    assert len({len(line) for line in lines[:4]}) == 1
    assert int(lines[2].split()[7]) == np.median([row.evaluations for row in comparison.rows[:3]])
    assert lines[-1] == "short: FAIL from start 0, 1, 2. Iteration limit reached"
    assert "short, start 2" in comparison.table(every_start=True)


def test_text_stays_text_in_the_csv_and_numbers_stay_numbers():
    labels = ["=1+1", "@SUM(A1)", " -2", "+x", "\t=1", 'a;=1,"b"\nc', "plain"]
    compare(partial(pair, sign=-1), dict.fromkeys(labels, Liar)).to_csv("rows.csv")
    with open("rows.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert [row["architecture"] for row in rows] == [f"'{x}" for x in labels[:5]] + labels[5:]
    assert (rows[0]["objective"], rows[0]["rounds"], rows[0]["error"]) == (-20, "", "")


def test_the_plot_ends_at_each_rows_figures():
    label = r"_$\notlatex{$"
    comparison = compare(sellar.build, {label: "ALC", "MDF": "MDF"}, optimum=sellar.OPTIMA[0])
    figure = comparison.plot()
    figure.savefig("error.png")
    (axes,) = figure.axes
    assert axes.get_legend().get_texts()[0].get_text() == label
    for row, line in zip(comparison.rows, axes.lines[::2], strict=True):
        spent, error = line.get_data()
        assert spent[-1] == row.evaluations + row.gradients
        assert error[-1] == max(row.error, row.violation, 1e-12)
        assert np.all(np.diff(spent) >= 0)
        assert error[0] > 0.01


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"make_problem": 3}, TypeError, "function that returns a new Problem"),
        ({"make_problem": lambda: None}, TypeError, "must return a Problem"),
        ({"make_problem": om.Problem}, RuntimeError, r"setup\(\)"),
        ({"make_problem": lambda: om.Problem().setup()}, ValueError, "no objective"),
        ({"architectures": ["BLISS"]}, ValueError, "no architecture 'BLISS'.*ALC"),
        ({"architectures": []}, ValueError, "no architecture to compare"),
        ({"architectures": [3]}, TypeError, "Give a name, a Driver"),
        ({"architectures": [slsqp(), slsqp()]}, ValueError, "Give a dict"),
        ({"starts": 0}, ValueError, "starts must be"),
        ({"starts": [{"z": 1}]}, ValueError, "names 'z'.*'a.x'"),
        ({"starts": [{"y": [1, 2]}]}, ValueError, "gives 'y'"),
        ({"time_limit": 0}, ValueError, "time_limit must be"),
        ({"optimum": np.nan}, ValueError, "optimum must be"),
        ({"disciplines": ["c"]}, ValueError, "names 'c'"),
    ],
)
def test_mistakes_are_refused_before_any_run(arguments, kind, message):
    with pytest.raises(kind, match=message):
        compare(**{"make_problem": pair} | arguments)


def test_one_problem_for_all_is_refused():
    prob = pair()
    with pytest.raises(ValueError, match="same Problem twice"):
        compare(lambda: prob)


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("ALC")])
def test_a_row_that_is_called_alc_takes_no_joint_step(name):
    assert resolve([name])[name](pair()).options["joint_steps"] is False


def test_the_manual_lists_every_architecture():
    text = (ROOT / "docs/comparing.md").read_text(encoding="utf-8")
    for name in NAMES:
        assert f"`{name}`" in text


def test_the_example():
    rows = runpy.run_path(str(ROOT / "examples/compare_architectures.py"))["comparison"].rows
    assert len(rows) == 15
    assert all(row.error < 1e-5 for row in rows if row.architecture == "ALC")
    assert Path("speed_reducer.csv").exists()


def test_a_false_success_of_mdf_is_not_passed_on():
    """The objective is so small that SLSQP's first step seems to gain nothing."""

    def tiny():
        problem = om.Problem(reports=False)
        problem.model.add_subsystem("a", om.ExecComp("f = 1e-5 * (1 + (x - 3)**2)"), promotes=["*"])
        problem.model.add_design_var("x", lower=-10.0, upper=10.0)
        problem.model.add_objective("f")
        return problem.setup()

    stopped, optimal = compare(tiny, ["MDF"], starts=[{"x": 1.0}, {"x": 3.0}]).rows
    assert (stopped.status, optimal.status) == ("VERIFICATION_FAILED", "SUCCESS")
    assert stopped.objective == pytest.approx(5e-5, rel=1e-3)
    assert "reaches 1e-05" in stopped.message
