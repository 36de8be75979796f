import io
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from driver.small_models import pair
from matplotlib.figure import Figure
from matplotlib.text import Text
from report import runs

from openmdao_alc import CollaborativeDriver, IDFDriver, plot_history
from openmdao_alc.problems import sellar, three_beams


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_all_kinds_are_plotted_by_default():
    assert titles(plot_history(runs.beams()))[:3] == [
        "Objective",
        "Convergence",
        "Shares of total.mass",
    ]
    assert titles(plot_history(runs.beams()))[-2:] == ["Worst links", "Cost by subproblem"]


def test_convergence_shows_the_accepted_rounds():
    history = runs.beams()
    objective, residuals = plot_history(history, "convergence").axes
    kept = history.accepted
    assert objective.lines[0].get_ydata() == pytest.approx(history.objective[kept])
    assert objective.get_ylabel() == "beam1.deflection (m)"
    assert residuals.lines[1].get_ydata() == pytest.approx(history.dual_residual[kept])
    assert residuals.get_yscale() == "log"


def test_the_shares_of_the_mass_stack_up_to_the_budget():
    history = runs.beams()
    (axes,) = plot_history(history, "shares", constraints=["total.mass"]).axes
    outline = axes.collections[-1].get_paths()[0].vertices
    assert outline[outline[:, 0] == history.final_round, 1].max() == pytest.approx(7.0)
    assert legend_of(axes) == ["bound on the sum", "beam3", "beam2", "beam1"]


def test_a_constant_does_not_flatten_the_shares():
    history = runs.history_of(pair(mass="1000 - mass1 - mass2", limit={"lower": 994.0}))
    (axes,) = plot_history(history, "shares").axes
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([-4, -2], rel=1e-4)


def test_the_worst_link_comes_first():
    history = runs.blocks(30)
    (axes,) = plot_history(history, "links").axes
    worst = max(gaps[-1].max() for links in history.gaps.values() for gaps in links.values())
    assert axes.lines[0].get_ydata()[-1] == max(worst, history.tol / 1000)


def test_many_subproblems_are_cut_down_to_the_costliest():
    history = runs.blocks(30)
    shares, cost = plot_history(history, "shares", "cost").axes
    assert legend_of(shares)[-1] == "25 more"
    spent = [(history.evaluations[n] + history.gradients[n]).sum() for n in history.subproblems]
    ends = [bar.get_x() + bar.get_width() for bar in cost.containers[1]]
    assert ends == sorted(spent, reverse=True)[:12]


@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_stay_text():
    figure = plot_history(runs.awkward())
    figure.savefig(io.BytesIO(), format="png")  # mathtext would refuse the third name
    shares = figure.axes[2]
    assert set(runs.AWKWARD) <= set(legend_of(shares))
    named = [text for text in figure.findobj(Text) if "notlatex" in text.get_text()]
    assert len(named) >= 2
    assert not any(text.get_parse_math() or text.get_usetex() for text in named)


@pytest.mark.parametrize("driver", [IDFDriver, CollaborativeDriver])
def test_other_architectures_and_a_single_round(driver):
    prob = three_beams.build()
    prob.driver = driver(disp=False, maxiter=1)
    prob.run_driver()
    figure = plot_history(prob.driver.history)
    figure.savefig(io.BytesIO(), format="svg")
    assert all(np.isfinite(axes.get_ylim()).all() for axes in figure.axes)


def test_a_model_without_budgets_says_so():
    figure = plot_history(runs.history_of(sellar.build()), "shares")
    assert "No linking constraint" in figure.axes[0].texts[0].get_text()


def test_the_callers_figure_is_used_and_the_settings_are_left_alone():
    figure, before = Figure(), dict(dict.items(matplotlib.rcParams))
    assert plot_history(runs.beams(), "cost", figure=figure) is figure
    assert dict(dict.items(matplotlib.rcParams)) == before


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"no plot 'costs'.*'cost'"):
        plot_history(runs.beams(), "costs")
    with pytest.raises(ValueError, match=r"'mass' is no linking constraint.*'total\.mass'"):
        plot_history(runs.beams(), "shares", constraints=["mass"])
    with pytest.raises(TypeError, match="read_history"):
        plot_history("cases.sql")


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"\[plot\] extra"):
        plot_history(runs.beams())


def test_neither_pyplot_nor_a_backend_is_touched():
    code = """
import sys
from openmdao_alc import ALCDriver, plot_history, write_report
from openmdao_alc.problems import three_beams
prob = three_beams.build()
prob.driver = ALCDriver(disp=False)
prob.run_driver()
import matplotlib
def state():
    return "matplotlib.pyplot" in sys.modules, dict(dict.items(matplotlib.rcParams))
before = state()
plot_history(prob.driver.history, "cost").savefig("all.png")
write_report(prob.driver.history, "report.html")
assert state() == before
assert not before[0] or not sys.modules["matplotlib.pyplot"].get_fignums()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("run", [runs.beams, lambda: runs.blocks(30)])
def test_no_legend_covers_data_or_leaves_the_figure(run):
    figure = plot_history(run())
    figure.draw_without_rendering()
    legends = [axes.get_legend().get_window_extent() for axes in figure.axes if axes.get_legend()]
    assert len(legends) >= 4
    for box in legends:
        assert not any(box.overlaps(axes.bbox) for axes in figure.axes)
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
