from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from report import runs

from openmdao_alc import IDFDriver, write_report
from openmdao_alc.problems import allocation, sellar, three_beams
from openmdao_alc.reporting.diagram import diagram
from openmdao_alc.reporting.xdsm import matrix_of


def texts(history):
    boxes = matrix_of(history).boxes
    return {
        place: {f"{text} {mark}".strip() for text, mark in box.lines}
        for place, box in boxes.items()
    }


def test_couplings_go_through_the_master():
    found = texts(runs.history_of(sellar.build(), maxiter=1))
    assert found[2, 2] == {"1:", "cycle.first"}
    assert {"y1 t", "y2 t", "z t"} <= found[1, 2]
    assert {"y1", "y2 c", "z c"} <= found[2, 1]
    assert {"y1 c", "y2", "z c"} <= found[3, 1]
    assert not {(2, 3), (3, 2)} & set(found)


def test_each_subproblem_has_its_own_variables_and_terms():
    found = texts(runs.beams())
    assert (found[0, 4], found[4, 0]) == ({"d (0)"}, {"d *"})
    assert found[1, 0] == {"F2 *", "F3 *"}
    assert found[4, 5] == {"total.mass part", "joints.gap2 part"}
    assert {(1, 4), (4, 5), (5, 1)} <= set(matrix_of(runs.beams()).process)


def test_idf_has_analyses_and_moves_their_variables():
    prob = three_beams.build()
    prob.driver = IDFDriver(disp=False, maxiter=1)
    prob.run_driver()
    assert matrix_of(prob.driver.history).boxes[2, 2].shape == "analysis"
    assert {"d", "r"} <= texts(prob.driver.history)[1, 2]


@pytest.mark.usefixtures("without_plots")
def test_subproblems_that_take_turns_are_not_drawn_as_parallel():
    history = runs.history_of(three_beams.build(), coordination="distributed", maxiter=1)
    assert texts(history)[2, 2] == {"beam1"}
    assert not matrix_of(history).process
    assert "has no master" in write_report(history, "report.html").read_text(encoding="utf-8")


def test_subproblems_that_are_alike_are_one_stack():
    assert texts(runs.blocks(30))[2, 2] == {"1:", "block#", "30 subproblems"}
    assert matrix_of(runs.blocks(30)).boxes[2, 2].is_stack


def test_a_long_list_of_unlike_subproblems_is_cut_and_no_boxes_overlap():
    partition = {chr(ord("a") + j) * (1 + 4 * j): [f"block{j}"] for j in range(9)}
    history = runs.history_of(allocation.build(9), partition=partition, maxiter=1)
    assert "5 subproblems" in texts(history)[6, 6]
    svg = ElementTree.fromstring(diagram(matrix_of(history)))
    outlines = [g.findall("path")[-1].get("d") for g in svg.findall("g") if g.findall("path")]
    corners = [np.array([p.split() for p in d[1:-1].split("L")], float) for d in outlines]
    assert len(corners) > 20
    for a, b in combinations(corners, 2):
        assert np.any(a.max(axis=0) < b.min(axis=0)) or np.any(b.max(axis=0) < a.min(axis=0))
    assert np.all(np.vstack(corners) < [float(svg.get("width")), float(svg.get("height"))])
