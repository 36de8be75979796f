"""Integer design variables, against enumeration and closed forms."""

import itertools

import numpy as np
import openmdao.api as om
import pytest
from driver.team_models import Code, posed

from openmdao_alc import ALCDriver, read_history

MOTORS = {0: (9.0, 1.0), 1: (5.0, 1.8), 2: (3.2, 2.5), 3: (2.6, 3.6), 4: (2.0, 4.5)}
"""Cost and mass. A fraction is no key, so a model that is shown one raises."""
BEST = 9 / 3.5 + 3.2


class DiscreteMotor(om.ExplicitComponent):
    def setup(self):
        self.add_discrete_input("k", 0)
        self.add_output("fb")
        self.add_output("mb")

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        assert type(discrete_inputs["k"]) is int
        outputs["fb"], outputs["mb"] = MOTORS[discrete_inputs["k"]]


def motor(b=None, budget=6.0, k=0, more=None, **options):
    """Minimize 9 / x plus a motor's cost, with x plus its mass within the budget."""
    b = b or Code(MOTORS.__getitem__, "k", "fb mb")
    systems = {"a": ["fa = 9 / x", "ma = x"], "b": b, "total": ["f = fa + fb", "mass = ma + mb"]}
    options.setdefault("integers", None if isinstance(b, DiscreteMotor) else ["k"])
    design = {"x": (0.2, 5.0), "k": (0, 4)} | (more or {})
    return posed(systems, design, {"mass": budget}, {"k": k}, **options)


def tuned_motor(**options):
    """The motor's team also has a continuous variable, whose best value is 1."""
    b = Code(lambda k, t: (MOTORS[k][0] + (t - 1) ** 2, MOTORS[k][1]), "k t", "fb mb", step=1e-7)
    prob = motor(b, more={"t": (-3.0, 3.0)}, **options)
    prob["t"] = 2.0
    return prob


def reaches(prob, objective, rel=1e-5, **design):
    result = prob.run_driver()
    assert result.success, result.message
    assert prob["f"] == pytest.approx(objective, rel=rel)
    for name, value in design.items():
        assert np.array_equal(np.ravel(prob[name]), np.ravel(value))
    return result


def test_success_says_what_it_means_and_the_rounds_carry_all_the_cost(capsys):
    prob = motor(k=0.4, disp=True)
    result = reaches(prob, BEST, k=2)
    assert "only means that no change of one of them by one step does better" in result.message
    assert result.model_evals == 2
    assert "with k = 1: about 7.143, no better" in capsys.readouterr().out
    history = prob.driver.history
    assert history.rounds.tolist() == list(range(1, result.iter_count + 1))
    assert history.design["k"][[0, -1], 0].tolist() == [0, 2]
    assert history.gradients["a"].sum() == result.gradients["a"]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "alternating", "tol": 1e-4},
        {"coordination": "distributed", "tol": 1e-4},
        {"partition": {"whole": ["a", "b", "total"]}},
        {"gradient_method": "pyopt_fd"},
    ],
)
def test_every_form_has_integers(options):
    reaches(tuned_motor(**options), BEST, rel=1e-3, k=2)


@pytest.mark.parametrize("seed", range(2))
def test_shuffled_catalogues_reach_the_best_of_all_choices(seed):
    random, names = np.random.default_rng(seed), "abcd"
    a, m = random.uniform(0.5, 4.0, (2, 4, 4))
    systems = {
        name: Code(
            lambda k, x, j=j: (a[j, int(k)] / x + 3 / m[j, int(k)], x + m[j, int(k)]),
            f"k{name} x{name}",
            f"f{name} m{name}",
        )
        for j, name in enumerate(names)
    }
    systems["total"] = ["f = fa + fb + fc + fd", "mass = ma + mb + mc + md"]
    design = {f"k{name}": (0, 3) for name in names} | {f"x{name}": (1e-3, 20.0) for name in names}

    def optimum(choice):
        rows = np.arange(4), choice
        room = 12 - m[rows].sum()
        return np.sqrt(a[rows]).sum() ** 2 / room + (3 / m[rows]).sum() if room > 0 else np.inf

    prob = posed(systems, design, {"mass": 12.0}, integers=[f"k{name}" for name in names])
    reaches(prob, min(map(optimum, itertools.product(range(4), repeat=4))))


def test_a_knapsack_needs_no_continuous_variable_and_trades_one_item_for_another():
    worth, weight = np.random.default_rng(1).uniform(1, 5, (2, 4))
    systems = {
        f"s{j}": Code(lambda k, j=j: (-worth[j] * k, weight[j] * k), f"k{j}", f"f{j} m{j}")
        for j in range(4)
    }
    systems["total"] = ["f = f0 + f1 + f2 + f3", "mass = m0 + m1 + m2 + m3"]
    design = {f"k{j}": (0, 2) for j in range(4)}
    packs = itertools.product(range(3), repeat=4)
    best = min(-worth @ pack for pack in packs if weight @ pack <= 11)
    reaches(posed(systems, design, {"mass": 11.0}, integers=list(design)), best)


def test_an_integer_may_be_shared_and_have_a_wide_range():
    a = Code(lambda x, n: (x - n / 3) ** 2 + (n - 7.3) ** 2, "x n", "fa")
    b = Code(lambda y, n: (y - 2) ** 2 + (n - 20) ** 2 / 2 + y * n / 10, "y n", "fb")
    systems = {"a": a, "b": b, "total": "f = fa + fb + 0.3 * n"}
    design = {"x": (-50.0, 50.0), "y": (-50.0, 50.0), "n": (1, None)}
    prob, n = posed(systems, design, {}, {"n": 90}, integers=["n"]), np.arange(1, 100)
    costs = (n - 7.3) ** 2 + (n - 20) ** 2 / 2 + 0.5 * n - n**2 / 400
    assert reaches(prob, costs.min(), n=n[costs.argmin()]).iter_count < 20
    assert all(n == round(n) for _, n in a.calls + b.calls)


def test_a_catalogue_that_feeds_a_subproblem_runs_inside_it():
    materials = {0: (70, 2.7), 1: (200, 7.8), 2: (110, 4.4), 3: (140, 1.6)}
    beam = Code(lambda e, rho, t: (100 / (e * t**3), rho * t), "e rho t", "fb mb")
    systems = {"table": Code(materials.__getitem__, "k", "e rho"), "beam": beam}
    systems |= {"a": ["fa = 1 / x", "ma = x"], "total": ["f = fa + fb", "mass = ma + mb"]}
    design = {"x": (0.1, 5.0), "t": (0.1, 5.0), "k": (0, 3)}
    prob, t = posed(systems, design, {"mass": 5.0}, integers=["k"]), np.linspace(0.1, 3, 20001)
    reaches(prob, (100 / (140 * t**3) + 1 / (5 - 1.6 * t)).min(), k=3)
    assert list(prob.driver.subproblems) == ["beam", "a"]


@pytest.mark.filterwarnings("ignore:.*solved as one subproblem")
def test_the_objective_may_be_the_integer():
    design = {"x": (0.1, 2.0), "f": (1, 9)}
    reaches(posed({"a": "s = 40 / (f * x)"}, design, {"s": 3.0}, {"f": 9}, integers=["f"]), 7)


def test_a_discrete_array_keeps_its_type_and_the_users_own_array():
    class Plies(om.ExplicitComponent):
        def setup(self):
            self.add_discrete_input("n", np.ones(2, np.int32))
            self.add_output("fb")

        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            assert discrete_inputs["n"].dtype == np.int32
            outputs["fb"] = ((discrete_inputs["n"] - [2.2, 4.9]) ** 2).sum()

    systems = {"a": "fa = (x - 1)**2", "b": Plies(), "total": "f = fa + fb"}
    start = np.array([6, 0], np.int32)
    reaches(posed(systems, {"x": (-2.0, 2.0), "n": (0, 6)}, {}, {"n": start}), 0.05, n=[2, 5])
    assert start.tolist() == [6, 0]


def test_a_components_own_coloring_does_not_nudge_an_integer():
    class Colored(Code):
        def setup(self):
            super().setup()
            self.declare_coloring("*", method="fd", show_summary=False)

    b = Colored(lambda k, t: (MOTORS[k][0] + (t - 1) ** 2, MOTORS[k][1]), "k t", "fb mb")
    reaches(motor(b, more={"t": (-3.0, 3.0)}), BEST, k=2)
    assert all(k == round(k) for k, _ in b.calls)


def test_an_infeasible_start_is_left_within_few_rounds():
    reaches(motor(budget=2.4, k=4, maxiter=20), 9 / 1.4 + 9, k=0)


def test_no_feasible_choice():
    prob = motor(budget=1.1, k=1)
    result = prob.run_driver()
    assert result.exit_status == "INFEASIBLE"
    assert "'mass'" in result.message and "choices of integers" in result.message
    assert prob["k"] == 0


@pytest.mark.parametrize("k", [0, 1])
def test_a_value_that_cannot_be_evaluated_is_passed_over(k):
    def row(k):
        if k == 1:
            raise om.AnalysisError("This motor is no longer made.")
        return MOTORS[k]

    reaches(motor(Code(row, "k", "fb mb"), k=k), BEST, k=2)


def test_a_neighbour_that_is_not_solved_forbids_success():
    """With k = 1 the objective falls towards a wall, behind which nothing can be evaluated."""

    def row(k, t):
        if k == 1 and t > 0.5:
            raise om.AnalysisError("No convergence.")
        return 10 * (t - k) ** 2 + k, 1.0

    prob = motor(Code(row, "k t", "fb mb"), more={"k": (0, 1), "t": (-3.0, 3.0)}, maxiter=25)
    result = prob.run_driver()
    assert not result.success and "not known whether k = 1 does better" in result.message
    assert prob["k"] == 0 and prob["f"] == pytest.approx(9 / 5, rel=1e-5)


@pytest.mark.parametrize("maxiter", [1, 4])
def test_a_discrete_variable_is_recorded_and_resumed(maxiter):
    prob = motor(DiscreteMotor(), maxiter=maxiter)
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    result = prob.run_driver()
    prob.cleanup()
    assert (result.exit_status, result.iter_count) == ("ITERATION_LIMIT", maxiter)
    left = prob["k"]

    prob = motor(DiscreteMotor(), k=4, hotstart_file="./run.sql")
    prob.driver.add_recorder(om.SqliteRecorder("./run.sql"))
    reaches(prob, BEST, k=2)
    prob.cleanup()
    chosen = read_history("run.sql").design["k"][:, 0].tolist()
    assert chosen[maxiter] == left and type(prob["k"]) is int
    assert [case["k"] for case in om.CaseReader("run.sql").get_cases()][-1] == chosen[-1] == 2


def test_a_time_limit_leaves_a_design_and_claims_nothing():
    result = motor(time_limit=1e-9).run_driver()
    assert (result.exit_status, result.iter_count) == ("TIME_LIMIT", 1)


def test_workers_give_the_same_bits():
    runs = [motor(DiscreteMotor(), workers=count) for count in (1, 2)]
    serial, parallel = (reaches(prob, BEST, k=2) for prob in runs)
    assert (serial.objective, serial.evaluations) == (parallel.objective, parallel.evaluations)


@pytest.mark.parametrize("optimizer", ["SLSQP", "COBYLA"])
def test_a_teams_continuous_driver_leaves_the_integers_whole(optimizer):
    prob, theirs = tuned_motor(), om.ScipyOptimizeDriver(optimizer=optimizer, disp=False)
    prob.driver.set_subproblem_driver("b", theirs)
    reaches(prob, BEST, k=2)
    assert theirs.iter_count > 0


@pytest.mark.filterwarnings("ignore:The `SimpleGADriver` is deprecated")
def test_a_teams_genetic_algorithm_finds_a_value_that_no_step_leads_to():
    def finds(theirs):
        b = Code(lambda k: ({37: 1.0}.get(k, 5 + k / 100), 2.0), "k", "fb mb")
        prob = motor(b, more={"k": (0, 63)})
        prob.driver.set_subproblem_driver("b", theirs)
        assert prob.run_driver().success
        assert all(k == round(k) for (k,) in b.calls)
        return prob["k"]

    np.random.seed(0)
    assert finds(om.SimpleGADriver(pop_size=200, max_gen=2, Pm=0.3)) == 37
    assert finds(None) == 0


def test_a_sub_problem_chooses_alone_and_its_bound_on_an_integer_holds():
    prob = motor(DiscreteMotor())
    part = prob.driver.subproblems["b"]
    part["target:mass"], part["penalty:weights"] = 3.5, 3.0
    assert part.run_driver().success
    assert (part["k"], prob["k"]) == (3, 0)
    part.model.set_design_var_options("k", upper=1.5)
    reaches(prob, 9 / 4.2 + 5, k=1)


def test_an_error_gives_the_model_its_discrete_value_back():
    class Broken(DiscreteMotor):
        def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
            if discrete_inputs["k"] == 2:
                raise OSError("The licence has expired.")
            super().compute(inputs, outputs, discrete_inputs, discrete_outputs)

    prob = motor(Broken())
    with pytest.raises(OSError, match="licence"):
        prob.run_driver()
    assert prob["k"] == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integers": "k"}, "must be a list"),
        ({"integers": ["fb"]}, "'fb', which is no design variable"),
        ({"more": {"k": (1.2, 1.8)}, "k": 1.5}, "no whole number.*'k'"),
        ({"debug_print": ["totals"]}, "no total derivatives by the integer 'k'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        motor(**options).run_driver()


def test_an_integer_is_known_by_any_of_its_names_but_only_in_its_own_units():
    assert motor(integers=["b.k"]).run_driver().objective == pytest.approx(BEST, rel=1e-5)
    prob = om.Problem(driver=ALCDriver(integers=["c.n"]), reports=False)
    prob.model.add_subsystem("c", om.ExecComp("f = n", units="m"))
    prob.model.add_design_var("c.n", units="mm")
    prob.model.add_objective("c.f")
    with pytest.raises(ValueError, match=r"'c\.n' is declared in mm"):
        prob.setup().run_driver()
