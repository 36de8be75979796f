"""One small problem, whose first discipline is written in every way that OpenMDAO offers.

`first` gives y, the root of y^3 + y = x^2 + z, or something close to it. `second` reads y.
"""

import numpy as np
import openmdao.api as om
from models.parts import (
    Bare,
    Cached,
    Configured,
    DifferencedState,
    External,
    HalfSolvedState,
    MatrixFree,
    MatrixFreeState,
    SelfSolvingState,
    State,
    Switched,
    root,
)
from openmdao import func_api

KINDS = {}


def kind(function):
    KINDS[function.__name__] = function
    return function


def newton(**options):
    return om.NewtonSolver(**{"solve_subsystems": False, "maxiter": 50, "iprint": -1} | options)


def pose(first, change=None, start=None, **setup):
    """Return the problem around `first`, set up. `change` edits the model before that."""
    model = om.Group()
    model.add_subsystem("first", first, promotes_inputs=["x", "z"], promotes_outputs=["y"])
    second = om.ExecComp(["cost = (w - 2)**2 + (y - 2)**2 + 0.5 * z**2", "g = w + y"])
    model.add_subsystem("second", second, promotes=["*"])
    model.add_subsystem("price", om.ExecComp("p = 0.3 * (x - 1)**2"), promotes=["*"])
    model.add_subsystem("total", om.ExecComp("f = cost + p"), promotes=["*"])
    for name in "xzw":
        model.add_design_var(name, lower=0.1, upper=3.0)
        model.set_input_defaults(name, 1.0)
    model.add_objective("f")
    model.add_constraint("g", upper=3.0)
    prob = om.Problem(model, reports=False)
    if change:
        change(prob)
    prob.setup(**setup)
    if start:
        start(prob)
    return prob


def group(*systems, into=None, **solvers):
    into = into or om.Group()
    for at, system in enumerate(systems):
        into.add_subsystem(f"part{at}", system, promotes=["*"])
    for name, solver in solvers.items():
        setattr(into, name, solver)
    return into


def load():
    return om.ExecComp("load = x**2 + z")


def root_solvers(nonlinear, linear=om.DirectSolver):
    def change(prob):
        prob.model.nonlinear_solver, prob.model.linear_solver = nonlinear, linear()

    return change


def fixed_point():
    """Return a loop of two components that converges to the root."""
    return om.ExecComp("y = (x**2 + z + 2 * v**3) / (3 * v**2 + 1)"), om.ExecComp("v = 1 * y")


def slow_fixed_point():
    return om.ExecComp("y = v - 0.08 * (v**3 + v - x**2 - z)"), om.ExecComp("v = 1 * y")


@kind
def finite_differences():
    return pose(Bare(method="fd"))


@kind
def complex_step():
    return pose(Bare(method="cs"))


@kind
def cached_and_sparse_partials():
    return pose(Cached())


@kind
def root_differences():
    return pose(Bare(), lambda prob: prob.model.approx_totals())


@kind
def root_central_differences():
    return pose(Bare(), lambda prob: prob.model.approx_totals(form="central", step_calc="rel"))


@kind
def root_complex_step():
    return pose(Bare(), lambda prob: prob.model.approx_totals("cs"))


@kind
def root_complex_step_over_a_solver():
    inner = group(State(), nonlinear_solver=newton(), linear_solver=om.DirectSolver())
    return pose(inner, lambda prob: prob.model.approx_totals("cs"))


@kind
def group_differences():
    inner = group(Bare())
    inner.approx_totals()
    return pose(inner)


@kind
def group_differences_over_a_loop():
    inner = group(*fixed_point(), nonlinear_solver=om.NonlinearBlockGS(iprint=-1, atol=1e-14))
    inner.approx_totals()
    return pose(inner)


@kind
def matrix_free():
    return pose(MatrixFree())


@kind
def matrix_free_forward_only():
    return pose(MatrixFree(modes=("fwd",)), mode="fwd")


@kind
def matrix_free_reverse_only():
    return pose(MatrixFree(modes=("rev",)), mode="rev")


@kind
def state_with_its_own_solver():
    state = State()
    state.nonlinear_solver, state.linear_solver = newton(), om.DirectSolver()
    return pose(state)


@kind
def state_in_a_solving_group():
    return pose(group(State(), nonlinear_solver=newton(), linear_solver=om.DirectSolver()))


@kind
def state_under_broyden():
    solver = om.BroydenSolver(iprint=-1, maxiter=50)
    return pose(group(State(), nonlinear_solver=solver, linear_solver=om.DirectSolver()))


@kind
def state_left_to_the_root():
    return pose(State(), root_solvers(newton()))


@kind
def state_left_to_the_root_below_sweeps():
    inner = group(State(), nonlinear_solver=om.NonlinearBlockGS(iprint=-1))
    return pose(inner, root_solvers(newton()))


@kind
def state_half_solved_by_itself():
    return pose(HalfSolvedState(), root_solvers(newton()))


@kind
def state_with_differenced_partials():
    return pose(group(DifferencedState(), linear_solver=om.DirectSolver()))


@kind
def matrix_free_state():
    return pose(MatrixFreeState(), root_solvers(newton(), om.ScipyKrylov))


@kind
def matrix_free_state_that_solves_itself():
    return pose(SelfSolvingState())


@kind
def loop_left_to_the_root():
    solver = om.NonlinearBlockGS(iprint=-1, maxiter=200, atol=1e-13, rtol=1e-13)
    return pose(group(*slow_fixed_point()), root_solvers(solver))


@kind
def loop_without_a_linear_solver_of_its_own():
    inner = group(*fixed_point(), nonlinear_solver=om.NonlinearBlockGS(iprint=-1))
    return pose(inner, root_solvers(om.NonlinearRunOnce()))


@kind
def balance():
    cubic = om.ExecComp("cubic = y**3 + y")
    balance = om.BalanceComp("y", lhs_name="cubic", rhs_name="load")
    solvers = {"nonlinear_solver": newton(), "linear_solver": om.DirectSolver()}
    return pose(group(load(), cubic, balance, **solvers))


@kind
def balance_left_to_the_root():
    balance = om.BalanceComp("y", lhs_name="cubic", rhs_name="load", lower=0.0)
    inner = group(load(), om.ExecComp("cubic = y**3 + y"), balance)
    return pose(inner, root_solvers(newton(solve_subsystems=True)))


@kind
def linear_system():
    system = om.Group()
    system.add_subsystem("fill", om.ExecComp(["A = 1 + z", "b = x**2 + 2 * z"]), promotes=["*"])
    system.add_subsystem("solve", om.LinearSystemComp(), promotes=["A", "b", ("x", "y")])
    return pose(system)


@kind
def parallel_group():
    halves = om.ExecComp("a = 0.4 * x**2"), om.ExecComp("b = 0.5 * z")
    return pose(group(group(*halves, into=om.ParallelGroup()), om.ExecComp("y = a + b")))


@kind
def submodel():
    inner = om.Problem(group(Bare(method="cs")), reports=False)
    return pose(om.SubmodelComp(problem=inner, inputs=["x", "z"], outputs=["y"]))


@kind
def structured_metamodel():
    table, grid = om.MetaModelStructuredComp(method="scipy_cubic"), np.linspace(0, 3.1, 8)
    table.add_input("x", 1.0, grid)
    table.add_input("z", 1.0, grid)
    table.add_output("y", 1.0, root(grid[:, None] ** 2 + grid))
    return pose(table)


@kind
def unstructured_metamodel():
    x, z = np.random.default_rng(0).uniform(0, 3, (2, 20))
    surface = om.MetaModelUnStructuredComp(default_surrogate=om.ResponseSurface())
    surface.add_input("x", 1.0, training_data=x)
    surface.add_input("z", 1.0, training_data=z)
    surface.add_output("y", 1.0, training_data=root(x**2 + z))
    return pose(surface)


@kind
def function_component():
    def function(x=1.0, z=1.0):
        y = root(x**2 + z)
        return y

    return pose(
        om.ExplicitFuncComp(func_api.wrap(function).declare_partials("*", "*", method="cs"))
    )


@kind
def external_code():
    return pose(External())


@kind
def shape_by_connection():
    spread = om.ExecComp("v = x**2 * k + z", v=np.ones(3), k=np.array([0.5, 1.0, 1.5]))
    return pose(group(spread, om.ExecComp("y = sum(v) / 6", v={"shape_by_conn": True})))


@kind
def discrete_constant():
    return pose(Switched(), start=lambda prob: prob.set_val("first.halved", True))


@kind
def edited_in_configure():
    return pose(Configured())


@kind
def option_set_after_setup():
    return pose(Bare(method="cs"), start=lambda prob: prob.model.first.options.set(factor=0.7))


@kind
def grouped_by_pre_and_post():
    def change(prob):
        prob.options["group_by_pre_opt_post"] = True
        prob.model.add_subsystem("after", om.ExecComp("report = 2 * f"), promotes=["*"])

    return pose(group(om.ExecComp("k = 2 * a", a=0.2), om.ExecComp("y = k * x**2 + z")), change)


@kind
def design_variable_inside_a_solving_group():
    def change(prob):
        prob.model.add_design_var("first.k", lower=0.5, upper=1.1)

    scaled = om.ExecComp("y = v - 0.08 * (v**3 + v - k * x**2 - z)")
    solvers = {"nonlinear_solver": newton(), "linear_solver": om.DirectSolver()}
    return pose(group(om.IndepVarComp("k"), scaled, om.ExecComp("v = 1 * y"), **solvers), change)


@kind
def constrained_design_variables():
    def change(prob):
        prob.model.add_constraint("x", upper=1.2)
        prob.model.add_constraint("z", lower=0.9, linear=True)

    return pose(Bare(method="cs"), change)


@kind
def constraint_that_nothing_reaches():
    def change(prob):
        prob.model.add_subsystem("fixed", om.ExecComp("c = 2 * a"))
        prob.model.add_constraint("fixed.c", upper=3.0)

    return pose(Bare(method="cs"), change)
