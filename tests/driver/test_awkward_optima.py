"""Optima on kinks and in flat places, and starts that say little of a variable's size."""

import numpy as np
import openmdao.api as om
import pytest
from models.sketch import sketch

from openmdao_alc import ALCDriver, IDFDriver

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


@pytest.mark.parametrize("rho", [10.0, 50.0, 300.0])
@pytest.mark.parametrize("start", [(1.0, 1.0, 1.0), (9.0, 0.5, 4.0)])
def test_a_ks_function_whose_lesser_terms_have_almost_no_slope(rho, start):
    """The parts are alike, so the optimum has three equal terms."""
    systems = {f"P{j}": [f"s_{j} = 1 / x{j}", f"m{j} = 2 * x{j}"] for j in range(3)}
    systems["stack"] = om.MuxComp(vec_size=3)
    systems["stack"].add_var("s", shape=(1,), axis=1)
    systems["terms"] = om.ExecComp("g = s", shape=(1, 3), do_coloring=False)
    systems |= {"ks": om.KSComp(width=3, rho=rho), "F": "f = m0 + m1 + m2"}
    design = {f"x{j}": {"lower": 0.1, "upper": 10.0} for j in range(3)}
    prob = sketch(systems, design, constraints={"KS": {"upper": 0.5}})
    found = optimum(prob, **dict(zip(design, start, strict=True)))
    assert found == pytest.approx([1 / (0.5 - np.log(3) / rho)] * 3, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
def test_a_start_too_small_to_move_is_not_called_infeasible():
    systems = {"A": ["f = (x - 9)**2 + y**2", "g = x + y", "idle = x * y"]}
    design = {"x": {}, "y": {"lower": 0.5, "upper": 1.0}}
    prob = sketch(systems, design, constraints={"g": {"equals": 5}, "idle": {"upper": 100}})
    assert optimum(prob, x=1e-14, y=1.0) == pytest.approx([4.5, 0.5], rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
def test_controls_that_touch_a_bound_next_to_zero_come_back():
    dm = pytest.importorskip("dymos")
    from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

    prob = om.Problem(reports=False)
    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=dm.GaussLobatto(num_segments=10))
    prob.model.add_subsystem("phase", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10.0))
    for state in "xyv":
        phase.add_state(state, fix_initial=True, fix_final=state != "v")
    phase.add_control("theta", lower=1e-5, upper=np.pi, continuity=False, rate_continuity=False)
    phase.add_objective("time", loc="final")
    prob.setup()
    for state, ends in {"x": [0, 10], "y": [10, 5], "v": [0, 5]}.items():
        phase.set_state_val(state, ends)
    phase.set_control_val("theta", np.pi / 2)
    optimum(prob)
    assert prob["phase.t"][-1] == pytest.approx(1.8016, rel=1e-4)  # the cycloid's time
    assert prob.driver.result.evaluations["model"] < 100


def test_a_function_that_meets_its_affine_prediction_at_another_slope():
    systems = {"A": "a = (x - 500)**2", "B": "b = (y - 500)**2"}
    systems["F"] = "f = a + b + 10 * (x - 500) * exp(-((x - 500) / 3)**2)"
    prob = sketch(systems, {name: {"lower": 0, "upper": 5000} for name in "xy"})
    optimum(prob, x=1.0, y=1.0)
    offsets = np.linspace(-5, 0, 50_001)
    least = (offsets**2 + 10 * offsets * np.exp(-((offsets / 3) ** 2))).min()
    assert prob["f"] == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("driver", [ALCDriver, IDFDriver])
def test_an_objective_that_vanishes_with_its_gradient(driver):
    systems = {"A": "a = (x - 3)**2", "B": "b = (y - 2)**2", "F": "f = a + b"}
    prob = sketch(systems, "xy")
    prob.driver = driver(disp=False)
    assert prob.run_driver().success
    assert [prob["x"].item(), prob["y"].item()] == pytest.approx([3, 2], rel=1e-6)


def test_a_ratio_objective_does_not_run_off_with_its_copies():
    def chain():
        systems = {
            "A": [
                "ya = 3 + log(1 + xa) + wa / (1 + wa) + 0.5 * z",
                "ca = 1.42 * (xa - 0.45)**2 + 0.38 * wa**3 + 0.85 * (z - 2.95)**2",
                "ma = xa + 1.68 * wa**2",
            ],
            "B": [
                "yb = 30 + (xb + 0.2) * (wb + 0.5) + 0.3 * (ya - 3)",
                "cb = 2.97 * (xb - 1.96)**2 + 2.67 * wb**3 + 0.74 * (z - 1.66)**2",
                "mb = xb + 1.88 * wb**2",
            ],
            "C": [
                "q = log(1 + xc) + wc / (1 + wc) + 0.5 * (yb - 30)",
                "cc = 0.37 * (xc + 0.62)**2 + 2.9 * wc + 0.3 * (z - 1.13)**2",
                "mc = xc + 1.44 * wc**2",
            ],
            "M": "m = ma + mb + mc",
            "F": "f = (1 + ca + cb + cc) / (1 + q**2)**0.25",
        }
        limits = {"m": {"upper": 9.0}, "q": {"equals": 2.08}}
        return sketch(systems, {name: {"lower": 0.01} for name in start}, "f", limits, start)

    start = {"z": 1.4, "xa": 1.57, "wa": 1.79, "xb": 1.56, "wb": 1.61, "xc": 1.06, "wc": 1.22}
    whole, split = chain(), chain()
    whole.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
    assert whole.run_driver().success
    optimum(split)
    assert split["f"] == pytest.approx(whole["f"], rel=1e-5)
