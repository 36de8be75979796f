import gc
import os
import runpy
import signal
import sys
import threading
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
import psutil
import pytest
from execution.parts import OPTIMUM, ExternalPart, bits, cases, living, solve, squares
from models import zoo
from threadpoolctl import threadpool_info, threadpool_limits

from openmdao_alc import (
    ALCDriver,
    CollaborativeDriver,
    ConstraintMarginDriver,
    IDFDriver,
    PenaltyDecompositionDriver,
    read_history,
)
from openmdao_alc.execution import processes
from openmdao_alc.problems import allocation, geometric, sellar, speed_reducer, three_beams

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="most of these fork"),
    pytest.mark.filterwarnings("error:.*one after another"),
]
FORK = {"workers": 2, "start_method": "fork"}
WITH_PART1 = "'part1'(, 'part2')?"
"""Measured times decide which other subproblems share its worker."""


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children(recursive=True))
    yield
    left = living(set(psutil.Process().children(recursive=True)) - before)
    assert [p for p in left if "resource_tracker" not in " ".join(p.cmdline())] == []


def in_workers(action):
    parent = os.getpid()
    return lambda part: action(part) if os.getpid() != parent else None


def log(path, text):
    with open(path, "a") as file:
        print(text, file=file)


@pytest.mark.parametrize("problem", [three_beams, sellar, geometric, speed_reducer, allocation])
def test_workers_give_the_serial_bits(problem):
    serial = bits(solve(problem.build()))
    assert serial["status"] == "SUCCESS"
    assert bits(solve(problem.build(), workers=3, start_method="fork")) == serial


def test_a_run_that_fails_gives_the_serial_bits_too():
    serial = bits(solve(zoo.loop_left_to_the_root(), maxiter=3, method="alternating"))
    assert serial["status"] == "ITERATION_LIMIT"
    assert (
        bits(solve(zoo.loop_left_to_the_root(), maxiter=3, method="alternating", **FORK)) == serial
    )


@pytest.mark.parametrize(
    "driver",
    [
        IDFDriver,
        CollaborativeDriver,
        PenaltyDecompositionDriver,
        ConstraintMarginDriver,
        partial(ALCDriver, method="exact"),
        partial(ALCDriver, coordination="distributed"),
        partial(ALCDriver, linking="relaxed"),
    ],
)
def test_every_architecture_gives_its_serial_bits(driver):
    def run(**options):
        prob = three_beams.build()
        prob.driver = driver(disp=False, maxiter=4, **options)
        prob.run_driver()
        return bits(prob)

    assert run(**FORK) == run()


def test_the_example():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/parallel.py"))
    assert example["result"].objective == pytest.approx(allocation.optimum(8), rel=1e-6)


def test_workers_last_and_are_no_more_than_the_subproblems():
    solve(squares(hook=in_workers(lambda p: log("pids", os.getpid()))), **FORK | {"workers": 50})
    assert len(set(Path("pids").read_text().split())) == 3


def test_a_workers_garbage_collector_leaves_the_inherited_model_alone():
    def hook(part):
        log("walked", any(one is part for one in gc.get_objects()))

    frozen = gc.get_freeze_count()
    solve(squares(hook=in_workers(hook)), **FORK)
    assert set(Path("walked").read_text().split()) == {"False"}
    assert gc.get_freeze_count() <= frozen


def test_two_costly_blocks_are_parted(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def hook(part):
        clock[0] += 0.0 if part.name == "part1" else 1.0
        log(part.name, os.getpid())

    solve(squares(hook=in_workers(hook)), **FORK)
    first, third = (Path(name).read_text().split() for name in ("part0", "part2"))
    assert first[0] == third[0]
    assert first[-1] != third[-1]


@pytest.mark.parametrize("start_method", ["fork", "loky"])
def test_a_killed_worker_is_replaced(start_method):
    def die_once(part):
        if part.name == "part1":
            log("calls", os.getpid())  # counted across workers, since it may move
            if len(Path("calls").read_text().split()) == 3:
                os.kill(os.getpid(), signal.SIGKILL)

    with pytest.warns(om.DriverWarning, match=f"{WITH_PART1} was killed by SIGKILL"):
        prob = solve(squares(hook=in_workers(die_once)), workers=2, start_method=start_method)
    assert bits(prob) == bits(solve(squares()))


def test_a_worker_that_is_killed_while_idle_is_replaced():
    class Killer(om.SqliteRecorder):
        def record_iteration_driver(self, driver, *arguments):
            if driver.iter_count == 2:
                for child in psutil.Process().children():
                    if child.cmdline() == psutil.Process().cmdline():
                        child.kill()

    prob = zoo.loop_left_to_the_root()
    prob.driver = ALCDriver(disp=False, **FORK)
    prob.driver.add_recorder(Killer("cases.sql"))
    with pytest.warns(om.DriverWarning, match="killed"):
        prob.run_driver()
    assert bits(prob) == bits(solve(zoo.loop_left_to_the_root()))


@pytest.mark.filterwarnings("ignore:.*A new one")
def test_a_subsystem_that_always_crashes_ends_the_run():
    crash = in_workers(lambda part: os._exit(7) if part.name == "part1" else None)
    with pytest.raises(RuntimeError, match=f"{WITH_PART1} ended with exit code 7, 3 times"):
        solve(squares(hook=crash), **FORK)


@pytest.mark.parametrize("kind", ["plain", "unpicklable", "exit"])
def test_an_exception_arrives_with_its_class_and_traceback(kind):
    class Awkward(Exception):
        def __init__(self, what, lock):
            super().__init__(f"no {what}")
            self.lock = lock

    error = {
        "plain": KeyError("no mesh"),
        "unpicklable": Awkward("mesh", threading.Lock()),
        "exit": SystemExit("no mesh"),
    }[kind]

    def faulty_mesher(part):
        if part.name == "part1":
            raise error
        time.sleep(600)  # the error does not wait for the other worker

    prob = squares(hook=in_workers(faulty_mesher))
    with pytest.raises(type(error), match="no mesh") as caught:
        solve(prob, **FORK)
    assert "in faulty_mesher" in str(caught.value.__cause__)
    assert kind == "exit" or "subproblem 'part1'" in caught.value.__notes__[0]
    assert prob.get_val("part1.x") == 0.5


def test_warnings_and_printing_arrive(capfd):
    def hook(part):
        warnings.warn("the mesh is coarse", RuntimeWarning, stacklevel=1)
        print("meshing", part.name)

    with pytest.warns(RuntimeWarning, match="the mesh is coarse"):
        solve(squares(hook=in_workers(hook)), **FORK)
    assert "meshing part2" in capfd.readouterr().out


def test_blas_threads_are_limited_alike_and_given_back():
    def threads():
        return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    with threadpool_limits(2):
        for options in ({}, FORK):
            solve(squares(hook=lambda part: log("limited", threads())), **options)
            solve(squares(hook=lambda part: log("free", threads())), blas_threads=None, **options)
        assert threads() == 2
    assert set(Path("limited").read_text().split()) == {"1"}
    assert set(Path("free").read_text().split()) == {"2"}


def test_a_model_that_can_be_neither_forked_nor_cloned_runs_in_serial():
    release = threading.Event()
    thread = threading.Thread(target=release.wait, name="licence")
    thread.start()
    prob = squares()
    prob.model.part1.handle = threading.Lock()
    try:
        with pytest.warns(om.DriverWarning, match="one after another.*_thread.lock.*thread '"):
            solve(prob, workers=2)
    finally:
        release.set()
        thread.join()
    assert bits(prob) == bits(solve(squares()))


def test_a_clone_that_cannot_be_loaded_runs_in_serial():
    class Fragile:
        def __reduce__(self):
            return int, ("no licence",)

    prob = squares()
    prob.model.part1.handle = Fragile()
    with pytest.warns(om.DriverWarning, match="one after another.*no licence"):
        solve(prob, workers=2, start_method="loky")
    assert prob.driver.result.success


def test_only_linux_forks(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert "Linux" in processes.fork_hazard()


def recorded(name, **options):
    prob = zoo.state_in_a_solving_group()
    prob.driver = ALCDriver(disp=False, record_subproblems=True, **options)
    recorder = om.SqliteRecorder(Path(f"{name}.sql").resolve())
    for requester in (prob.driver, prob.model.first, prob.model.first.nonlinear_solver):
        requester.add_recorder(recorder)
    own = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
    own.add_recorder(om.SqliteRecorder(Path(f"{name}_own.sql").resolve()))
    prob.driver.set_subproblem_driver("second", own)
    prob.run_driver()
    prob.cleanup()
    return prob


@pytest.mark.parametrize("start_method", ["fork", "loky"])
def test_every_recorder_and_a_users_driver_work_as_in_serial(start_method):
    serial = recorded("serial")
    assert bits(recorded("parallel", workers=2, start_method=start_method)) == bits(serial)
    assert cases("parallel_own.sql") == cases("serial_own.sql") != []
    assert cases("parallel.sql") == cases("serial.sql")
    assert len(Counter(source for source, _ in cases("parallel.sql"))) == 3
    ours, theirs = (read_history(f"{n}.sql").iterations("first", 2) for n in ("parallel", "serial"))
    np.testing.assert_equal(tuple(ours), tuple(theirs))


def test_workers_resume_as_a_serial_run_does():
    def run(name, **options):
        prob = three_beams.build()
        prob.driver = ALCDriver(disp=False, hotstart_file=Path(name).resolve(), **options)
        prob.driver.add_recorder(om.SqliteRecorder(Path(name).resolve()))
        prob.run_driver()
        prob.cleanup()
        return prob

    run("serial.sql", maxiter=4), run("parallel.sql", maxiter=4, **FORK)
    resumed = run("parallel.sql", **FORK)
    assert resumed.driver.result.success
    assert resumed.driver.history.rounds[0] == 5
    assert bits(resumed) == bits(run("serial.sql"))


@pytest.mark.parametrize("folder", [".", "run/deep", "../beside"])
def test_external_codes_do_not_collide(folder, tmp_path, monkeypatch):
    (tmp_path / "home" / folder).mkdir(parents=True)
    (tmp_path / "scratch").mkdir()
    monkeypatch.chdir(tmp_path / "home")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "scratch"))

    def hook(part):
        log(tmp_path / "files", Path(part.files[0]).resolve())
        Path(f"{part.name}.result").touch()

    prob = solve(squares(ExternalPart, folder=folder, hook=in_workers(hook)), **FORK)
    assert prob.get_val("cost") == pytest.approx(OPTIMUM)
    assert bits(prob) == bits(solve(squares()))
    assert len(set((tmp_path / "files").read_text().split())) == 2
    assert float(Path(folder, "in.txt").read_text()) == pytest.approx(-4 / 3, abs=1e-5)
    assert len(list(Path().glob("*.result"))) == 3
    assert list((tmp_path / "scratch").iterdir()) == []


def test_private_folders_on_request_hold_what_is_read_and_what_is_written():
    Path("tables").mkdir()
    Path("tables/drag.txt").write_text("table")
    Path("work").mkdir()

    def hook(part):
        Path("work/name").write_text(part.name)
        time.sleep(0.01)
        assert Path("work/name").read_text() == part.name
        assert Path("tables/drag.txt").read_text() == "table"

    assert solve(squares(hook=hook), private_folders=True, **FORK).driver.result.success


def test_external_codes_that_share_an_absolute_path_run_in_serial(tmp_path):
    with pytest.warns(om.DriverWarning, match="'part0' and 'part1' both write .*in.txt"):
        prob = solve(squares(ExternalPart, folder=str(tmp_path)), **FORK)
    assert prob.get_val("cost") == pytest.approx(OPTIMUM)
