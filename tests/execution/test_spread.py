"""Models that OpenMDAO sets up across ranks, with PETSc. The scenes are in on_spread_ranks.py."""

import os
import re
import shutil
from importlib.util import find_spec

import openmdao.api as om
import pytest
from execution import spread_models
from execution.launching import launch
from models import generator
from models.checks import solve_all_in_one

from openmdao_alc import ALCDriver, read_history

if not (find_spec("petsc4py") or os.environ.get("ALC_REQUIRE_PETSC")):
    pytest.skip("models across MPI ranks need PETSc: see docs/parallel.md", allow_module_level=True)

SCRIPT = "on_spread_ranks.py"
POINTS = [f"points.p{k}" for k in range(4)]
ON_TWO = {
    "points": (9.0, POINTS),
    "one_mesh": (9.0, POINTS),
    "one_file": (9.0, ["model"]),
    "all_within_points": (2.0, ["both.a", "both.b"]),
    "sellar": (3.18339395, ["cycle.d1", "cycle.d2"]),
    "balanced": (9.0, ["model"]),
    "field_forward": (4.0, ["a", "b"]),
    "field_reverse": (4.0, ["a", "b"]),
    "field_by_krylov": (4.0, ["a", "b"]),
    "preconditioned": (4.0, ["a", "b"]),
    "under_the_roots_solvers": (4.0, ["model"]),
    "distributed_goals": (0.5, ["bowls", "b"]),
    "differenced_cells": (-48.0, ["model"]),
    "collective": (4.0, ["a", "b"]),
    "differenced": (4.0, ["both.a", "both.b"]),
    "parallel_differences": (4.0, ["a", "b"]),
    "discrete": (4.0, ["a", "b"]),
    "with_run_parallel": (4.0, ["both.a", "both.b"]),
    "own_driver": (9.0, POINTS),
    "partition": (9.0, ["low", "high"]),
    "integers": (9.0, POINTS),
    "idf": (9.0, POINTS),
}
ON_THREE = {
    "nested": (9.0, [f"outer.inner.p{k}" for k in range(4)]),
    "two_of_three": (4.0, ["both.a", "both.b"]),
    "one_mesh": (9.0, POINTS),
    "recorded": (9.0, POINTS),
}
OTHERS = [
    *("random_models", "places", "own_starts", "noise_by_rank", "failed_points", "singular"),
    *("beside_a_slow_child", "errors", "arithmetic", "refusals", "time_limit", "begun"),
    *("colored", "forward_flow", "adjoint_mesh", "differenced_mesh"),
    *("failing_constant", "beside_a_busy_rank"),
]


def finished(folder, ranks, scenes):
    job = launch(folder, ranks, SCRIPT, scenes)
    assert (job.returncode, len(job.seen)) == (0, ranks), job.errors
    return job


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return finished(tmp_path_factory.mktemp("two"), 2, [*ON_TWO, *OTHERS])


@pytest.fixture(scope="module")
def three(two, tmp_path_factory):
    folder = tmp_path_factory.mktemp("three")
    shutil.copy(two.folder / "job.sql", folder)
    return finished(folder, 3, ON_THREE)


def agreed(job, scene):
    """Return what every rank saw."""
    first, *others = (seen[scene] for seen in job.seen)
    assert others == [first] * len(others)
    return first


def assert_reaches(found, optimum):
    assert found["status"] == "SUCCESS"
    assert found["objective"] == found["in_model"] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize(("ranks", "scene"), [(2, s) for s in ON_TWO] + [(3, s) for s in ON_THREE])
def test_every_rank_ends_at_the_optimum(request, ranks, scene):
    job = request.getfixturevalue("two" if ranks == 2 else "three")
    optimum, subproblems = (ON_TWO if ranks == 2 else ON_THREE)[scene]
    assert_reaches(found := agreed(job, scene), optimum)
    assert found["subproblems"] == subproblems


def test_random_models_in_a_parallel_group_match_slsqp(two):
    for seed, found in agreed(two, "random_models"):
        prob, disciplines = generator.build(seed, "fwd")
        assert_reaches(found, solve_all_in_one(prob))
        assert len(found["subproblems"]) == disciplines


def test_points_stay_on_their_ranks_and_the_model_is_left_as_it_was(two):
    for seen in two.seen:
        ran, owned, names, is_clean = seen["places"]
        assert ran == owned and len(owned) == 2
        assert names == POINTS and is_clean


@pytest.mark.parametrize(
    ("scene", "optimum", "in_full"),
    [
        *(("colored", -48.0, 24), ("forward_flow", 4.0, 20)),
        *(("adjoint_mesh", 9.0, 40), ("differenced_mesh", 9.0, 40)),
    ],
)
def test_a_gradient_takes_far_fewer_calls_than_a_full_jacobian(two, scene, optimum, in_full):
    found, calls, gradients = agreed(two, scene)
    assert_reaches(found, optimum)
    assert 0 < calls < gradients * in_full / 2


def test_a_constant_that_fails_is_named(two):
    assert re.match("AnalysisError.*no design can help.*no table", agreed(two, "failing_constant"))


def test_the_start_is_that_of_rank_0(two):
    assert agreed(two, "own_starts")["x"] > 1.5


def test_noise_on_one_rank_does_not_part_the_ranks(two):
    assert agreed(two, "noise_by_rank") == pytest.approx(4.0, rel=1e-5)


def test_a_point_that_fails_on_one_rank_fails_on_all(two):
    (in_a_round, at_the_start), *failures = agreed(two, "failed_points")
    assert all(failures)
    assert_reaches(in_a_round, 4.0)
    assert_reaches(at_the_start, 9.0)


def test_a_rank_that_has_failed_waits_for_a_slow_child(two):
    assert_reaches(agreed(two, "beside_a_slow_child"), 9.0)


def test_a_rank_that_has_failed_waits_for_one_that_is_busy(two):
    found, has_failed = agreed(two, "beside_a_busy_rank")
    assert has_failed
    assert_reaches(found, 9.0)


def test_a_singular_petsc_solver_is_a_failed_point(two):
    found, met = agreed(two, "singular")
    assert met
    assert_reaches(found, 4.0)


def test_an_error_on_one_rank_is_raised_on_all_and_restores_the_start(two):
    found = agreed(two, "errors")
    assert len(found) == 12
    for text, z in found:
        assert text.startswith("KeyError") and "no mesh" in text and z == 1.0


def test_an_error_of_arithmetic_that_stops_the_run_is_raised(two):
    assert agreed(two, "arithmetic").startswith("ZeroDivisionError")


def test_refusals_reach_every_rank_before_any_evaluation(two):
    texts, evaluations = agreed(two, "refusals")
    words = ["workers", "private_folders", "distributed 'a.field.u'", "'points.p9'", "missing.sql"]
    words.append("without mpiexec")
    assert all(word in text for word, text in zip(words, texts, strict=True))
    assert evaluations == 0


def test_the_clock_is_that_of_rank_0(two):
    assert agreed(two, "time_limit")["status"] == "TIME_LIMIT"


def test_one_file_holds_all_ranks_values_and_resumes_on_three(three):
    assert [path.name for path in three.folder.rglob("job.sql*")] == ["job.sql"]
    assert agreed(three, "recorded")["rounds"] < agreed(three, "nested")["rounds"]
    reader = om.CaseReader(three.folder / "job.sql")
    for case in (reader.get_case(1), last := reader.get_case(-1)):
        for k in range(4):
            assert case[f"m{k}"] == pytest.approx(case[f"x{k}"])
    assert last["f"] == pytest.approx(9.0, rel=1e-5)
    assert last.derivatives["f", "x3"] == pytest.approx(-2.0, rel=1e-3)
    assert read_history(three.folder / "job.sql").exit_status == "SUCCESS"


def test_that_file_resumes_on_one_rank(two, capsys):
    prob = om.Problem(spread_models.points(), reports=False)
    prob.driver = ALCDriver(hotstart_file=two.folder / "job.sql")
    assert prob.setup().run_driver().objective == pytest.approx(9.0, rel=1e-5)
    assert "Going on from round 2" in capsys.readouterr().out


def test_a_rank_that_leaves_the_others_in_a_collective_call_ends_the_job(tmp_path):
    job = launch(tmp_path, 2, SCRIPT, ["left_in_a_collective_call"])
    assert job.returncode != 0
    assert "no mesh on this rank" in job.errors and "raised in MPI rank 1" in job.errors
