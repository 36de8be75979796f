"""Cases, the history that is read from them, and what is printed."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair, solve

from openmdao_alc import ALCDriver, read_history
from openmdao_alc.problems import allocation, sellar, three_beams

VERSION_1 = Path(__file__).with_name("version_1.sql")
ARRAYS = ["rounds", "accepted", "objective", "inconsistency", "dual_residual", "elapsed"]
BY_NAME = ["design", "prices", "shares", "bounds", "entries", "units", "status", "evaluations"]
BY_LINK = ["targets", "responses", "multipliers", "weights", "gaps"]


def edit_messages(path, change):
    with closing(sqlite3.connect(path)) as database, database:
        for number, text in database.execute("SELECT id, msg FROM driver_iterations").fetchall():
            message = json.loads(text)
            change(message)
            row = json.dumps(message), number
            database.execute("UPDATE driver_iterations SET msg = ? WHERE id = ?", row)


def test_a_case_a_round_and_one_at_the_end():
    prob = three_beams.build()
    result = solve(prob, "./cases.sql")
    history = prob.driver.history
    cases = om.CaseReader("cases.sql").get_cases("driver")
    assert [case.name for case in cases] == [
        f"rank0:ALCDriver|{number}" for number in range(result.iter_count + 1)
    ]
    for row, case in enumerate(cases[:-1]):
        objective = case.get_objectives()["beam1.deflection"]
        assert objective == pytest.approx(history.objective[row], rel=1e-12)
        for name, value in case.get_design_vars().items():
            assert value == pytest.approx(history.design[name][row], rel=1e-12)
        mass = sum(links["total.mass"][row] for links in history.responses.values())
        assert case.get_constraints()["total.mass"] == pytest.approx(mass, rel=1e-12)
        json.loads(case.msg, parse_constant=pytest.fail)

    other = three_beams.build(seed=1)
    other.final_setup()
    other.load_case(cases[-1])
    other.run_model()
    for name, value in (cases[-1].get_constraints() | cases[-1].get_objectives()).items():
        assert other[name] == prob[name] == value


def test_recording_changes_nothing():
    plain, recorded = sellar.build(), sellar.build()
    solve(plain)
    solve(recorded, "./cases.sql", record_subproblems=True)
    assert np.array_equal(plain.driver.history.objective, recorded.driver.history.objective)
    assert plain.driver.result.evaluations == recorded.driver.result.evaluations


def test_recording_options_prefixes_and_other_recorders():
    prob = pair()
    prob.driver = ALCDriver(disp=False)
    recorder = om.SqliteRecorder("./cases.sql")
    for requester in (prob, prob.driver, prob.model, prob.model.part1):
        requester.add_recorder(recorder)
    prob.driver.recording_options["includes"] = ["cost2"]
    prob.driver.recording_options["record_constraints"] = False
    prob.setup()
    first = prob.run_driver(case_prefix="first").iter_count
    prob.model.set_constraint_options("mass", upper=3.0)
    second = prob.run_driver(case_prefix="second").iter_count
    prob.record("end")
    prob.cleanup()

    reader = om.CaseReader("cases.sql")
    cases = reader.get_cases("driver", recurse=False)
    assert [case.name.partition("_")[0] for case in cases] == (
        ["first"] * (first + 1) + ["second"] * (second + 1)
    )
    assert set(cases[-1].outputs) == {"part1.x", "part2.x", "y", "cost", "cost2"}
    assert reader.get_case("end")["mass"] == pytest.approx(3)
    assert len(reader.list_cases("root", recurse=False, out_stream=None)) == 4
    own = reader.get_cases("root.part1", recurse=False)
    assert [case.inputs["part1.x"].item() for case in own] == [
        x for x, _ in prob.model.part1.points
    ]
    assert read_history("cases.sql", run=0).objective[-1] == pytest.approx(3.5)
    assert read_history("cases.sql").objective[-1] == pytest.approx(5.0)
    with pytest.raises(IndexError, match="holds 2"):
        read_history("cases.sql", run=2)


def test_the_last_case_has_derivatives_on_request():
    prob = pair()
    prob.driver = ALCDriver(disp=False)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    prob.driver.recording_options["record_derivatives"] = True
    prob.run_driver()
    derivatives = om.CaseReader("cases.sql").get_case(-1).derivatives
    assert derivatives["cost", "part2.x"].item() == pytest.approx(-0.25, rel=1e-4)


def test_debug_print(capsys):
    result = solve(pair(), debug_print=["desvars", "objs", "nl_cons"])
    printed = capsys.readouterr().out
    for heading in ("Driver debug print", "Design Vars", "Objectives", "Nonlinear constraints"):
        assert printed.count(heading) == result.iter_count + 1


@pytest.mark.parametrize("build", [three_beams.build, lambda: pair(mass="mass1 * mass2")])
def test_the_file_holds_the_drivers_history(build):
    prob = build()
    solve(prob, "./cases.sql")
    read = read_history(Path("cases.sql"))
    for name in (*ARRAYS, *BY_NAME, *BY_LINK, "exit_status", "message", "final_round"):
        np.testing.assert_equal(getattr(read, name), getattr(prob.driver.history, name), name)
    assert read.exit_status == "SUCCESS"
    assert read.gaps[read.subproblems[0]]


def test_the_history_is_in_the_users_units():
    prob = pair(
        x={"lower": 100.0, "upper": 1e4, "units": "g", "scaler": 7.0},
        limit={"upper": 7000.0, "units": "g"},
        objective={"units": "kJ", "ref": -3.0},
        mass="mass1 + mass2 + 1",
        cost="-cost1 - cost2",
    )
    solve(prob, tol=1e-8)
    history = prob.driver.history
    assert history.units == {"part1.x": "g", "part2.x": "g", "y": None, "mass": "g", "cost": "kJ"}
    assert history.objective[-1] == pytest.approx(-0.0035)
    assert history.design["part2.x"][-1] == pytest.approx([4000])
    assert history.responses["part2"]["mass"][-1] == pytest.approx([4000])
    assert history.prices["mass"][-1] == pytest.approx([0.25e-6])
    assert {owner: share[-1, 0] for owner, share in history.shares["mass"].items()} == (
        pytest.approx({"part1": 2000, "part2": 4000, "(constant)": 1000})
    )
    np.testing.assert_equal(history.bounds["mass"], ([-np.inf], [7000.0]))
    # Each round's response makes its subproblem stationary: d(cost)/dx = v + 2 w w c, in kJ/g.
    v, w, target, x = (
        getattr(history, name)["part2"]["mass"][-1]
        for name in ("multipliers", "weights", "targets", "responses")
    )
    assert v + 2 * w**2 * (target - x) == pytest.approx(-4 / x**2, rel=1e-5)


def test_the_subproblems_own_iterations():
    prob = pair(x={"lower": 100.0, "upper": 1e4, "units": "g"})
    solve(prob, "./cases.sql", record_subproblems=True)
    history = read_history("cases.sql")
    for row, number in enumerate(history.rounds[1:], 1):
        found = history.iterations("part2", number)
        x, y = found.variables["part2.x"][:, 0] / 1000, found.variables["y"][:, 0]
        assert len(x) == history.evaluations["part2"][row] > 0
        assert found.objective == pytest.approx(4 / x + (y - 3) ** 2)
        assert found.responses["mass"][:, 0] == pytest.approx(x)
        penalty = 0
        for name, responses in found.responses.items():
            gaps = history.targets["part2"][name][row] - responses
            v, w = history.multipliers["part2"][name][row], history.weights["part2"][name][row]
            penalty += (v * gaps + (w * gaps) ** 2)[:, 0]
        assert found.penalty == pytest.approx(penalty)
    with pytest.raises(KeyError, match="no round 0"):
        history.iterations("part2", 0)
    solve(prob)
    with pytest.raises(KeyError, match="record_subproblems=True"):
        prob.driver.history.iterations("part2", 1)


def test_a_file_of_version_1_is_read_and_resumed():
    """The file is `pair()` under ALCDriver(maxiter=4, record_subproblems=True). Never renew it."""
    shutil.copy(VERSION_1, "old.sql")
    history = read_history("old.sql")
    assert (history.exit_status, history.rounds.tolist()) == ("ITERATION_LIMIT", [1, 2, 3, 4])
    x1, x2 = history.design["part1.x"][:, 0], history.design["part2.x"][:, 0]
    y1, y2 = (history.responses[part]["y"][:, 0] for part in ("part1", "part2"))
    assert history.objective == pytest.approx(1 / x1 + 4 / x2 + (y1 - 1) ** 2 + (y2 - 3) ** 2)
    assert len(history.iterations("part1", 2).objective) == history.evaluations["part1"][1]
    for name in (*BY_NAME, *BY_LINK):
        assert getattr(history, name)

    prob = pair()
    assert solve(prob, hotstart_file="old.sql").success
    assert prob.driver.history.rounds[0] == 5
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=1e-5)


def test_what_a_later_release_adds_is_skipped():
    def add_novelties(message):
        message["novelty"] = 1
        if "round" in message:
            message["round"]["state"] = {"radius": "wide", "nested": {"a": [1]}, "unknown": [1, 2]}

    shutil.copy(VERSION_1, "later.sql")
    edit_messages("later.sql", add_novelties)
    assert len(read_history("later.sql")) == 4
    assert solve(pair(), hotstart_file="later.sql").success


def test_a_newer_format_is_refused():
    shutil.copy(VERSION_1, "newer.sql")
    edit_messages("newer.sql", lambda message: message.update(version=2))
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        read_history("newer.sql")


@pytest.mark.parametrize("length", [10, 100, 4096, 8192, 20480, -4096, -512, -1])
def test_a_cut_off_file_is_named_as_such(length):
    Path("cut.sql").write_bytes(VERSION_1.read_bytes()[:length])
    with pytest.raises(ValueError, match=r"'cut\.sql' is cut off"):
        read_history("cut.sql")


def test_other_files_get_a_clear_message():
    with pytest.raises(FileNotFoundError, match="get_outputs_dir"):
        read_history("missing.sql")
    assert not Path("missing.sql").exists()

    Path("notes.txt").write_text("round, objective\n")
    with pytest.raises(ValueError, match="not a recorder's file"):
        read_history("notes.txt")

    with closing(sqlite3.connect("shop.sql")) as database:
        database.execute("CREATE TABLE parts(name)")
    with pytest.raises(ValueError, match=r"not an om\.SqliteRecorder's"):
        read_history("shop.sql")

    prob = pair()
    prob.driver = om.ScipyOptimizeDriver(disp=False)
    prob.driver.add_recorder(om.SqliteRecorder("./slsqp.sql"))
    prob.run_driver()
    with pytest.raises(ValueError, match=r"another driver.*SLSQP"):
        read_history("slsqp.sql")

    prob.add_recorder(om.SqliteRecorder("./problem.sql"))
    solve(prob)
    with pytest.raises(ValueError, match=r"driver\.add_recorder"):
        read_history("problem.sql")


def test_disp_prints_each_round_as_it_happens(capsys):
    seen = []
    result = solve(pair(fault=lambda *_: seen.append(capsys.readouterr().out)), disp=True)
    printed = "".join(seen) + capsys.readouterr().out
    pattern = r"^ +\d+ +\S+ +\S+e[-+]\d+ +(?:\S+e[-+]\d+|inf) +\d+ +\d+\.\d\d"
    lines = re.findall(pattern, printed, re.MULTILINE)
    assert len(lines) == result.iter_count
    assert {len(line) for line in lines} == {len(re.search("^round.*", printed, re.M).group())}
    assert max(len(re.findall(pattern, text, re.MULTILINE)) for text in seen) == 1
    assert f"SUCCESS after {result.iter_count} rounds" in printed
    assert re.search(rf"part2 +{result.evaluations['part2']} +{result.gradients['part2']}", printed)
    price, *shares = re.search(
        r"mass <= 6 kg, at a price of (\S+) J per kg\n  part1 +(\S+) kg\n  part2 +(\S+) kg", printed
    ).groups()
    assert [float(text) for text in (price, *shares)] == pytest.approx([-0.25, 2, 4], rel=1e-4)


def test_a_long_summary_is_cut_and_still_adds_up(capsys):
    solve(allocation.build(20), disp=True, maxiter=1)
    shares = capsys.readouterr().out.partition("total.weight <= 200 kg")[2].splitlines()[1:]
    assert len(shares) == 12
    assert shares[-1].startswith("  9 more")
    assert sum(float(line.split()[-2]) for line in shares) == pytest.approx(200, rel=1e-2)


def test_no_disp_prints_nothing(capsys):
    solve(pair(), "./cases.sql")
    assert capsys.readouterr().out == ""
