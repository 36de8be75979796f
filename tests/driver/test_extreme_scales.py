"""Starts and terms that are off by many orders of magnitude must not pass for an optimum."""

import pytest
from models.sketch import sketch

from openmdao_alc import ALCDriver, IDFDriver

REST = {"B": "fb = (b - 2)**2 + (s - 3)**2", "F": "f = fa + fb"}
"""With (s - 1)**2 in the other subsystem, this costs 2 at its best."""


def run(systems, design="abs", constraints=None, driver=ALCDriver, start=None):
    if not isinstance(design, dict):
        design = {name: {} for name in design}
    prob = sketch(systems, design, constraints=constraints, start=start)
    prob.driver = driver(disp=False)
    return prob, prob.run_driver()


@pytest.mark.parametrize("unit", [1e-3, 1e-5, 1e-9, 1e-15])
@pytest.mark.parametrize(
    "cost", ["(z - 3)**2 + 1", "(z - 3)**4 + (z - 3)**2 + 1", "z**4 + 1", "((z - 3)**2 + 1)**0.5"]
)
def test_a_start_far_above_the_optimum(cost, unit):
    prob, result = run({"A": f"fa = {cost} + (s - 1)**2".replace("z", f"(a / {unit})")} | REST)
    assert result.success, result.message
    assert prob["f"] == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("unit", [1e-5, 1e-12])
@pytest.mark.parametrize("power", [2, 4])
def test_a_shared_variable_that_starts_far_above_its_optimum(power, unit):
    systems = {
        "A": f"fa = (a - 3)**2 + 1 + (s / {unit} - 1)**{power}",
        "B": f"fb = (b - 2)**2 + (s / {unit} - 3)**{power}",
    }
    prob, result = run(systems | {"F": REST["F"]})
    assert result.success, result.message
    assert prob["s"] / unit == pytest.approx(2, rel=1e-5)


@pytest.mark.parametrize("driver", [ALCDriver, IDFDriver])
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e12, 1e16])
@pytest.mark.parametrize("term", ["(a - 3.3)**2", "(a - 0.5)"])
def test_a_steep_term_hides_no_other(term, weight, driver):
    design = {name: {"lower": 0.5, "upper": 10.0} for name in "abs"}
    prob, result = run(
        {"A": f"fa = {weight} * {term} + 1 + (s - 1)**2"} | REST, design, None, driver
    )
    if result.success or weight < 1e6:
        assert prob["f"] == pytest.approx(3, rel=1e-5)
    else:
        assert "penalty term" in result.message
