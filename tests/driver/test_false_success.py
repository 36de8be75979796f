"""Designs at which the derivatives, or the sizes, could pass for those of an optimum."""

import math

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import solve
from models.sketch import sketch

FREE = {}


@pytest.mark.parametrize("seed", range(4))
def test_states_that_the_objective_never_feels(seed):
    """A cart's speeds s and places q follow from its pushes u by equalities."""
    rng, lines = np.random.default_rng(seed), ([], [])
    for k in range(4):
        force, dt = rng.uniform(1, 9, 2).round(1)
        s, q = (f"s{k - 1}", f"q{k - 1}") if k else "00"
        push = f"({force} * sin(u{k}) - 3.2)"
        lines[k % 2].append(f"hs{k} = s{k} - {s} - {dt} * {push}")
        lines[1 - k % 2].append(f"hq{k} = q{k} - {q} - {dt} * {s} - {dt * dt / 2:.3f} * {push}")
    start = {f"{name}{k}": 0.5 * (name == "u") for k in range(4) for name in "usq"}
    limits = {f"h{kind}{k}": {"equals": 0.0} for k in range(4) for kind in "sq"}
    cost = "f = 1 + " + " + ".join(f"(u{k} - {k + 1})**2" for k in range(4))
    systems = {"cost": cost, "a": lines[0], "b": lines[1]}
    prob = sketch(systems, dict.fromkeys(start, FREE), "f", limits, start)
    assert solve(prob).success
    assert prob["f"] == pytest.approx(1, rel=1e-6)
    assert max(abs(prob[name].item()) for name in limits) < 1e-4


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
@pytest.mark.parametrize("start", [0.0, math.sin(math.pi), 1e-7])
def test_a_start_that_is_nearly_zero(start):
    """At the best b for a given d = y - b, the cost is (x - 2)^2 + (d + 1 / 2)^2 / 2."""
    systems = {"C": ["f = (x - 2)**2 + y**2 + (b - 0.5)**2", "h = x**2 + (y - b)**2 - 1"]}
    limits = {"h": {"equals": 0.0}}
    prob = sketch(systems, dict.fromkeys("xyb", FREE), "f", limits, {"x": 3, "y": start, "b": 0})
    assert solve(prob).success
    angle = np.linspace(-1, 1, 200_001)
    least = ((np.cos(angle) - 2) ** 2 + (np.sin(angle) + 0.5) ** 2 / 2).min()
    assert prob["f"] == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("gain", ["{}**0.5", "log({})", "{}**0.8", "{}"])
def test_an_objective_with_no_limit_is_named(gain):
    systems = {
        "A": ["fa = -" + gain.format("x"), "ma = 2 * x"],
        "B": ["fb = -" + gain.format("y"), "mb = 2 * y"],
        "F": ["f = fa + fb", "m = ma + mb"],
    }
    prob = sketch(systems, {name: {"lower": 0.1} for name in "xy"}, "f", {"m": {"lower": 10.0}})
    result = solve(prob)
    assert result.exit_status == "UNBOUNDED"
    assert result.iter_count <= 50
    assert "bound 'x'" in result.message or "bound 'y'" in result.message


class Steps(om.ExplicitComponent):
    """A table of steps, which has no slope anywhere."""

    def setup(self):
        self.add_input("p")
        self.add_output("fb")
        self.declare_partials("fb", "p", val=0.0)

    def compute(self, inputs, outputs):
        outputs["fb"] = np.floor(20 * abs(inputs["p"] - 7))


def test_a_variable_without_a_slope_is_tried_by_its_values():
    prob = sketch({"A": "fa = (x - 3)**2 + 1", "B": Steps(), "F": "f = fa + fb"}, "xp")
    prob["p"] = 1.02
    result = solve(prob)
    assert result.exit_status == "VERIFICATION_FAILED"
    assert "moving 'p' gives a better design" in result.message


def test_a_saddle_that_the_steps_land_on_is_left():
    """At y = 0 nothing has a slope in y, until x has grown."""
    systems = {
        "A": "fa = (x - 3)**2 + maximum(x - 2, 0) * (y**4 - 2 * y**2) / 8",
        "B": "fb = z**2 + 1",
    }
    prob = sketch(systems | {"F": "f = fa + fb"}, "xyz", start={"y": 0.0})
    assert solve(prob).success
    assert [prob["x"].item(), abs(prob["y"].item())] == pytest.approx([3 + 1 / 16, 1], rel=1e-4)


@pytest.mark.parametrize("allowed", [True, False])
def test_joint_steps_are_counted_and_can_be_forbidden(allowed):
    """No design meets the limit, so every recovery has its turn."""
    systems = {"A": ["fa = x**2", "u = x**2"], "B": ["fb = y**2", "v = y**2"]}
    prob = sketch(systems | {"F": ["f = fa + fb", "g = u + v"]}, "xy", "f", {"g": {"upper": -1}})
    result = solve(prob, joint_steps=allowed)
    assert result.exit_status == "INFEASIBLE"
    assert result.joint_steps == prob.driver.history.joint.sum()
    assert (result.joint_steps > 0) == allowed


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
@pytest.mark.parametrize("coupling", [1.0, -0.4])
def test_a_symmetric_start_that_leads_to_a_saddle(coupling):
    """Fit the eigenvectors (c, s) and (t, c), and the eigenvalues. No slope moves s from 0."""
    terms = [
        f"(2 * c + {coupling} * s - p * c)**2 + ({coupling} * c + 2 * s - p * s)**2",
        f"({coupling} * c + 2 * t - q * t)**2 + (2 * c + {coupling} * t - q * c)**2",
    ]
    systems = {"C": ["f = 1 + " + " + ".join(terms), "h = c**2 + s**2", "g = s + t"]}
    start = {"c": 1, "s": 0, "t": 0, "p": 1, "q": 1}
    limits = {"h": {"equals": 1.0}, "g": {"equals": 0.0}}
    prob = sketch(systems, dict.fromkeys(start, FREE), "f", limits, start)
    assert solve(prob).success
    assert prob["f"] == pytest.approx(1, rel=1e-5)
    found = sorted(prob[name].item() for name in "pq")
    assert found == pytest.approx([2 - abs(coupling), 2 + abs(coupling)], abs=1e-2)
