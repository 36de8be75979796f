"""Real runs under mpiexec, on loopback. The scenes are in on_ranks.py."""

import sys
from pathlib import Path

import numpy as np
import pytest
from execution.launching import launch
from execution.parts import bits, cases, solve, squares

from openmdao_alc import read_history

SCRIPT = "on_ranks.py"
SAME_AS_SERIAL = ["optima", "iteration_limit", "own_starts"]
SCENES = ["resumed", "printing", "external", "absolute_paths", "hidden_path", "errors", "refusals"]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    job = launch(
        tmp_path_factory.mktemp("ranks"), 2, SCRIPT, SAME_AS_SERIAL + SCENES, OPENMDAO_USE_MPI="0"
    )
    assert (job.returncode, len(job.seen)) == (0, 2), job.errors
    return job


@pytest.fixture
def scenes(monkeypatch, tmp_path):
    pytest.importorskip("mpi4py")
    from execution import on_ranks

    monkeypatch.setattr(on_ranks, "HERE", tmp_path)
    return on_ranks


@pytest.mark.parametrize("scene", SAME_AS_SERIAL)
def test_every_rank_ends_with_the_serial_bits(job, scenes, scene):
    serial = getattr(scenes, scene)()
    assert [seen[scene] for seen in job.seen] == [serial, serial]


def test_the_ranks_share_the_work_and_one_prints(job):
    assert all(seen["printing"] for seen in job.seen)
    assert job.printed.count("SUCCESS") == 1


def test_recording_and_resuming_with_a_users_driver(job, scenes):
    serial = scenes.resumed("serial")
    assert serial["status"] == "SUCCESS"
    assert [seen["resumed"] for seen in job.seen] == [serial, serial]
    assert cases(job.folder / "ranks.sql") == cases("serial.sql")
    assert cases(job.folder / "ranks_own.sql") == cases("serial_own.sql") != []
    ours, theirs = read_history(job.folder / "ranks.sql"), read_history("serial.sql")
    np.testing.assert_equal(*(tuple(h.iterations("second", 5)) for h in (ours, theirs)))


def test_external_codes_do_not_collide(job):
    serial, home = bits(solve(squares())), str(job.folder)
    first, second = (seen["external"] for seen in job.seen)
    assert first == [serial, [home], home]
    found, (private,), after = second
    assert (found, after) == (serial, home)
    assert not Path(private).exists()
    assert [seen["absolute_paths"] for seen in job.seen] == [serial, serial]
    assert "both write" in job.errors


def test_every_rank_joins_a_writer_with_its_reader(job, scenes):
    serial, subproblems = scenes.hidden_path()
    assert serial["status"] == "SUCCESS" and list(subproblems) == ["c0", "c1"]
    assert [seen["hidden_path"] for seen in job.seen] == [[serial, subproblems]] * 2


def test_an_error_on_one_rank_is_raised_on_all(job):
    for seen in job.seen:
        assert len(seen["errors"]) == 6
        assert all("ZeroDivisionError" in text and "no mesh" in text for text in seen["errors"])
    assert "in MPI rank 1" in job.seen[0]["errors"][4]
    assert "in faulty_mesher" in job.seen[0]["errors"][4]


def test_refusals_reach_every_rank(job):
    for seen in job.seen:
        models, workers, hotstart = seen["refusals"]
        assert "must build the same model" in models
        assert "start more ranks" in workers
        assert "missing.sql" in hotstart


def test_more_ranks_than_subproblems(tmp_path, scenes):
    job = launch(tmp_path, 3, SCRIPT, ["idle_ranks"], OPENMDAO_USE_MPI="0")
    serial = scenes.idle_ranks()
    assert len(serial["evaluations"]) == 2
    assert [seen["idle_ranks"] for seen in job.seen] == [serial] * 3, job.errors


def test_a_problem_on_all_ranks_gets_a_whole_model_on_each(tmp_path):
    job = launch(tmp_path, 2, SCRIPT, ["world_problem", "plain_script"])
    serial = bits(solve(squares()))
    assert job.seen == [{"world_problem": serial, "plain_script": [serial] * 2}] * 2, job.errors
    assert read_history(tmp_path / "world.sql").exit_status == "SUCCESS"


@pytest.mark.parametrize(
    ("scene", "message"),
    [("uncaught_before_the_run", "unable to open"), ("uncaught_in_a_round", "no mesh")],
)
def test_an_uncaught_error_ends_the_job(tmp_path, scene, message):
    job = launch(tmp_path, 2, SCRIPT, [scene], OPENMDAO_USE_MPI="0")
    assert job.returncode != 0
    assert message in job.errors


def test_run_parallel_without_mpiexec_is_serial():
    pytest.importorskip("mpi4py")
    assert bits(solve(squares(), run_parallel=True)) == bits(solve(squares()))


def test_run_parallel_without_mpi4py_says_what_to_install(monkeypatch):
    prob = squares()
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ImportError, match="pip install mpi4py"):
        solve(prob, run_parallel=True)
