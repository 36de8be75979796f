"""Joint steps, capped solves and wild rejected rounds, wherever a run is shown."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest

from openmdao_alc import ALCDriver, plot_history, read_history, write_report
from openmdao_alc.coordination.data.records import SolveStatus
from openmdao_alc.drivers.journal import Journal
from openmdao_alc.problems import three_beams


def run_with(monkeypatch, change, maxiter=4):
    """Record a short run of three beams, whose rounds are told to the journal as changed."""
    add = Journal.add
    monkeypatch.setattr(Journal, "add", lambda self, r, *rest: add(self, change(r), *rest))
    prob = three_beams.build()
    prob.driver = ALCDriver(maxiter=maxiter, tol=1e-12)
    prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
    result = prob.run_driver()
    prob.cleanup()
    return result, read_history("cases.sql")


def report_of(history):
    return Path(write_report(history, "report.html")).read_text(encoding="utf-8")


@pytest.mark.usefixtures("without_plots")
def test_joint_steps_are_counted_and_marked(monkeypatch, capsys):
    result, history = run_with(monkeypatch, lambda r: replace(r, joint=r.number in (2, 3)))
    assert result.joint_steps == 2
    assert history.joint.tolist() == [False, True, True, False]
    printed = capsys.readouterr().out
    assert re.findall(r"^ +(\d) .*joint step", printed, re.MULTILINE) == ["2", "3"]
    assert "after 4 rounds (2 joint steps)" in printed
    assert "after 4 rounds (2 joint steps)" in report_of(history)
    for axes in plot_history(history, "convergence", "shares", "links").axes:
        (band,) = axes.patches
        assert (band.get_x(), band.get_width()) == (1.5, 2)
        assert "joint step" in [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.usefixtures("without_plots")
def test_a_capped_solve_is_no_trouble(monkeypatch, capsys):
    statuses = SolveStatus.CAPPED, SolveStatus.SOLVED, SolveStatus.UNFINISHED

    def change(round_):
        pairs = zip(round_.solutions, statuses, strict=True)
        return replace(round_, solutions=[replace(s, status=status) for s, status in pairs])

    _, history = run_with(monkeypatch, change, maxiter=2)
    lines = re.findall(r"^ +\d .*", capsys.readouterr().out, re.MULTILINE)
    assert [re.findall(r"beam\d", line) for line in lines] == [["beam3"]] * 2
    cells = re.findall(r"(beam\d)</td><td[^>]*>([A-Z]+)</td><td[^>]*>(\d+)", report_of(history))
    assert cells == [
        ("beam3", "UNFINISHED", "2"),
        ("beam1", "CAPPED", "0"),
        ("beam2", "SOLVED", "0"),
    ]


@pytest.mark.filterwarnings("error::RuntimeWarning:openmdao_alc.reporting")
@pytest.mark.parametrize(("wild", "first"), [(np.nan, 2), (np.inf, 2), (np.inf, 1)])
def test_rejected_rounds_may_hold_anything(monkeypatch, wild, first):
    def change(round_):
        if round_.number < first:
            return round_
        figures = dict.fromkeys(("objective", "inconsistency", "dual_residual"), wild)
        return replace(round_, accepted=False, responses=round_.responses + wild, **figures)

    _, history = run_with(monkeypatch, change, maxiter=2)
    np.testing.assert_equal(history.objective[-1], wild)
    assert "ITERATION_LIMIT" in report_of(history)
    figure = plot_history(history)  # whose panels the report has just drawn
    assert all(np.isfinite(axes.get_ylim()).all() for axes in figure.axes)
    if first > 1:
        assert list(figure.axes[0].lines[-1].get_ydata()) == [figure.axes[0].get_ylim()[1]]
