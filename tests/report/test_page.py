import base64
import re
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import openmdao.api as om
import pytest
from report import runs

from openmdao_alc import ALCDriver, read_history, write_report
from openmdao_alc.problems import allocation, sellar, three_beams
from openmdao_alc.reporting import plugin
from openmdao_alc.reporting.diagram import diagram


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        self.plots = [ElementTree.fromstring(base64.b64decode(s.split(",")[1])) for s in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    def after(self, text, count):
        at = len(self.texts) - self.texts[::-1].index(text)
        return self.texts[at : at + count]


def page_of(history):
    return Page(write_report(history, "report.html"))


def boxes_and_arrows(history):
    svg = ElementTree.fromstring(diagram(history))
    boxes = [[text.text for text in box.findall("text")] for box in svg.findall("g")]
    return boxes, [arrow.get("class") for arrow in svg.findall("path")]


def test_the_page_has_the_result_and_needs_no_other_file():
    page = page_of(runs.beams())
    assert "SUCCESS" in page.texts
    assert len(page.plots) == 7
    name, total, upper, units, price = page.after("Price", 5)
    assert name == "total.mass"
    assert (float(total), float(upper), units) == (pytest.approx(7), 7, "kg")
    assert float(price) == pytest.approx(runs.beams().prices["total.mass"][-1, 0], rel=1e-6)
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


def test_the_diagram_of_couplings():
    boxes, arrows = boxes_and_arrows(runs.history_of(sellar.build()))
    assert ["y1", "coupling"] in boxes
    assert ["z", "shared, 2 entries"] in boxes
    assert (arrows.count("computes"), arrows.count("feeds")) == (2, 4)


def test_the_diagram_folds_subproblems_that_are_alike():
    boxes, arrows = boxes_and_arrows(runs.blocks(30))
    assert ["block#", "30 of these"] in boxes
    assert (len(boxes), len(arrows)) == (4, 3)


def test_the_diagram_cuts_a_long_list_of_unlike_subproblems():
    partition = {chr(ord("a") + j): [f"block{j}"] for j in range(25)}
    boxes, _ = boxes_and_arrows(
        runs.history_of(allocation.build(25), partition=partition, maxiter=1)
    )
    assert ["6 more", None] in boxes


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
    assert "Subproblems" in page.texts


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


def test_the_manual():
    text = (Path(__file__).parents[2] / "docs/reports.md").read_text(encoding="utf-8")
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, namespace)
    assert "SUCCESS" in Page("beams.html").texts
    assert Path("mass.png").stat().st_size > 0
