"""Optima on kinks and in flat places, and starts that say little of a variable's size."""

import numpy as np
import openmdao.api as om
import pytest
from models.sketch import sketch

from openmdao_alc import ALCDriver

WISHES = {"A": ["a = (x - 3)**2", "u = x"], "B": ["b = (y - 2)**2", "v = y"]}
BOX = {"lower": -10.0, "upper": 10.0}


def optimum(prob, **start):
    for name, value in start.items():
        prob.set_val(name, value)
    prob.driver = ALCDriver(disp=False)
    result = prob.run_driver()
    assert result.success, result.message
    return [prob[name].item() for name in start]


@pytest.mark.parametrize(
    ("linking", "expected"),
    [
        (["f = a + b + 10 * maximum(0, u + v - 3)", "g = u + v - 9"], [2, 1]),
        (["f = a + b + 5 * abs(u + v - 3)", "g = u + v - 9"], [2, 1]),
        (["f = maximum(a, 4 * b)", "g = u + v - 2"], [1, 1]),
        (["f = a + b", "g = maximum(u, v) - 1"], [1, 1]),
    ],
)
def test_a_linking_function_with_a_kink_at_the_optimum(linking, expected):
    prob = sketch(
        WISHES | {"L": linking}, dict.fromkeys("xy", BOX), constraints={"g": {"upper": 0}}
    )
    assert optimum(prob, x=0.0, y=0.5) == pytest.approx(expected, rel=1e-5)


def test_a_linear_table_with_a_node_at_the_optimum():
    table = om.MetaModelStructuredComp(method="slinear")
    table.add_input("x", 1.0, training_data=np.array([-10.0, 0.0, 1.0, 2.0, 4.0, 10.0]))
    table.add_output("a", 0.0, training_data=np.array([60.0, 9.0, 4.0, 1.0, 0.5, 9.0]))
    systems = {"A": table, "B": WISHES["B"], "L": ["f = a + b", "g = x + v"]}
    prob = sketch(systems, dict.fromkeys("xy", BOX), constraints={"g": {"upper": 3.5}})
    assert optimum(prob, x=-3.0, y=0.0) == pytest.approx([2, 1.5], rel=1e-5)


def test_a_bound_on_several_terms_that_starts_at_zero():
    systems = {
        "A": "u = (x - s)**2 + (x - 1)**2 - t",
        "B": "v = (y + s)**2 + (y - 3)**2 - t",
        "F": "f = 2 * t",
    }
    design = dict.fromkeys("xys", BOX) | {"t": {}}
    prob = sketch(systems, design, constraints={name: {"upper": 0} for name in "uv"})
    assert optimum(prob, x=0.0, y=0.0, s=0.0, t=0.0)[2:] == pytest.approx([-1, 2], rel=1e-5)


def test_a_minimum_with_neither_value_nor_curvature():
    systems = {"A": "a = (x - s)**4 + (x - 1)**4", "B": "b = (y - s)**4 + (y - 1)**4"}
    prob = sketch(systems | {"F": "f = a + b"}, {name: {} for name in "xys"})
    assert optimum(prob, x=3.0, y=-2.0, s=5.0) == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_variable_that_matters_on_a_scale_far_below_its_value():
    systems = WISHES | {"A": ["a = (x - 10003)**2", "u = x"], "L": ["f = a + b", "g = u + v"]}
    prob = sketch(systems, {"x": {}, "y": {}}, constraints={"g": {"upper": 10003}})
    assert optimum(prob, x=1e4, y=0.0) == pytest.approx([10002, 1], abs=1e-4)
