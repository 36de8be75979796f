"""The report's price of a variable's bound is the slope of the optimum against that bound."""

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import pair
from report.pages import Page

from openmdao_alc import ALCDriver, CollaborativeDriver, IDFDriver, write_report
from openmdao_alc.reporting import scalars

pytestmark = pytest.mark.usefixtures("without_plots")


def prices_of(prob, driver=None):
    prob.driver = driver or ALCDriver()
    assert prob.run_driver().success
    rows = Page(write_report(prob.driver.history, "report.html")).table("Design variable")
    return {row["Design variable"]: float(row["Price"]) for row in rows if row["Price"]}


def cap_y(model):
    model.set_design_var_options("y", lower=-10.0, upper=1.5)


@pytest.mark.parametrize(
    "driver",
    [
        ALCDriver,
        IDFDriver,
        lambda: CollaborativeDriver(tol=1e-5),  # a price is only as exact as the stop
        lambda: ALCDriver(coordination="distributed"),
    ],
)
def test_an_own_and_a_shared_variable(driver):
    """With x2 = b and y = c, the cost is 1 / (5 - b) + 4 / b + (c - 1)^2 + (c - 3)^2."""
    prob = pair(x={"lower": 0.1, "upper": 3.0}, limit={"upper": 5.0}, change=cap_y)
    assert prices_of(prob, driver()) == pytest.approx({"part2.x": 1 / 4 - 4 / 9, "y": -2}, rel=1e-3)


def test_in_the_declared_units_and_for_a_maximum():
    prob = pair(
        cost="-cost1 - cost2",
        objective={"units": "kJ", "ref": -7.0},
        x={"lower": 100.0, "upper": 3000.0, "units": "g", "ref": 50.0},
        limit={"upper": 5.0},
    )
    assert prices_of(prob) == pytest.approx({"part2.x": (4 / 9 - 1 / 4) * 1e-6}, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_sum_of_bounded_terms_leaves_the_price_with_them(seed):
    """f = s^2 + sum(x^2 + (z - 1)^2), with s = w x, is least where each |x| is."""
    random = np.random.default_rng(seed)
    signs = random.choice([-1.0, 1.0], 3)
    weights, nearest = signs * random.uniform(0.5, 3.0, (2, 3))
    prob = om.Problem(reports=False)
    model = prob.model
    for j, bound in enumerate(nearest):
        part = om.ExecComp(f"c{j} = x{j}**2 + (z{j} - 1)**2", **{f"x{j}": 2 * bound})
        model.add_subsystem(f"part{j}", part, promotes=["*"])
        model.set_input_defaults(f"x{j}", 2 * bound)
        model.add_design_var(f"x{j}", *sorted([bound, 3 * bound]))
        model.add_design_var(f"z{j}")
    terms = " + ".join(f"{weight} * x{j}" for j, weight in enumerate(weights))
    model.add_subsystem("sum", om.ExecComp(f"s = {terms}"), promotes=["*"])
    model.add_subsystem("goal", om.ExecComp("f = s**2 + c0 + c1 + c2"), promotes=["*"])
    model.add_objective("f")
    slopes = 2 * (weights @ nearest) * weights + 2 * nearest
    assert prices_of(prob.setup()) == pytest.approx(
        dict(zip(("x0", "x1", "x2"), slopes, strict=True)), rel=1e-4
    )
    assert "sum" in {link.kind for link in prob.driver.partition.links}


def test_an_integer_is_listed_once_and_has_no_price():
    whole = {"name": "n", "kind": "design", "positions": [0], "units": None, "owner": None}
    block = {"variables": [whole | {"factor": 1.0, "offset": 0.0}]}
    header = {"variables": [], "objective": {"factor": 1.0}, "integers": ["n"]}
    header["subproblems"] = [block | {"name": name} for name in "ab"]
    rounds = [{"subproblems": [{"point": [3.0]}] * 2, "bound_prices": [0.5, 0.5]}]
    design = scalars.design(header, rounds)
    assert (design.owners, design.values.tolist()) == ([""], [[3.0]])
    assert np.isnan(design.prices).all()
