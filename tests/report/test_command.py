import csv
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import openmdao.api as om
import pytest
from report.runs import alc

from openmdao_alc.command.payoff import payoff
from openmdao_alc.partition.table import Link, PartitionTable, Summary

SCRIPT = """
import sys
import openmdao.api as om
from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation

prob = om.Problem(allocation.build(int(sys.argv[1])).model, reports="alc", name="wing")
prob.driver = {driver}
prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
prob.add_recorder(om.SqliteRecorder("bare.sql"))
prob.setup()
prob.set_val("y", 2.0)
prob.run_model()
prob.run_driver()
open("finished", "w").close()
"""


def write(driver="ALCDriver(disp=False)", text=SCRIPT):
    Path("script.py").write_text(textwrap.dedent(text).format(driver=driver))


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_through_openmdao_and_without_harm_to_a_real_runs_files(plugins):
    paths = os.pathsep.join(filter(None, [str(plugins), os.environ.get("PYTHONPATH")]))

    def run(*words):
        environment = os.environ | {"PYTHONPATH": paths}
        command = [sys.executable, *words]
        return subprocess.run(command, env=environment, check=True, capture_output=True, text=True)

    write()
    run("script.py", "3")
    Path("finished").unlink()
    before = files()
    assert {"alc.html", "cases.sql", "bare.sql"} <= {path.name for path in before}
    openmdao = ("-c", "from openmdao.utils.om import openmdao_cmd; openmdao_cmd()")
    assert "block3" in run(*openmdao, "alc", "partition", "script.py", "--", "4").stdout
    assert files() == before

    alc("report cases.sql")
    assert "<b>SUCCESS</b>" in Path("cases.html").read_text(encoding="utf-8")


def test_partition_keeps_the_scripts_choice_and_leaves_openmdao_as_it_was(capsys):
    write("ALCDriver(partition={'pair': ['block0', 'block1'], 'rest': ['block2']})")
    before = vars(om.Problem).copy(), dict(os.environ), list(sys.argv), list(sys.path)
    alc("partition script.py", "3")
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[2:4]] == [
        ["pair", "20"],
        ["rest", "10"],
    ]
    assert (vars(om.Problem), dict(os.environ), sys.argv, sys.path) == before


def test_partition_of_a_stock_script_in_full(capsys):
    write("om.ScipyOptimizeDriver()")
    alc("partition script.py", "9")
    assert "block4" not in capsys.readouterr().out
    alc("partition script.py --full", "9")
    assert "block4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("build", "groups", "verdict"),
    [
        ("three_beams.build()", None, "7 design variables, 8 local constraints and 11 links"),
        ("allocation.build(12)", [range(11), [11]], "'part0' is nearly the whole problem"),
        ("allocation.build(2)", [range(2)], "cannot pay"),
    ],
)
def test_partition_says_whether_splitting_pays(capsys, build, groups, verdict):
    partition = {f"part{k}": [f"block{j}" for j in own] for k, own in enumerate(groups or ())}
    Path("script.py").write_text(
        "from openmdao_alc import ALCDriver\nfrom openmdao_alc.problems import *\n"
        f"prob = {build}\nprob.driver = ALCDriver(partition={partition or None})"
    )
    alc("partition script.py")
    assert verdict in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("count", "own", "shared", "constraints", "links", "verdict"),
    [
        (4, 86, 1, 144, 2, "is likely to pay:"),  # the climbs
        (16, 11, 168, 15, 25, "is likely to pay:"),  # the grid, with more links than own variables
        (4, 20, 50, 28, 26, "may or may not pay"),  # a small grid
        (20, 10, 1, 0, 2, "may or may not pay"),  # allocations
        (100, 10, 1, 0, 2, "above all against SLSQP"),
        (3, 1, 300, 0, 300, "far more to agree on"),
    ],
)
def test_the_verdict_on_the_sizes_that_were_timed(count, own, shared, constraints, links, verdict):
    """These are the models of benchmarks/payoff.py, in equal parts."""
    parts = [Summary(f"part{k}", [], own, links, constraints, links) for k in range(count)]
    table = PartitionTable(parts, [], [Link("z", "shared", shared, None, [])], [])
    assert verdict in " ".join(payoff(table).split())


def test_the_right_problem_is_taken(capsys):
    write(
        text="""
        import openmdao.api as om
        from openmdao_alc.problems import sellar, three_beams

        class Nested(om.ExplicitComponent):
            def setup(self):
                self.add_output("out")

            def compute(self, inputs, outputs):
                sellar.build().run_driver()

        def main():
            first = om.Problem(three_beams.ThreeBeams())
            first.model.add_subsystem("nested", Nested())
            first.setup()
            first.run_model()
            first.run_driver()
            second = om.Problem(sellar.Sellar(), name="second")
            second.setup()

        if __name__ == "__main__":
            main()
        """
    )
    alc("partition script.py")
    assert "beam1" in capsys.readouterr().out
    alc("partition script.py --problem second")
    assert "cycle.first" in capsys.readouterr().out


def test_compare(capsys):
    write("om.ScipyOptimizeDriver(optimizer='SLSQP', maxiter=3, disp=False)")
    alc("compare script.py -a own,ALC --starts 2 --csv rows.csv --plot error.svg", "2")
    with open("rows.csv", newline="") as file:
        rows = [(row["architecture"], row["status"]) for row in csv.DictReader(file)]
    assert rows == [("own", "FAIL")] * 2 + [("ALC", "SUCCESS")] * 2
    assert "Iteration limit" in capsys.readouterr().out
    assert sorted(path.name for path in Path().iterdir()) == ["error.svg", "rows.csv", "script.py"]


def test_compare_a_script_that_imports_its_problem(capsys, monkeypatch):
    Path("built_on_import.py").write_text(
        "from openmdao_alc.problems import sellar\nprob = sellar.build()"
    )
    write(text="from built_on_import import prob\nprob.run_driver()")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    alc("compare script.py -a MDF,IDF")
    del sys.modules["built_on_import"]
    assert capsys.readouterr().out.count("SUCCESS at 3.18339") == 2


@pytest.mark.parametrize(
    ("line", "script", "message"),
    [
        ("partition missing.py", "", "there is no file 'missing.py'"),
        ("partition script.py", "import sys; sys.exit(0)", "sets up no Problem"),
        ("partition script.py", "1 / 0", "failed before it came to run_driver"),
        (
            "partition script.py",
            "import openmdao.api as om; om.Problem().setup().run_driver()",
            "has no objective",
        ),
        ("report script.py", "x = 1", "not a recorder's file"),
        ("report missing.sql", "", "There is no file"),
        ("compare script.py -a alc", "1 / 0", "no architecture 'alc'"),
        ("compare script.py --starts 0", "1 / 0", "starts must be"),
        ("compare script.py --csv script.py", "1 / 0", "would be overwritten"),
        ("compare script.py --csv missing/rows.csv", "1 / 0", "cannot be written"),
        ("compare script.py --plot error.doc", "1 / 0", "ends in one of"),
    ],
)
def test_mistakes_get_one_line(line, script, message):
    write(text=script)
    with pytest.raises(SystemExit, match=f"^openmdao alc {line.split()[0]}: .*{message}"):
        alc(line)
