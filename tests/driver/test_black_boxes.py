"""A team's gradient-free driver, on a code that prints few digits."""

import numpy as np
import openmdao.api as om
import pytest
from driver.team_models import Code, posed

from openmdao_alc import ALCDriver
from openmdao_alc.coordination.local.scatter import deviations, grid_of
from openmdao_alc.problems import three_beams


def scipy_driver(optimizer, **options):
    return om.ScipyOptimizeDriver(optimizer=optimizer, disp=False, **options)


def boxed(theirs, digits, limits=None, **options):
    """The optimum is u = p = 1 and v = q = 2, where f = 6."""
    code = Code(lambda p, q: (1 / p + 4 / q, p + q, q**2), "p q", "fb mb g", digits)
    systems = {"a": ["fa = 1/u + 4/v", "ma = u + v"], "b": code}
    systems["total"] = ["f = fa + fb", "mass = ma + mb"]
    design, upper = dict.fromkeys("uvpq", (0.2, 5.0)), {"mass": 6.0} | (limits or {})
    prob = posed(systems, design, upper, {"p": 5.0, "q": 0.7}, **options)
    prob.driver.set_subproblem_driver("b", theirs)
    return prob


def reaches(prob, optimum, digits):
    """Judge the design by the exact functions, to the last digit that the code prints."""
    result = prob.run_driver()
    assert result.success, result.message
    u, v, p, q = (prob[name].item() for name in "uvpq")
    within = max(2 * 10.0 ** (1 - digits), 1e-6 * optimum)
    assert 1 / u + 4 / v + 1 / p + 4 / q == pytest.approx(optimum, abs=within)
    assert u + v + p + q <= 6 + within
    calls = np.array(prob.model.b.calls)
    assert len(calls) <= 1000 and calls.min() >= 0.2 and calls.max() <= 5
    assert result.gradients["b"] == 0


@pytest.mark.filterwarnings("error::openmdao.utils.om_warnings.DriverWarning")
@pytest.mark.parametrize(
    ("optimizer", "digits"), [("COBYLA", 4), ("COBYLA", 8), ("COBYQA", 6), ("Nelder-Mead", 5)]
)
def test_the_optimum_is_reached_to_the_printed_digits(optimizer, digits):
    theirs = scipy_driver(optimizer)
    reaches(boxed(theirs, digits), 6, digits)
    assert (theirs.options["tol"], theirs.opt_settings) == (1e-6, {})


def test_under_the_papers_method():
    reaches(boxed(scipy_driver("COBYLA"), 4, method="alternating"), 6, 4)


@pytest.mark.filterwarnings("ignore:The `SimpleGADriver` is deprecated")
def test_a_genetic_algorithm_is_not_run_again_for_more_digits():
    runs = []

    class Counted(om.SimpleGADriver):
        def run(self):
            runs.append(None)
            return super().run()

    np.random.seed(0)
    prob = boxed(Counted(bits={"p": 8, "q": 8}, pop_size=20, max_gen=5), 6)
    reaches(prob, 6, 6)
    assert 0 < len(runs) < prob.driver.result.iter_count


def test_a_driver_that_knows_no_constraints_is_kept_to_them():
    ends = []

    class Watched(om.ScipyOptimizeDriver):
        def run(self):
            failed = super().run()
            self._objfunc(self._scipy_optimize_result.x)  # its answer, and not its last trial
            ends.append(prob.driver.subproblems["b"]["q"].item())
            return failed

    prob = boxed(Watched(optimizer="Nelder-Mead", disp=False), 6, {"g": 1.0})
    reaches(prob, 4 + 16 / 5, 6)
    assert ends[-1] == pytest.approx(1, rel=1e-3)


def test_a_drivers_own_tolerance_holds():
    seen = set()

    class Watched(om.ScipyOptimizeDriver):
        def run(self):
            seen.add(self.options["tol"])
            return super().run()

    boxed(Watched(optimizer="COBYLA", tol=0.03, disp=False), 6, maxiter=2).run_driver()
    assert seen == {0.03}


def test_four_digits_in_every_linking_constraint():
    prob = three_beams.build(0)
    exactly = prob.model.beam2.evaluate

    def printed(inputs, outputs):
        exactly(inputs, outputs)
        for name, value in outputs.items():
            outputs[name] = float(f"{value.item():.4g}")

    prob.model.beam2.evaluate, prob.driver = printed, ALCDriver(disp=False)
    prob.driver.set_subproblem_driver("beam2", scipy_driver("COBYLA"))
    result = prob.run_driver()
    assert result.success and "noise floor" in result.message
    assert np.abs(result.objective / np.array(three_beams.OPTIMA) - 1).min() < 1e-3
    assert prob.model.beam2.evaluations <= 1000


@pytest.mark.parametrize("digits", [3, 6, 9])
def test_rounding_is_never_taken_for_less_noise_than_it_is(digits):
    grid, random = grid_of(7), np.random.default_rng(digits)
    last = 10.0 ** (1 - digits)
    lines = random.uniform(2, 7, 50) + np.outer(grid, random.uniform(2, 30, 50)) * last
    found = deviations(grid, np.round(lines, digits - 1)) * np.sqrt(12) / last
    assert found.min() > 0.999 and np.median(found) < 1.5
    assert deviations(grid, lines).max() < 1e-14
