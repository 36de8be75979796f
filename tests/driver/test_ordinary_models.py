"""Things that engineers write, and that a stock driver takes in its stride."""

import math

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import solve
from models.checks import assemble, assert_matches_model
from models.sketch import sketch

from openmdao_alc import ALCDriver, CollaborativeDriver, IDFDriver

PARTS = {"a": "fa = (x - 3)**2 + (z - 1)**2", "b": "fb = (y - 2)**2 + (z - 3)**2"}
PAIR = PARTS | {"total": ["f = fa + fb", "g = x + y"]}
BUDGET = {"g": {"upper": 3.0}}


class Plain(om.ExplicitComponent):
    """Scalar outputs from a Python function of scalar inputs."""

    def __init__(self, function, inputs, outputs, method="fd"):
        super().__init__()
        self.function, self.method = function, method
        self.ins, self.outs, self.seen = inputs.split(), outputs.split(), []

    def setup(self):
        for name in self.ins:
            self.add_input(name)
        for name in self.outs:
            self.add_output(name)
        self.declare_partials("*", "*", method=self.method)

    def compute(self, inputs, outputs):
        values = [inputs[name].item() for name in self.ins]
        self.seen.append(np.real(values))
        for name, value in zip(self.outs, np.atleast_1d(self.function(*values)), strict=True):
            outputs[name] = value


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("start", [0.5, 1.0, 10.0])
def test_no_probe_leaves_the_bounds_or_turns_a_coupling_negative(method, start):
    def march(fa, fb, fc, x, y, w):
        return fa + fb + fc, 10 / (x + y + w)

    total = Plain(march, "fa fb fc x y w", "f hours", method)
    systems = {name: f"f{name} = 1 + ({x} - 2)**2" for name, x in zip("abc", "xyw", strict=True)}
    design = {name: {"lower": 0.5, "upper": 10.0} for name in "xyw"}
    starts = dict.fromkeys("xyw", start)
    prob = sketch(systems | {"total": total}, design, "f", {"hours": {"lower": 10 / 3}}, starts)
    assembly = assemble(prob)
    assert {f.name: f.kind for f in assembly.partition.functions}["f"] == "affine"
    assert not assembly.broken_affine() and not assembly.find_hidden_paths()
    seen = np.array(total.seen)
    assert seen[:, :3].min() > 0 and 0.5 <= seen[:, 3:].min() <= seen[:, 3:].max() <= 10
    assert solve(prob).objective == pytest.approx(6, rel=1e-5)


def test_a_state_is_not_probed_beyond_its_bound():
    class Throttle(om.ImplicitComponent):
        def setup(self):
            self.add_input("need")
            self.add_output("t", 1.0, upper=1.0)
            self.declare_partials("t", "t", val=1.0)
            self.declare_partials("t", "need", val=-1.0)

        def apply_nonlinear(self, inputs, outputs, residuals):
            seen.append(outputs["t"].item())
            residuals["t"] = outputs["t"] - inputs["need"]

    seen, newton = [], om.NewtonSolver(solve_subsystems=False, iprint=-1)
    systems = {"a": "need = (x + t) / 2", "b": Throttle(), "c": "f = t**2"}
    assemble(sketch(systems, "x", nonlinear_solver=newton, linear_solver=om.DirectSolver()))
    assert min(seen) < 1 == max(seen)


def test_a_probe_does_not_swallow_a_lack_of_memory():
    def add(fa, fb):
        if len(total.seen) > 1:
            raise MemoryError
        return fa + fb

    total = Plain(add, "fa fb", "f")
    with pytest.raises(MemoryError):
        assemble(sketch(PARTS | {"total": total}, "xyz"))


SOLVERS = {
    "none": dict,
    "sweeps": lambda: {"nonlinear_solver": om.NonlinearBlockGS(iprint=-1)},
    "newton": lambda: {
        "nonlinear_solver": om.NewtonSolver(solve_subsystems=False, iprint=-1),
        "linear_solver": om.DirectSolver(),
    },
}


def with_margin(root, **solvers):
    post = Plain(lambda g: root(3.5 - g), "g", "margin")
    return sketch(PAIR | {"post": post}, "xyz", "f", BUDGET, {"x": 5.0, "y": 5.0}, **solvers)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("root", [math.sqrt, np.sqrt])
def test_post_processing_need_only_work_at_the_final_design(root, solver):
    prob = with_margin(root, **SOLVERS[solver]())
    result = solve(prob)
    assert result.success and result.objective == pytest.approx(4, rel=1e-6)
    assert prob["margin"] == pytest.approx(0.5**0.5, rel=1e-5)
    assert "_solve_nonlinear" not in vars(prob.model.post)


def test_post_processing_is_forgiven_in_a_cloned_worker_too():
    post = om.ExecComp("margin = (3.5 - x)**0.5")
    loop = {"a.cost": PARTS["a"], "a.loop": "u = x + v / 2", "a.back": "v = u / 2"}
    systems = loop | {"a.post": post, "b": PARTS["b"], "total": PAIR["total"]}
    prob = sketch(systems, "xyz", "f", BUDGET | {"u": {"upper": 99.0}}, {"x": 5.0})
    prob.model.a.nonlinear_solver = om.NonlinearBlockGS(maxiter=50, iprint=-1)
    result = solve(prob, workers=2, start_method="loky")
    assert result.success and prob["margin"] == pytest.approx(1.5**0.5, rel=1e-5)


def test_post_processing_that_fails_at_the_final_design_is_not_hidden():
    with pytest.raises(KeyError, match="no such column"):
        solve(with_margin(lambda room: {}["no such column"]))
    prob = with_margin(math.sqrt)
    prob.model.set_constraint_options("g", upper=-30.0)
    prob.model.post.function = lambda g: math.sqrt(-1.0)
    result = solve(prob.setup())
    assert result.exit_status == "INFEASIBLE" and "post-processing fails" in result.message
    assert np.isnan(prob["margin"]) and result.objective == prob["f"].item()


def sizing_loop(constraints=None, **more):
    """The total mass W feeds back. At its limit, f = 9 / (0.8 W - 1)."""
    systems = {
        "wing": ["ma = a + 0.1 * W", "da = 1 / a"],
        "engine": ["mb = b + 0.1 * W", "db = 4 / b"],
        "total": "W = 1 + ma + mb",
        "drag": "f = da + db",
    }
    return sketch(
        systems | more,
        {name: {"lower": 0.1, "upper": 10.0} for name in "ab"},
        constraints=constraints or {"W": {"upper": 5.0}},
        nonlinear_solver=om.NonlinearBlockGS(maxiter=99, atol=1e-13, rtol=1e-13, iprint=-1),
        linear_solver=om.DirectSolver(),
    )


@pytest.mark.parametrize(
    ("name", "unit", "more"),
    [
        ("W", 1, {}),
        ("W", 1, {"total": ["W = 1 + ma + mb", "p = ma**2 + mb", "q = ma**2"]}),
        ("W", 1, {"span": ["p = W**2", "q = W**0.5"]}),
        ("use", 5, {"limit": "use = W / 5"}),
    ],
)
def test_a_budget_in_a_sizing_loop_has_a_price_and_shares(name, unit, more):
    def build():
        slack = {key: {"upper": 99.0} for key in "pq" if f"{key} =" in str(more)}
        return sizing_loop({name: {"upper": 5.0 / unit}} | slack, **more)

    prob = build()
    assert_matches_model(prob, assemble(prob))
    result = solve(build())
    assert result.success and result.objective == pytest.approx(3, rel=1e-5)
    assert result.prices[name] == pytest.approx([-0.8 * unit], rel=1e-3)
    shares = {"wing": 1.5, "engine": 2.5, "(constant)": 1.0}
    assert result.shares[name] == {
        k: pytest.approx([v / unit], rel=1e-3) for k, v in shares.items()
    }


def test_masses_that_are_design_variables_have_shares_too():
    result = solve(sizing_loop(engine="db = 4 / b", total="W = 1.5 + ma + b"))
    assert result.success and result.objective == pytest.approx(3, rel=1e-5)
    assert result.prices["W"] == pytest.approx([-0.9], rel=1e-3)
    assert result.shares["W"]["engine"] == pytest.approx([2], rel=1e-3)


@pytest.mark.parametrize(
    "driver",
    [
        lambda: ALCDriver(method="alternating", tol=1e-4, maxiter=1000),
        lambda: ALCDriver(coordination="distributed", tol=1e-4, maxiter=1000),
        IDFDriver,
        CollaborativeDriver,
    ],
)
def test_other_architectures_close_a_sizing_loop(driver):
    prob = sizing_loop()
    prob.driver = driver()
    result = prob.run_driver()
    assert result.success and result.objective == pytest.approx(3, rel=1e-2)


def test_a_total_stays_a_subproblem_if_it_is_nonlinear_or_the_user_says_so():
    names = ["wing", "engine", "total"]
    curved = sizing_loop(total="W = 1 + ma + mb + 0.01 * ma * mb")
    assert list(assemble(curved).partition.subproblems) == names
    given = assemble(sizing_loop(), partition={name: [name] for name in names})
    assert list(given.partition.subproblems) == names


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (
            lambda: om.ExecComp("u = x * k", u=np.ones(30), k=np.arange(30.0)),
            lambda: om.ExecComp("f = sum((u - y)**2)", u=np.ones(30)),
            "'a' expands 1 values into 30",
        ),
        (lambda: "u = x**2 + y", lambda: "f = u**2", "no two of its systems"),
    ],
)
def test_the_reason_for_not_splitting_is_the_true_one(first, second, reason):
    assert reason in assemble(sketch({"a": first(), "b": second()}, "xy")).partition.note


def test_a_subproblem_with_too_many_links_in_all_is_refused_before_any_evaluation():
    names = [f"z{j}" for j in range(4)]
    squares = " + ".join(f"sum({name}**2)" for name in names)
    shapes = {name: np.ones(5) for name in names}
    systems = {x: om.ExecComp(f"f{x} = {x}**2 + {squares}", **shapes) for x in "ab"}
    prob = sketch(systems | {"total": "f = fa + fb"}, ["a", "b", *names])
    with pytest.raises(ValueError, match=r"subproblem 'a' would have 20 links.*max_link_size"):
        solve(prob, max_link_size=5)
    assert prob.model.a.iter_count == 0
