"""The history's constraints, and its table in pandas and in a spreadsheet."""

import csv
import shutil
import sys
from pathlib import Path

import numpy as np
import openmdao.api as om
import pandas as pd
import pytest
from driver.small_models import pair, solve
from report import runs

from openmdao_alc import read_history
from openmdao_alc.problems import three_beams
from openmdao_alc.tables.spreadsheet import write_csv


def in_grams():
    return pair(
        limit={"upper": 6000.0, "units": "g"},
        change=lambda model: model.add_constraint("mass2", upper=3000.0, units="g", ref=7.0),
    )


@pytest.mark.parametrize("build", [three_beams.build, in_grams, lambda: pair(mass="mass1 * mass2")])
def test_the_constraints_end_at_the_whole_models_values(build):
    prob = build()
    assert solve(prob, "./cases.sql").success
    history = read_history("cases.sql")
    declared = prob.model.get_constraints()
    assert set(history.constraints) == set(declared)
    for name, meta in declared.items():
        value = prob.get_val(name, units=meta["units"])
        assert history.constraints[name][-1] == pytest.approx(value, rel=1e-5, abs=1e-6)
    np.testing.assert_equal(history.constraints, prob.driver.history.constraints)


def test_the_constraints_of_every_round_are_those_of_its_case():
    prob = three_beams.build()
    solve(prob, "./cases.sql", maxiter=3)
    cases = om.CaseReader("cases.sql").get_cases("driver")[:-1]
    for name, table in prob.driver.history.constraints.items():
        recorded = [case.get_constraints()[name] for case in cases]
        np.testing.assert_allclose(table, recorded, rtol=1e-12, atol=1e-15)


def test_the_frame_and_the_file_hold_the_history():
    history = runs.beams()
    frame = history.to_dataframe()
    assert frame.index.tolist() == history.rounds.tolist()
    for column, values in {
        "objective": history.objective,
        "joint": history.joint,
        "design:beam2.d": history.design["beam2.d"][:, 0],
        "constraint:beam3.stress": history.constraints["beam3.stress"][:, 0],
        "price:total.mass": history.prices["total.mass"][:, 0],
    }.items():
        np.testing.assert_array_equal(frame[column], values)
    history.to_csv("history.csv")
    read = pd.read_csv("history.csv", index_col="round", float_precision="round_trip")
    pd.testing.assert_frame_equal(read, frame, check_exact=True)
    assert "design:block4.x[9]" in runs.blocks(30).to_dataframe()


def test_a_file_of_the_first_release_without_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    shutil.copy(Path(__file__).parents[1] / "driver/version_1.sql", "old.sql")
    history = read_history("old.sql")
    with pytest.raises(ImportError, match="pip install pandas"):
        history.to_dataframe()
    history.to_csv("old.csv")
    with open("old.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["joint"] for row in rows] == ["False"] * 4
    for row in rows:
        mass = float(row["design:part1.x"]) + float(row["design:part2.x"])
        assert float(row["constraint:mass"]) == pytest.approx(mass)


def test_no_cell_is_a_formula():
    prob = pair(limit={"upper": 6.0, "alias": "=1+1"})
    runs.history_of(prob, maxiter=1).to_csv("history.csv")
    assert '"constraint:=1+1"' in Path("history.csv").read_text(encoding="utf-8")
    write_csv(Path("cells.csv"), ["=a", " @b", "c"], [[-np.inf, -1.5, np.nan]])
    assert Path("cells.csv").read_text().splitlines() == ['"\'=a","\' @b","c"', '"\'-inf",-1.5,""']
