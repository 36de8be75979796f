"""Options that limit a run, and those that a script has kept from another driver."""

import sqlite3

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair, solve

from openmdao_alc import ALCDriver, CollaborativeDriver, IDFDriver


@pytest.mark.parametrize("driver", [ALCDriver, IDFDriver, CollaborativeDriver])
def test_the_time_limit_ends_a_run_after_the_round_under_way(driver):
    prob = pair()
    prob.driver = driver(disp=False, time_limit=1e-9)
    result = prob.run_driver()
    assert (result.success, result.exit_status, result.iter_count) == (False, "TIME_LIMIT", 1)
    assert "time_limit" in result.message
    assert result.objective == prob["cost"].item()


def test_a_run_that_met_its_time_limit_resumes():
    solve(pair(), "./cases.sql", time_limit=1e-9)
    prob = pair()
    result = solve(prob, hotstart_file="cases.sql", time_limit=600)
    assert result.success and result.objective == pytest.approx(3.5, rel=1e-6)
    assert prob.driver.history.rounds[0] == 2


@pytest.mark.parametrize("allowed", [True, False])
def test_joint_steps_reach_the_method(allowed):
    seen = []

    class Watched(ALCDriver):
        def _settings(self):
            seen.append(super()._settings())
            return seen[-1]

    prob = pair()
    prob.driver = Watched(disp=False, joint_steps=allowed)
    assert prob.run_driver().success
    assert [(s.joint_steps, s.deadline) for s in seen] == [(allowed, np.inf)]


def test_all_that_was_meant_for_pyoptsparse_is_named_in_one_warning():
    prob = pair()
    prob.driver = driver = ALCDriver(disp=False, gradient_method="openmdao")
    driver.options.update({"title": "wing", "print_opt_prob": False, "user_terminate_signal": None})
    driver.options.update({"hist_file": "history.db", "output_dir": "."})
    driver.use_fixed_coloring()
    with pytest.warns(om.DriverWarning) as caught:
        result = prob.run_driver()
    (text,) = [str(warning.message) for warning in caught if warning.category is om.DriverWarning]
    assert "'title', 'print_opt_prob', 'hist_file', 'output_dir', the coloring" in text
    assert result.success and driver.fail is False
    assert driver.iter_count == result.iter_count


def test_a_script_that_has_its_driver_take_differences_needs_no_partials():
    def refuse(inputs, partials):
        raise NotImplementedError

    prob = pair()
    prob.model.part2.compute_partials = refuse
    assert solve(prob, gradient_method="pyopt_fd").success
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-5)


def test_no_rounds_only_runs_the_model():
    prob = pair()
    result = solve(prob, "./cases.sql", maxiter=0, disp=True)
    assert (result.exit_status, result.iter_count, prob.driver.fail) == ("ITERATION_LIMIT", 0, True)
    assert result.objective == prob["cost"].item() == 9
    assert design_of(prob).tolist() == [1, 1, 1]


def test_openmdaos_scaling_report_is_written_if_it_is_active():
    prob = pair(reports=["scaling"])
    assert solve(prob).success
    assert "part1.x" in (prob.get_reports_dir() / "driver_scaling_report.html").read_text("utf-8")


@pytest.mark.parametrize("cases", [0, 2, None])
def test_a_full_disk_is_named_and_leaves_the_best_design(cases):
    class FillsUp(om.SqliteRecorder):
        def record_iteration_driver(self, driver, data, metadata):
            if driver.iter_count > (rounds if cases is None else cases):
                raise sqlite3.OperationalError("database or disk is full")
            super().record_iteration_driver(driver, data, metadata)

    rounds, prob = solve(pair()).iter_count, pair()
    prob.driver = ALCDriver(disp=False)
    prob.driver.add_recorder(FillsUp("./cases.sql"))
    lost = rounds if cases is None else cases + 1
    with pytest.raises(OSError, match=rf"round {lost} could not .*cases\.sql.*disk is full"):
        prob.run_driver()
    history = prob.driver.history
    assert prob["part2.x"] == history.design["part2.x"][history.final_round - 1] != 1
    assert prob.driver.result.objective == prob["cost"].item()
    assert prob.driver.result.exit_status == "ERROR"
