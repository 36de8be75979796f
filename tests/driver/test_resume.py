"""A run that is stopped, in any way, goes on from its recorder's file."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import BUMP, design_of, pair, solve

import openmdao_alc
from openmdao_alc import ALCDriver, read_history
from openmdao_alc.problems import allocation, count_evaluations, three_beams

PROOF = 4
"""Every run pays about this many evaluations a subproblem for the proof, however near it starts."""
SCRIPT = """
import json, os, sys
import numpy as np
import openmdao.api as om
from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation, count_evaluations

signal_number, when = map(int, sys.argv[1:])
prob = allocation.build(6)
evaluate = allocation.Block.evaluate

def evaluate_or_die(*arguments):
    if count_evaluations(prob).values == when:
        os.kill(os.getpid(), signal_number)
    evaluate(*arguments)

allocation.Block.evaluate = evaluate_or_die
prob.driver = ALCDriver(disp=False, hotstart_file="cases.sql")
prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
result = prob.run_driver()
print(json.dumps([result.exit_status, result.objective, count_evaluations(prob).values]))
"""


def run_script(signal_number=0, when=-1):
    Path("job.py").write_text(SCRIPT)
    return subprocess.run(
        [sys.executable, "job.py", str(int(signal_number)), str(when)],
        env=os.environ | {"PYTHONPATH": str(Path(openmdao_alc.__file__).parents[1])},
        capture_output=True,
        text=True,
        timeout=200,
        # A shell's background job ignores Ctrl-C, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def evaluations_of(prob, **options):
    assert solve(prob, **options).success
    return count_evaluations(prob).values


def beyond_the_proof(prob):
    return count_evaluations(prob).values - PROOF * len(prob.driver.subproblems)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_the_same_script_finishes_what_a_signal_ended(name):
    whole = evaluations_of(allocation.build(6))
    number = getattr(signal, name)
    killed = run_script(number, int(0.7 * whole))
    assert killed.returncode == -number, killed.stderr
    before = read_history("job_out/cases.sql")
    assert before.exit_status is None

    resumed = run_script()
    assert resumed.returncode == 0, resumed.stderr
    status, objective, evaluations = json.loads(resumed.stdout)
    assert status == "SUCCESS"
    assert objective == pytest.approx(allocation.optimum(6), rel=1e-6)
    proof = (PROOF + 1) * 6  # with the evaluation that checks the derivatives
    assert evaluations - proof <= 0.6 * (whole - proof)

    after = read_history("job_out/cases.sql")
    assert after.exit_status == "SUCCESS"
    assert after.rounds.tolist() == list(range(1, len(after) + 1))
    assert after.objective[: len(before)].tolist() == before.objective.tolist()
    cases = om.CaseReader("job_out/cases.sql").get_cases("driver")
    assert len({case.name for case in cases}) == len(after) + 1
    assert cases[-1]["total.cost"] == objective


def test_a_write_that_a_kill_cut_short_is_rolled_back():
    solve(pair(), "./cases.sql", maxiter=3)
    half_written = """
import os, sqlite3
database = sqlite3.connect("cases.sql")
database.execute("PRAGMA cache_size = 1")
database.execute("UPDATE driver_iterations SET msg = hex(zeroblob(100000))")
os._exit(1)
"""
    subprocess.run([sys.executable, "-c", half_written], timeout=100)
    assert Path("cases.sql-journal").exists()
    assert len(read_history("cases.sql")) == 3
    assert solve(pair(), "./cases.sql", hotstart_file="cases.sql").success


@pytest.mark.parametrize("method", ["newton", "alternating"])
def test_resuming_into_another_file_leaves_the_first_alone(method):
    whole = three_beams.build()
    rounds = solve(whole, method=method, tol=1e-4).iter_count
    solve(three_beams.build(), "./first.sql", method=method, tol=1e-4, maxiter=int(0.7 * rounds))
    first = Path("first.sql").read_bytes()
    prob = three_beams.build(seed=2)
    result = solve(prob, "./second.sql", method=method, tol=1e-4, hotstart_file=Path("first.sql"))
    assert result.success
    assert result.objective == pytest.approx(whole.driver.result.objective, rel=1e-3)
    assert beyond_the_proof(prob) <= 0.6 * beyond_the_proof(whole)
    assert read_history("second.sql").rounds[0] == int(0.7 * rounds) + 1
    assert Path("first.sql").read_bytes() == first


@pytest.mark.parametrize("seed", range(12))
def test_a_resumed_run_keeps_to_its_local_optimum(seed):
    whole = solve(three_beams.build(seed))
    solve(three_beams.build(seed), "./cases.sql", maxiter=whole.iter_count // 2)
    resumed = solve(three_beams.build(seed), hotstart_file="cases.sql")
    assert resumed.success
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-5)


def test_the_same_driver_goes_on_in_its_own_file():
    prob = pair()
    solve(prob, "./cases.sql", hotstart_file="cases.sql", maxiter=np.int64(2))
    prob.run_driver()
    assert read_history("cases.sql").rounds.tolist() == [1, 2, 3, 4]
    names = om.CaseReader("cases.sql").list_cases("driver", out_stream=None)
    assert len(set(names)) == 6


def test_a_changed_bound_makes_a_warm_start():
    solve(allocation.build(6), "./cases.sql")
    cold, prob = allocation.build(6, budget=55.0), allocation.build(6, budget=55.0)
    assert solve(cold).success
    assert solve(prob, hotstart_file="cases.sql").success
    assert beyond_the_proof(prob) < 0.6 * beyond_the_proof(cold)
    assert prob["total.cost"] == pytest.approx(allocation.optimum(6, budget=55.0), rel=1e-6)


def test_a_design_outside_new_bounds_and_another_method():
    solve(pair(), "./cases.sql")
    prob = pair(x={"lower": 0.1, "upper": 3.5})
    assert solve(prob, hotstart_file="cases.sql", method="alternating").success
    assert max(x for x, _ in prob.model.part2.points) <= 3.5
    assert design_of(prob) == pytest.approx([2.5, 3.5, 2], rel=1e-4)


def test_every_recorder_on_the_file_keeps_its_cases():
    def run(**options):
        prob = pair()
        recorder = om.SqliteRecorder("./cases.sql")
        prob.driver = ALCDriver(disp=False, hotstart_file="cases.sql", **options)
        for requester in (prob, prob.driver, prob.model.part1):
            requester.add_recorder(recorder)
        prob.setup()
        prob.run_model(case_prefix=f"before{len(options)}")
        prob.run_driver()
        prob.record(f"after{len(options)}")
        prob.cleanup()
        return prob.model.part1.points

    points = run(maxiter=3) + run()
    reader = om.CaseReader("cases.sql")
    assert reader.list_cases("problem", out_stream=None) == ["after1", "after0"]
    cases = reader.get_cases("root.part1", recurse=False)
    assert [case.inputs["part1.x"].item() for case in cases] == [x for x, _ in points]
    everything = reader.get_cases()
    assert [case.counter for case in everything] == list(range(1, len(everything) + 1))


@pytest.mark.parametrize(
    ("other", "options", "difference"),
    [
        (three_beams.build, {}, "objectives differ.*minimize cost.*minimize beam1.deflection"),
        (lambda: pair(objective={"ref": -1.0}), {}, "maximize cost"),
        (pair, {"partition": {"a": ["part1"], "part2": ["part2"]}}, "only the file has part1"),
        (pair, {"partition": {"part2": ["part1"], "part1": ["part2"]}}, "subproblem"),
        (lambda: pair(x={"lower": 1.0, "units": "g"}), {}, r"part1.x \(kg\).*part1.x \(g\)"),
        (lambda: pair(limit={"upper": 6.0, "alias": "cap"}), {}, "links.*mass.*cap"),
    ],
)
def test_another_models_file_is_refused_and_kept(other, options, difference):
    solve(pair(), "./cases.sql", maxiter=2)
    recorded = Path("cases.sql").read_bytes()
    with pytest.raises(ValueError, match=difference):
        solve(other(), "./cases.sql", hotstart_file="cases.sql", **options)
    assert Path("cases.sql").read_bytes() == recorded


def test_files_that_cannot_be_resumed_are_refused_before_any_evaluation():
    prob = pair()
    with pytest.raises(FileNotFoundError, match=r"typo\.sql"):
        solve(prob, "./cases.sql", hotstart_file="typo.sql")
    with pytest.raises(ValueError, match="no accepted round"):
        solve(prob, hotstart_file="cases.sql")
    Path("notes.txt").write_text("Keep me.")
    with pytest.raises(ValueError, match="not a recorder's file"):
        solve(prob, "./notes.txt", hotstart_file="notes.txt")
    assert Path("notes.txt").read_text() == "Keep me."
    assert not prob.model.part1.points


def test_a_run_that_died_before_its_first_round_starts_afresh():
    def fail(part, outputs):
        raise MemoryError

    with pytest.raises(MemoryError):
        solve(pair(fail), "./cases.sql")
    assert solve(pair(), "./cases.sql", hotstart_file="cases.sql").success
    assert read_history("cases.sql").rounds[0] == 1


def test_a_function_that_was_found_not_affine_stays_so(capsys):
    first = solve(pair(mass=BUMP), "./cases.sql").objective
    result = solve(pair(mass=BUMP), "./cases.sql", hotstart_file="cases.sql", disp=True)
    assert "Not affine" not in capsys.readouterr().out
    assert result.success
    assert result.objective == pytest.approx(first, rel=1e-6)
    history = read_history("cases.sql")
    assert history.rounds.tolist() == list(range(1, len(history) + 1))
