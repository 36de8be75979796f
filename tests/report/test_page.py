import shutil
import sys
from pathlib import Path

import openmdao.api as om
import pytest
from driver.small_models import pair
from report import runs
from report.pages import Page

from openmdao_alc import ALCDriver, read_history, write_report
from openmdao_alc.problems import three_beams
from openmdao_alc.reporting import plugin


def page_of(history):
    return Page(write_report(history, "report.html"))


def test_the_page_has_the_result_and_needs_no_other_file():
    page = page_of(runs.beams())
    assert "SUCCESS" in page.texts
    assert len(page.plots) == 7
    mass = page.table("Constraint")[0]
    assert (mass["Constraint"], mass["Upper"], mass["Units"]) == ("total.mass", "7", "kg")
    assert float(mass["Value"]) == pytest.approx(7)
    price = runs.beams().prices["total.mass"][-1, 0]
    assert float(mass["Price"]) == pytest.approx(price, rel=1e-6)
    for tag, attributes in page.tags:
        assert tag not in ("script", "link") and "href" not in attributes
        assert attributes.get("src", "data:").startswith("data:")
    assert [path.name for path in Path().iterdir()] == ["report.html"]


@pytest.mark.filterwarnings("error:Glyph")
def test_names_stay_text():
    page = page_of(runs.awkward())
    assert set(runs.AWKWARD) <= set(page.texts)
    assert "script" not in [tag for tag, _ in page.tags]
    in_plots = {text for plot in page.plots for text in plot.itertext()}
    assert set(runs.AWKWARD) <= in_plots


@pytest.mark.usefixtures("without_plots")
def test_variables_against_their_bounds():
    prob = pair(x={"lower": 100.0, "upper": 3000.0, "units": "g"}, limit={"upper": 5.0})
    page = page_of(runs.history_of(prob))
    rows = page.table("Design variable")
    assert [row["Design variable"] for row in rows] == ["part2.x", "y", "part1.x"]
    assert [rows[0][key] for key in ("Lower", "Upper", "Units")] == ["100", "3000", "g"]
    assert rows[0]["State"] == "at upper"
    assert (float(rows[1]["Value"]), rows[1]["State"]) == (pytest.approx(2, rel=1e-4), "")
    dots = [attributes["style"] for tag, attributes in page.tags if tag == "i"]
    assert dots[:2] == ["left:100%", "left:60%"]


@pytest.mark.usefixtures("without_plots")
def test_a_gauge_over_many_decades_is_logarithmic():
    page = page_of(runs.history_of(pair(x={"lower": 0.02, "upper": 200.0})))
    dots = [attributes["style"] for tag, attributes in page.tags if tag == "i"]
    assert dots == ["left:60%", "left:50%", "left:58%"]  # y = 2 from -10 to 10, and x = 2 and 4


@pytest.mark.usefixtures("without_plots")
def test_local_constraints_have_margins_and_the_active_ones_prices():
    def limit(model):
        model.add_constraint("mass1", lower=500.0, upper=9000.0, units="g")
        model.add_constraint("mass2", upper=2000.0, units="g")

    prob = pair(limit={"upper": 5.0}, objective={"units": "mJ"}, change=limit)
    active, slack = page_of(runs.history_of(prob)).table("Constraint", which=1)
    assert (active["Constraint"], active["State"]) == ("mass2", "active")
    assert float(active["Margin"]) == pytest.approx(0, abs=1e-2)
    # With x2 at its limit b, the cost is 1 / (5 - b) + 4 / b. A J per kg is a mJ per g.
    assert float(active["Price"]) == pytest.approx(1 / 9 - 1, rel=1e-3)
    assert (slack["Subproblem"], slack["State"], slack["Price"]) == ("part1", "", "")
    assert float(slack["Margin"]) == pytest.approx(2500, rel=1e-3)


@pytest.mark.usefixtures("without_plots")
def test_a_budget_that_cannot_be_met_shows_as_violated():
    prob = pair(x={"lower": 4.0, "upper": 10.0})
    (row,) = page_of(runs.history_of(prob, maxiter=30)).table("Constraint")
    assert row["State"] == "violated"
    assert float(row["Value"]) == pytest.approx(prob["mass"].item(), rel=1e-5)
    assert float(row["Margin"]) == pytest.approx(6 - prob["mass"].item(), rel=1e-3)


def test_a_file_of_the_first_release():
    shutil.copy(Path(__file__).parents[1] / "driver/version_1.sql", "old.sql")
    history = read_history("old.sql")
    page = page_of(history)
    assert "ITERATION_LIMIT after 4 rounds" in page.text
    values = {row["Design variable"]: float(row["Value"]) for row in page.table("Design variable")}
    assert values["part2.x"] == pytest.approx(history.design["part2.x"][-1, 0], rel=1e-6)
    assert "The bounds are not in the record" in page.text
    assert len(page.plots) == 5


def test_a_failed_run_gives_its_reason_and_its_plots():
    history = runs.history_of(three_beams.build(mass_limit=1.0), maxiter=12)
    page = page_of(history)
    assert history.exit_status != "SUCCESS"
    assert history.exit_status in page.texts
    assert history.message in page.text
    assert len(page.plots) >= 4


def test_a_run_without_a_round_has_its_partition():
    prob = runs.fragile(lives=1, error=om.AnalysisError)
    prob.run_driver()
    page = page_of(prob.driver.history)
    assert "EVALUATION_FAILED" in page.texts
    assert "the <licence> has run out" in page.text
    assert {"a", "b"} <= set(page.texts)


def test_a_file_whose_run_never_ended():
    prob = three_beams.build()
    prob.driver = ALCDriver(disp=False)
    prob.driver.add_recorder(recorder := om.SqliteRecorder("./cases.sql"))
    record = recorder.record_iteration_driver

    def die_after_three(*case):
        record(*case)
        if prob.driver.iter_count == 3:
            raise KeyboardInterrupt

    recorder.record_iteration_driver = die_after_three
    with pytest.raises(KeyboardInterrupt):
        prob.run_driver()
    prob.cleanup()
    page = page_of(read_history("cases.sql"))
    assert "UNFINISHED after 3 rounds" in page.text
    assert "hotstart_file" in page.text


def test_without_matplotlib_only_the_plots_are_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    page = page_of(runs.beams())
    assert not page.plots
    assert "[plot] extra" in page.text
    assert {"svg", "table"} <= {tag for tag, _ in page.tags}


@pytest.mark.usefixtures("without_plots")
class TestInTheReportsSystem:
    @pytest.fixture(autouse=True)
    def registered(self):
        om.Problem(reports=False)  # which loads the plugins of an installed package
        plugin.register()

    def test_it_follows_every_run(self):
        prob = runs.fragile(reports=["alc", "optimizer"])
        prob.driver.options["maxiter"] = 1
        prob.run_driver()
        assert "ITERATION_LIMIT" in Page(prob.get_reports_dir() / "alc.html").texts
        prob.driver.options["maxiter"] = 200
        prob.run_driver()
        assert "SUCCESS" in Page(prob.get_reports_dir() / "alc.html").texts
        assert "ALCDriver" in (prob.get_reports_dir() / "opt_report.html").read_text("utf-8")

    @pytest.mark.parametrize(
        ("error", "status"), [(RuntimeError, "ERROR"), (KeyboardInterrupt, "INTERRUPTED")]
    )
    def test_it_follows_an_exception(self, error, status):
        prob = runs.fragile(reports="alc", lives=10, error=error)
        with pytest.raises(error, match="licence"):
            prob.run_driver()
        page = Page(prob.get_reports_dir() / "alc.html")
        assert status in page.texts
        assert "the <licence> has run out" in page.text

    def test_nothing_is_written_unasked(self):
        with pytest.raises(RuntimeError, match="licence"):
            runs.fragile(lives=10).run_driver()
        prob = runs.fragile(reports="alc")
        prob.driver = om.ScipyOptimizeDriver(disp=False)
        assert prob.run_driver().success
        assert not list(Path().rglob("*.html"))

    def test_a_report_that_cannot_be_written_does_not_cost_the_result(self):
        prob = runs.fragile(reports="alc")
        (prob.get_reports_dir() / "alc.html").mkdir()
        with pytest.warns(om.DriverWarning, match="could not be written"):
            assert prob.run_driver().success
