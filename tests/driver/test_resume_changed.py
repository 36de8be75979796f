"""Resuming after the partition, the variables' order or the model's size has changed."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair, solve
from driver.test_ordinary_models import sizing_loop
from models.sketch import sketch

from openmdao_alc import ALCDriver, read_history


def test_a_file_from_before_budgets_were_linking_functions_goes_on_by_name():
    first = sizing_loop()
    solve(first, "./old.sql", partition={name: [name] for name in ("wing", "engine", "total")})
    with pytest.raises(ValueError, match="only the file has total"):
        solve(sizing_loop(), hotstart_file="old.sql")
    with closing(sqlite3.connect("old.sql")) as database, database:
        (text,) = database.execute("SELECT msg FROM driver_iterations WHERE id = 1").fetchone()
        message = json.loads(text)
        for key in ("rules", "joins", "sizes"):
            del message["header"][key]
        database.execute("UPDATE driver_iterations SET msg = ? WHERE id = 1", [json.dumps(message)])

    prob = sizing_loop()
    solve(prob, hotstart_file="old.sql", maxiter=0)
    assert design_of(prob) == pytest.approx(design_of(first), rel=1e-12)
    result = solve(sizing_loop(), hotstart_file="old.sql")
    assert result.success and result.prices["W"] == pytest.approx([-0.8], rel=1e-3)


def test_variables_in_another_order_go_on_by_name():
    def build(order):
        given = om.IndepVarComp()
        for name in order:
            given.add_output(name)
        systems = {"a": "fa = (x - 3)**4 + (z - 1)**2", "b": "fb = (y - 5)**2 + (z - 2)**2"}
        return sketch({"given": given} | systems | {"total": "f = fa + fb"}, "xyz")

    first, second = build("xyz"), build("zyx")
    solve(first, "./cases.sql")
    solve(second, hotstart_file="cases.sql", maxiter=0)
    assert design_of(second).tolist() == design_of(first).tolist()
    assert solve(second, hotstart_file="cases.sql").success
    assert second.driver.history.rounds[0] == len(first.driver.history) + 1


class Grid(om.Group):
    """Sets itself up with as many `nodes` as it is told, as a trajectory does."""

    nodes = 2

    def setup(self):
        grid = np.linspace(1, 2, self.nodes)
        fit = om.ExecComp("fa = sum((u - grid)**2) + (z - 1)**2", u=0 * grid, grid=grid)
        self.add_subsystem("a", fit, promotes=["*"])
        self.add_subsystem("b", om.ExecComp("fb = (y - 2)**2 + (z - 3)**2"), promotes=["*"])
        self.add_subsystem("total", om.ExecComp("f = fa + fb"), promotes=["*"])
        for name in "uyz":
            self.add_design_var(name, lower=-10.0, upper=10.0)
        self.add_objective("f")


def test_a_refined_grid_starts_afresh_and_each_grid_resumes_its_own_run():
    def job(*grids):
        prob = om.Problem(Grid(), ALCDriver(disp=False, hotstart_file="cases.sql"), reports=False)
        prob.driver.add_recorder(om.SqliteRecorder("./cases.sql"))
        firsts = []
        for prob.model.nodes in grids:
            result = prob.setup().run_driver()
            assert result.success and result.objective == pytest.approx(2, rel=1e-6)
            firsts.append(prob.driver.history.rounds[0] > 1)
        prob.cleanup()
        return firsts

    assert job(2, 3) == [False, False]
    assert job(2, 3, 5) == [True, True, False]
    assert read_history("cases.sql").design["u"].shape[1] == 5
    with pytest.raises(ValueError, match="another model"):
        job(7)
    with pytest.raises(ValueError, match="another model"):
        solve(pair(), hotstart_file="cases.sql")
