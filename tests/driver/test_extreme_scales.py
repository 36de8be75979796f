"""Starts and terms that are off by many orders of magnitude must not pass for an optimum."""

import numpy as np
import openmdao.api as om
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


@pytest.mark.parametrize("unit", [1e-7, 1e-12, 1e-15])
@pytest.mark.parametrize(
    ("function", "limit"), [("(z - 3)**2", {"upper": 1.0}), ("z**3 + z", {"equals": 2.0})]
)
def test_a_far_start_excuses_no_violation(function, limit, unit):
    first = ["fa = 1 + (s - 1)**2", "g = " + function.replace("z", f"(a / {unit})")]
    prob, result = run({"A": first} | REST, constraints={"g": limit})
    assert result.success, result.message
    assert limit.get("equals", 0) - 1e-5 <= prob["g"] <= max(limit.values()) + 1e-5


def test_a_far_start_hides_no_conflict():
    first = ["fa = 1 + (s - 1)**2", "g = (a / 1e-12 - 3)**2 + 2"]
    _, result = run({"A": first} | REST, constraints={"g": {"upper": 1.0}})
    assert result.exit_status == "INFEASIBLE"


INSULATION = {"h": {"lower": 0.01, "upper": 2.0}}
"""10 h + 0.4 / h costs 4 at its best."""


@pytest.mark.parametrize(("flow", "start", "upper"), [(1, 0, None), (1e3, 1, 1e9), (1e8, 0, None)])
def test_a_heater_whose_first_watt_hardly_counts(flow, start, upper):
    systems = {
        "boiler": f"T = 293 + Q / {4186 * flow}",
        "reactor": "f = ((T - 350) / 50)**2 + 10 * h + 0.4 / h",
    }
    design = {"Q": {"lower": 0.0, "upper": upper}} | INSULATION
    prob, result = run(systems, design, start={"Q": start})
    assert result.success, result.message
    assert prob["Q"] == pytest.approx(57 * 4186 * flow, rel=1e-4)


def test_two_heaters_in_series():
    systems = {
        "first": "T = 293 + P / 4186",
        "second": "U = T + Q / 4186",
        "cost": "f = (T - 320)**2 + (U - 350)**2 + 100",
    }
    prob, result = run(systems, {name: {"lower": 0.0} for name in "PQ"}, start={"P": 0, "Q": 0})
    assert result.success, result.message
    assert [prob["T"].item(), prob["U"].item()] == pytest.approx([320, 350], rel=1e-5)


@pytest.mark.parametrize("driver", [ALCDriver, IDFDriver])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_modulus_in_pascals_from_a_default_start(start, driver):
    systems = {"A": "fa = (E / 7e10 - 1)**2", "B": "fb = 10 * h + 0.4 / h", "F": REST["F"]}
    design = {"E": {"lower": 0.0, "upper": 2e11}} | INSULATION
    prob, result = run(systems, design, driver=driver, start={"E": start})
    assert result.success or driver is IDFDriver, result.message
    assert result.success == (prob["f"] == pytest.approx(4, rel=1e-5))


@pytest.mark.parametrize("gain", [100.0, 10.0, 0.1])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_an_absolute_pressure_as_the_coupling(gain, start):
    systems = {
        "fan": f"p = 101325 + {gain} * W",
        "room": f"f = ((p - 101325) / {50 * gain} - 1)**2 + 10 * h + 0.4 / h",
    }
    design = {"W": {"lower": 0.0, "upper": 100.0}} | INSULATION
    prob, result = run(systems, design, start={"W": start})
    assert result.success, result.message
    assert prob["W"] == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize("risk", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize(("total", "best"), [("a * b * c", 1), ("a + b + c", 3)])
def test_reliabilities_next_to_one(total, best, risk):
    """To first order in the risk, each part gets a third of what is allowed."""
    systems = {
        name.upper(): f"{name} = 1 - {weight * risk} * exp(-x{name})"
        for weight, name in enumerate("abc", 1)
    }
    systems |= {"G": f"g = {total}", "F": "f = xa + xb + xc"}
    design = {f"x{name}": {"lower": 0.0, "upper": 10.0} for name in "abc"}
    prob, result = run(systems, design, {"g": {"lower": best - risk / 10}})
    assert result.success or risk < 1e-6, result.message  # then only the eighth digit moves
    assert not result.success or prob["f"] == pytest.approx(np.log(30 * 60 * 90), rel=1e-4)


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_a_loose_tolerance_overlooks_no_faint_force(tol):
    systems = {"A": "fa = (E / 1e10 - 1)**2", "B": "fb = 10 * h + 0.4 / h + (E / 1e10 - 1)**2"}
    prob = sketch(systems | {"F": REST["F"]}, {"E": {"lower": 1.0, "upper": 1e11}} | INSULATION)
    prob.driver = ALCDriver(disp=False, tol=tol)
    assert prob.run_driver().success
    assert prob["f"] == pytest.approx(4, rel=10 * tol)


def test_a_shared_force_that_starts_at_zero():
    systems = {
        "beam": ["d = (5e4 - F) * 1e-10 / t", "m = 1e4 * t"],
        "actuator": "c = 1e-7 * F**2 + 2e-7 * M**2",
        "twist": "th = (2e4 - M + 0.1 * F) * 1e-11 / t",
        "cost": "f = m + c",
    }
    design = {"F": {}, "M": {}, "t": {"lower": 1e-3, "upper": 0.1}}
    limits = {"d": {"upper": 1e-4}, "th": {"upper": 2e-5}}
    prob, result = run(systems, design, limits, start={"F": 0, "M": 0, "t": 0})
    assert result.success, result.message
    t = np.linspace(1e-3, 0.05, 490_001)  # the deflection's limit gives F, and the twist's M
    force = 5e4 - 1e6 * t
    cost = 1e4 * t + 1e-7 * force**2 + 2e-7 * np.maximum(2e4 + 0.1 * force - 2e6 * t, 0) ** 2
    assert prob["f"] == pytest.approx(cost.min(), rel=1e-5)


@pytest.mark.parametrize("dollars", [1e6, 1e9])
def test_benefit_per_cost_with_a_spend_that_starts_at_one_dollar(dollars):
    def best(unit, start):
        systems = {
            "A": ["ca = 2.5e7 * (1 + a**2)**0.5", "ga = 4 * a / (1 + a)"],
            "B": [f"cb = 2.5e7 * b / {unit}", f"gb = 4 * b / ({unit} + b)"],
            "F": "f = -(ga + gb) / (ca + cb + 1e7)",
        }
        design = {"a": {"lower": 0, "upper": 20}, "b": {"lower": 0, "upper": 20 * unit}}
        prob, result = run(systems, design, start={"b": start})
        assert result.success, result.message
        return prob["f"].item()

    a, b = np.meshgrid(*[np.linspace(0.5, 1.2, 1401)] * 2)
    ratio = (4 * a / (1 + a) + 4 * b / (1 + b)) / (2.5e7 * (np.hypot(1, a) + b) + 1e7)
    assert best(dollars, 1.0) == pytest.approx(-ratio.max(), rel=1e-5, abs=0)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_linear_demand_a_billion_times_the_start(start):
    systems = {
        "A": ["fa = 2e-27 * a**3", "ra = 1.2 * a"],
        "B": ["fb = 5e-28 * b**3", "rb = 0.7 * b"],
        "F": [REST["F"], "rate = ra + rb"],
    }
    design = {name: {"lower": 0.0} for name in "ab"}
    prob, result = run(systems, design, {"rate": {"lower": 3e9}}, start=dict.fromkeys("ab", start))
    assert result.success, result.message
    assert prob["f"] == pytest.approx(
        3e9**3 / (1.2**1.5 / 2e-27**0.5 + 0.7**1.5 / 5e-28**0.5) ** 2, rel=1e-5
    )


def test_a_copy_that_escapes_through_a_product_is_no_conflict():
    """The limit is met most cheaply by a copy of q near zero, whose gap then saturates."""
    systems = {
        "duct": ["C = 121 * D**3 / 2", "cd = 2e4 * D"],
        "bake": ["q = 0.018 / tb + 1e-10", "cb = 0.02 * tb"],
        "pump": "p = q * (1 / S + 1 / C)",
        "cost": "f = cd + cb + 1e4 * S**0.7",
    }
    bounds = {"S": (1e-3, 50), "D": (0.005, 1), "tb": (1e3, 1e7)}
    design = {name: {"lower": low, "upper": high} for name, (low, high) in bounds.items()}
    prob, result = run(
        systems, design, {"p": {"upper": 1e-7}}, start={"S": 0.5, "D": 0.1, "tb": 1e5}
    )
    assert result.success, result.message
    duct, time = np.meshgrid(np.linspace(0.2, 0.6, 1001), np.linspace(2e5, 6e5, 1001))
    speed = 1 / (1e-7 / (0.018 / time + 1e-10) - 2 / (121 * duct**3)).clip(1e-9)
    assert prob["f"] == pytest.approx((2e4 * duct + 0.02 * time + 1e4 * speed**0.7).min(), rel=1e-5)


@pytest.mark.parametrize("farad", [1e-3, 1e-6, 1e-12])
def test_default_differences_in_small_units(farad):
    class Ripple(om.ExplicitComponent):
        def setup(self):
            self.add_input("c")
            self.add_output("fa")
            self.declare_partials("*", "*", method="fd")

        def compute(self, inputs, outputs):
            outputs["fa"] = 4 * farad / inputs["c"]

    systems = {
        "bank": f"c = {farad} * a",
        "A": Ripple(),
        "B": "fb = a + (b - 2)**2",
        "F": REST["F"],
    }
    prob, result = run(systems, {"a": {"lower": 0.1}, "b": {}})
    assert result.success, result.message
    assert prob["a"] == pytest.approx(2, rel=1e-4)


class Differenced(om.ExplicitComponent):
    """The insulation's cost, times a factor that is 1 at the best modulus."""

    def __init__(self, best, **differences):
        super().__init__()
        self.best, self.differences = best, differences

    def setup(self):
        self.add_input("h")
        self.add_input("E")
        self.add_output("fb")
        self.declare_partials("*", "*", method="fd", **self.differences)

    def compute(self, inputs, outputs):
        h, modulus = inputs["h"], inputs["E"]
        outputs["fb"] = (10 * h + 0.4 / h) * (1 + (modulus / self.best - 1) ** 2)


def run_differenced(best, start, upper, **differences):
    systems = {"A": "fa = (a - 2)**2", "B": Differenced(best, **differences), "F": REST["F"]}
    design = {"E": {"lower": 0.0, "upper": upper}} | INSULATION | {"a": {"lower": -5, "upper": 5}}
    return run(systems, design, start={"E": start})


@pytest.mark.parametrize("form", ["forward", "central"])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(("best", "upper"), [(1e10, None), (1e10, 1e11), (1e13, 1e14)])
def test_a_default_step_that_is_lost_in_round_off(best, upper, start, form):
    prob, result = run_differenced(best, start, upper, form=form)
    assert result.success, result.message
    assert prob["f"] == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("form", ["forward", "central"])
@pytest.mark.parametrize("share", [0.1, 0.5, 3.0])
def test_derivatives_that_are_mostly_round_off_prove_nothing(share, form):
    prob, result = run_differenced(1e9, share * 1e9, 1e10, step=1e-7, form=form)
    assert not result.success or prob["f"] == pytest.approx(4, rel=1e-4)


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.DerivativesWarning")
@pytest.mark.parametrize(("optimizer", "best"), [("SLSQP", 1e10), ("COBYLA", 1e13)])
def test_another_subproblem_driver_hides_no_faint_force(optimizer, best):
    """Its steps teach a curvature in E that is not there, or its differences are lost."""
    miss = f"(E / {best} - 1)**2"
    systems = {"A": f"fa = {miss}", "B": f"fb = 10 * h + 0.4 / h + {miss}", "F": REST["F"]}
    prob = sketch(systems, {"E": {"lower": 1.0, "upper": 10 * best}} | INSULATION)
    prob.driver = ALCDriver(disp=False)
    for name in "AB":
        other = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, tol=1e-10)
        prob.driver.set_subproblem_driver(name, other)
    assert prob.run_driver().success
    assert prob["f"] == pytest.approx(4, rel=1e-5)
