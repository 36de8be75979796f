"""The code in the README, the manual and the examples runs, and the manual is complete."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from openmdao.utils.find_cite import find_citations

from openmdao_alc import ALCDriver
from openmdao_alc.coordination.data.records import Status
from openmdao_alc.problems import sellar, three_beams

ROOT = Path(__file__).parents[2]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def run_page(name):
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", text_of(name), re.DOTALL):
        exec(code, namespace)
    return namespace


def test_the_readme():
    namespace = run_page("README.md")
    assert namespace["result"].success
    assert namespace["result"].objective == pytest.approx(sellar.OPTIMA[0], rel=1e-6)


@pytest.mark.parametrize("page", ["options", "recording"])
def test_the_manual(page):
    assert run_page(f"docs/{page}.md")["prob"].driver.result.exit_status == "SUCCESS"


def test_every_option_and_status_is_in_the_manual():
    for option in ALCDriver().options:
        assert f"`{option}`" in text_of("docs/options.md")
    for status in Status:
        assert f"`{status.name}`" in text_of("docs/failures.md")


def test_the_three_beams_example(capsys):
    namespace = runpy.run_path(str(ROOT / "examples/three_beams.py"))
    assert np.abs(namespace["deflection"] / 100 / np.array(three_beams.OPTIMA) - 1).min() < 1e-5
    masses = re.findall(r"beam\d gets (\S+) kg", capsys.readouterr().out)
    assert len(masses) == 3
    assert sum(map(float, masses)) == pytest.approx(7, abs=2e-3)


def test_the_recording_example(capsys):
    runpy.run_path(str(ROOT / "examples/record_and_resume.py"))
    printed = capsys.readouterr().out
    assert re.findall(r"(\w+) after", printed) == ["ITERATION_LIMIT", "SUCCESS", "SUCCESS"]
    predicted, found = map(float, re.findall(r"(\S+) cm", printed)[-2:])
    assert predicted == pytest.approx(found, rel=2e-3)


def test_the_paper_is_cited():
    prob = sellar.build()
    prob.driver = ALCDriver()
    prob.final_setup()
    assert "Tosserams" in find_citations(prob)[ALCDriver]
