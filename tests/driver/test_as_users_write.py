"""Scripts and models that were written with no thought of this driver."""

import numpy as np
import openmdao.api as om
import pytest
from driver.small_models import design_of, pair, solve

from openmdao_alc import ALCDriver


def flat(differenced=False, **components):
    prob = om.Problem(reports=False)
    for name, formulas in components.items():
        component = om.ExecComp(formulas, do_coloring=False)
        prob.model.add_subsystem(name, component, promotes=["*"])
        if differenced:
            component.declare_partials("*", "*", method="fd")
    prob.model.add_objective("f")
    return prob


def test_the_settings_of_the_former_driver_are_ignored_with_a_warning():
    prob = pair()
    prob.driver = ALCDriver(disp=False)
    prob.driver.options["optimizer"] = "SLSQP"
    prob.driver.opt_settings["ftol"] = 1e-9
    with pytest.warns(om.DriverWarning, match="'optimizer', opt_settings"):
        assert prob.run_driver().objective == pytest.approx(3.5, rel=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1e10])
@pytest.mark.parametrize("lower", [0.0, 0.1])
def test_default_differences_in_raw_units(size, lower):
    prob = flat(
        differenced=True,
        a=f"fa = {size} / (x + {size})",
        b=f"fb = 4 * {size} / (y + {size})",
        total=["f = fa + fb", "g = x + y"],
    )
    for name in "xy":
        prob.model.add_design_var(name, lower=lower * size, upper=10 * size)
        prob.model.set_input_defaults(name, 5 * size)
    prob.model.add_constraint("g", upper=4 * size)
    assert solve(prob.setup()).success
    np.testing.assert_allclose(design_of(prob) / size, [1, 3], rtol=2e-5)


def test_a_bound_that_only_keeps_a_variable_off_zero_does_not_spoil_its_differences():
    prob = flat(differenced=True, a="fa = (x - 3)**2", b="fb = (y - 2)**2", total="f = fa + fb")
    for name in "xy":
        prob.model.add_design_var(name, lower=1e-14)
        prob.model.set_input_defaults(name, 1e-14)
    assert solve(prob.setup()).success
    np.testing.assert_allclose(design_of(prob), [3, 2], rtol=1e-5)


@pytest.mark.parametrize("newton", [False, True])
def test_couplings_that_a_solver_has_driven_almost_to_zero(newton):
    gain = 0.999 if newton else 0.15
    prob = flat(
        a=["fa = (x - 3)**2", f"p = x + {gain} * q"],
        b=["fb = (y - 2)**2 + (p - 1)**2", "q = y + p"],
        total="f = fa + fb",
    )
    model = prob.model
    model.linear_solver = om.DirectSolver()
    model.nonlinear_solver = (
        om.NewtonSolver(solve_subsystems=False) if newton else om.NonlinearBlockGS(maxiter=100)
    )
    for name in "xy":
        model.add_design_var(name)
        model.set_input_defaults(name, 0.0)
    result = solve(prob.setup())
    slopes = np.array([1, gain]) / (1 - gain)
    assert result.success and result.iter_count < 30
    assert result.objective == pytest.approx((slopes @ [3, 2] - 1) ** 2 / (1 + slopes @ slopes))
