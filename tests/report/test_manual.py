"""The tutorial and the how-to pages, followed as a reader would, and the site."""

import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from openmdao.core.driver import Driver
from report.pages import Page
from report.runs import alc
from scipy.optimize import brentq

import openmdao_alc
from openmdao_alc import ALCDriver, read_history
from openmdao_alc.drivers.methods import METHODS
from openmdao_alc.problems import allocation, sellar

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"


@pytest.fixture(autouse=True)
def without_a_screen(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")


def blocks(page, language):
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def follow(page, script="page.py"):
    """Save a page's Python as a script and run it, and then the page's commands."""
    Path(script).write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    namespace = runpy.run_path(script)
    for command in blocks(page, "sh"):
        alc(command.strip().removeprefix("openmdao alc"))
    return namespace


def test_every_page_is_followed_here():
    source = Path(__file__).read_text(encoding="utf-8")
    for path in [*DOCS.glob("start/*.md"), *DOCS.glob("how_to/*.md")]:
        page = f"{path.parent.name}/{path.stem}"
        assert f'follow("{page}"' in source or not blocks(page, r"\w+")


def test_the_tutorial(capsys):
    follow("start/tutorial", "drive.py")
    printed = capsys.readouterr().out
    lines = [line.split() for line in printed.splitlines()]
    for line in "".join(blocks("start/tutorial", "text")).splitlines():
        assert line.split() in lines
    assert "the problem is small" in printed
    (density,) = Page("drive.html").table("Constraint", which=1)
    assert density["State"] == "active" and float(density["Price"]) < 0


def test_dymos():
    """A move of d in the time T takes an energy of 12 d^2 / T^3, so the times are 2 and 4."""
    result = follow("how_to/dymos")["result"]
    assert result.success and result.objective == pytest.approx(6, rel=1e-5)
    shares = {name: share.item() for name, share in result.shares["total.energy"].items()}
    assert shares == pytest.approx({"near": 1.5, "far": 3.0}, rel=1e-3)


def test_steering():
    result = follow("how_to/steer")["result"]
    assert list(result.evaluations) == ["front", "rear"]
    assert result.objective == pytest.approx(allocation.optimum(4), rel=1e-5)


def test_bounding_a_coupling():
    (code,) = blocks("partition", "python")
    exec(code, {"prob": (prob := sellar.build()), "ALCDriver": ALCDriver})
    assert prob.run_driver().objective == pytest.approx(sellar.OPTIMA[0], rel=1e-5)


def test_teams(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    namespace = follow("how_to/teams")
    result = namespace["result"]
    # At a price p, each term a / x^n of a mass w x has x^(n + 1) = n a / (p w). These add to 9 kg.
    a, w, n = np.array([[6800, 12, 0.9], [0.09, 6, 9], [1, 1, 2]])
    price = brentq(lambda p: w @ (n * a / (p * w)) ** (1 / (n + 1)) - 9, 1, 100)
    loss = 520 + a @ (n * a / (price * w)) ** (-n / (n + 1))
    assert result.success and result.objective == pytest.approx(loss, rel=1e-4)
    assert namespace["prob"]["motor.size"] == 2
    assert f"{loss:.1f} W" in blocks("how_to/teams", "python")[0]
    assert namespace["cobyla"].iter_count > 0 == result.gradients["cooling"]


@pytest.mark.usefixtures("without_plots")
def test_a_job_goes_on_from_one_that_was_cut_short():
    (code,) = blocks("how_to/cluster", "python")
    exec(code.replace("time_limit=3300", "time_limit=1e-9"), first := {})
    assert first["result"].exit_status == "TIME_LIMIT"
    second = follow("how_to/cluster")["result"]
    assert second.objective == pytest.approx(allocation.optimum(4), rel=1e-5)
    assert len(read_history("job.sql")) == first["result"].iter_count + second.iter_count
    assert "SUCCESS" in Page("job.html").texts


def test_a_sweep():
    results = follow("how_to/sweep")["results"]
    assert len(results) == 4 and Path("sweep.png").exists()
    for budget, result in results.items():
        assert result.objective == pytest.approx(allocation.optimum(3, budget=budget), rel=1e-5)


def test_comparing():
    Path("script.py").write_text("from openmdao_alc.problems import sellar\nsellar.build()")
    rows = follow("how_to/compare")["comparison"].rows
    assert [row.status for row in rows] == ["SUCCESS"] * 6
    assert {"sellar.csv", "sellar.png", "runs.csv"} <= {path.name for path in Path().iterdir()}


def test_a_failure():
    result = follow("how_to/failure")["result"]
    assert result.exit_status == "INFEASIBLE" and "total.weight" in result.message
    assert Page("failed.html").table("Constraint")[0]["State"] == "violated"


def test_the_site_builds_without_a_broken_link_and_has_every_name_and_option(tmp_path):
    (command,) = blocks("index", "sh")
    *arguments, _ = shlex.split(command.partition("sphinx-build")[2])
    subprocess.run([sys.executable, "-m", "sphinx", *arguments, tmp_path], cwd=ROOT, check=True)
    reference = Page(tmp_path / "reference/interface.html")
    anchors = {attributes.get("id") for _, attributes in reference.tags}
    assert {f"openmdao_alc.{name}" for name in openmdao_alc.__all__} <= anchors
    options = {text.partition("=")[0] for text in reference.texts if "=" in text}
    assert set(ALCDriver().options) - set(Driver().options) <= options
    assert all(method in reference.text for method in map(repr, METHODS))
    assert "exact=False Penalize absolute gaps" in reference.text
