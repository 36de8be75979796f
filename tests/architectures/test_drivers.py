"""Options, failures, resumption and workers, for every architecture."""

import re
import runpy
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from architectures.variants import DISTINCT, DRIVERS, run
from driver.small_models import design_of, pair
from driver.test_colorings import Overhang

from openmdao_alc import ALCDriver, read_history
from openmdao_alc.problems import geometric

ROOT = Path(__file__).parents[2]
WITH_DRIVERS = [
    "alternating",
    "distributed alternating",
    "relaxed inexact",
    "dqa",
    "inexact penalty",
]


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "newton"),
        ({"coordination": "distributed"}, "distributed alternating"),
        ({"linking": "relaxed"}, "relaxed inexact"),
        ({"linking": "relaxed", "method": "exact"}, "relaxed exact"),
    ],
)
def test_the_method_defaults_to_one_that_fits(options, method):
    prob = pair()
    prob.driver = ALCDriver(disp=False, maxiter=1, **options)
    prob.run_driver()
    assert prob.driver.history.method == method


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "newton", "coordination": "distributed"}, "has no master"),
        ({"method": "newton", "linking": "relaxed"}, "ties the subproblems"),
        ({"neighbours": {"part1": ["part2"]}}, "needs coordination='distributed'"),
        ({"coordination": "distributed", "neighbours": {"part1": ["p2"]}}, "'p2', which is not"),
        ({"coordination": "distributed", "neighbours": {}}, "'part1' with 'part2'.*'y'"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, reason):
    prob = pair()
    prob.driver = ALCDriver(disp=False, **options)
    with pytest.raises(ValueError, match=reason):
        prob.run_driver()
    assert design_of(prob) == pytest.approx(1)


def test_neighbours_are_lists():
    with pytest.raises(TypeError, match="list of names"):
        ALCDriver(neighbours={"part1": "part2"})


def test_target_cascading():
    result = run(
        geometric.build(), "distributed alternating", neighbours={"top": ["left", "right"]}
    )
    assert result.success, result.message
    assert result.objective == pytest.approx(geometric.OPTIMA[0], rel=1e-5)


@pytest.mark.parametrize("name", DISTINCT)
def test_an_infeasible_problem_is_called_so(name):
    result = run(pair(limit={"upper": 0.1}), name)
    assert result.exit_status == "INFEASIBLE", result.message
    assert result.iter_count <= 100
    assert "'mass'" in result.message


@pytest.mark.parametrize("name", DISTINCT)
def test_too_few_rounds_are_no_success(name):
    result = run(pair(), name, maxiter=2)
    assert (result.exit_status, result.iter_count) == ("ITERATION_LIMIT", 2)


@pytest.mark.parametrize("name", DISTINCT)
def test_evaluations_that_fail_now_and_then(name):
    def fault(part, outputs):
        if len(part.points) in (3, 4, 7, 12):
            raise om.AnalysisError("no mesh")

    prob = pair(fault)
    result = run(prob, name, tol=1e-3)
    assert result.success, result.message
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-2)


@pytest.mark.parametrize("name", DISTINCT)
def test_an_optimum_that_cannot_be_evaluated_is_no_success(name):
    def fault(part, outputs):
        if part.points[-1][0] > 3:
            raise om.AnalysisError("no mesh")

    result = run(pair(fault), name)
    assert result.exit_status == "EVALUATION_FAILED", result.message
    assert "no mesh" in result.message


@pytest.mark.parametrize("name", DISTINCT)
def test_resuming_keeps_the_progress(name):
    whole = run(pair(), name).iter_count
    first = (2 * whole) // 3
    run(pair(), name, recorder="./first.sql", maxiter=first, record_subproblems=True)
    history = read_history("first.sql")
    assert len(history) == first
    assert name == "idf" or len(history.iterations("part2", 1).objective) > 0
    prob = pair()
    result = run(prob, name, hotstart_file="first.sql")
    assert result.success, result.message
    assert prob.driver.history.rounds[0] == first + 1
    assert result.iter_count < whole


@pytest.mark.parametrize("name", DISTINCT)
def test_workers_change_no_bit(name):
    serial, parallel = pair(), pair()
    run(serial, name, maxiter=5)
    run(parallel, name, maxiter=5, workers=2)
    assert np.array_equal(serial.driver.history.objective, parallel.driver.history.objective)


@pytest.mark.parametrize("name", DISTINCT)
def test_a_subproblem_driver_is_used_or_refused(name):
    class Counting(om.ScipyOptimizeDriver):
        runs = 0

        def run(self):
            self.runs += 1
            return super().run()

    prob, own = pair(), Counting(optimizer="SLSQP", disp=False)
    prob.driver = DRIVERS[name](disp=False, tol=1e-2)
    prob.driver.set_subproblem_driver("part2", own)
    if name not in WITH_DRIVERS:
        with pytest.raises(ValueError, match="cannot be honoured"):
            prob.run_driver()
        return
    result = prob.run_driver()
    assert result.success, result.message
    assert own.runs == result.iter_count == result.optimizations["part2"]


def test_the_manual_runs():
    namespace = {}
    text = (ROOT / "docs/architectures.md").read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, namespace)
        assert namespace["result"].success


def test_table_1():
    table = runpy.run_path(str(ROOT / "benchmarks/table1.py"))
    runs = [table["coordinate"](seed, method="alternating") for seed in range(10)]
    assert sum(one.success and 2.62 <= one.deflection <= 2.78 for one in runs) >= 9


def test_traditional_alc_lets_no_beam_collapse():
    """From this start, the first relaxed problem is least where beam 1 carries no load."""
    table = runpy.run_path(str(ROOT / "benchmarks/table1.py"))
    found = table["coordinate"](2, linking="relaxed", method="exact")
    assert found.success and 2.68 <= found.deflection <= 2.78


def test_a_subproblem_of_another_form_also_does_without_a_coloring_that_lacks_entries():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("part", Overhang("cs"), promotes=["*"])
    total = om.ExecComp("f = sum(w * costs)", costs=np.ones(12), w=np.tile([1.0, 3.0], 6))
    prob.model.add_subsystem("total", total, promotes=["*"])
    prob.model.add_design_var("x", lower=-10.0, upper=10.0)
    prob.model.add_objective("f")
    result = run(prob.setup(force_alloc_complex=True), "exact penalty")
    assert result.success, result.message
    assert prob["x"] == pytest.approx(np.tile([2.5, 3.5], 6), rel=1e-3)
