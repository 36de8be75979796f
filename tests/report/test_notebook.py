"""What a cell shows, in a real kernel."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from report import runs
from report.pages import Page

import openmdao_alc
from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation

MODEL = f"""
import os
import openmdao.api as om
from openmdao_alc import ALCDriver, compare

NAMES = {runs.AWKWARD!r}

class Part(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", 1.0)
        self.add_output("cost")
        self.declare_partials("cost", "x", method="cs")

    def compute(self, inputs, outputs):
        open(f"{{os.getpid()}}.pid", "w").close()
        outputs["cost"] = 1 / inputs["x"]

def build():
    prob = om.Problem(reports=False)
    for name in "abc":
        prob.model.add_subsystem(name, Part(), promotes=[("x", "x" + name), ("cost", "f" + name)])
        prob.model.add_design_var("x" + name, lower=0.1, upper=10.0)
    total = om.ExecComp(["f = fa + 4 * fb + 9 * fc", "x = xa + xb + xc"])
    prob.model.add_subsystem("total", total, promotes=["*"])
    prob.model.add_objective("f")
    prob.model.add_constraint("x", upper=12.0)
    return prob.setup()

prob = build()
prob.driver = ALCDriver(workers=2, partition={{n: [part] for n, part in zip(NAMES, "abc")}})
"""
CELLS = (
    "prob.run_driver()",
    "prob.driver.partition",
    "prob.driver.history",
    "compare(build, {NAMES[1]: 'ALC', 'MDF': 'MDF'})",
)


def test_a_notebook_with_two_workers_shows_tables(monkeypatch):
    paths = str(Path(openmdao_alc.__file__).parents[1]), os.environ.get("PYTHONPATH")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))
    monkeypatch.setenv("IPYTHONDIR", os.getcwd())
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, (MODEL, *CELLS))])
    NotebookClient(notebook, timeout=300, kernel_name="python3").execute()
    assert len(list(Path().glob("*.pid"))) == 3

    result, partition, history, comparison = pages = [
        Page(html=output.data["text/html"])
        for cell in notebook.cells[1:]
        for output in cell.outputs
        if output.output_type == "execute_result"
    ]
    facts = {row["Result"]: row["Value"] for row in result.table("Result")}
    assert (facts["exit_status"], float(facts["objective"])) == (
        "SUCCESS",
        pytest.approx(3, rel=1e-5),
    )
    assert float(result.table("Linking constraint")[0]["Price"]) == pytest.approx(-0.25, rel=1e-3)
    for page in (result, partition):
        assert tuple(row["Subproblem"] for row in page.table("Subproblem")) == runs.AWKWARD
    assert float(history.table("Round")[-1]["f"]) == pytest.approx(3, rel=1e-5)
    assert comparison.table("architecture")[0]["architecture"] == runs.AWKWARD[1]
    assert "script" not in {tag for page in pages for tag, _ in page.tags}


def test_long_tables_are_abridged_and_a_result_shows_before_the_run():
    prob = allocation.build(40)
    prob.driver = ALCDriver(disp=False, maxiter=1)
    assert "NOT_RUN" in Page(html=prob.driver.result._repr_html_()).texts
    assert "… 10 more rows" in Page(html=prob.run_driver()._repr_html_()).texts
    assert "... 38 more like these" in Page(html=prob.driver.partition._repr_html_()).texts
