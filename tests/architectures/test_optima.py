"""Every architecture reaches optima that are known by other means."""

import numpy as np
import openmdao.api as om
import pytest
from architectures.variants import (
    ALC,
    DISTINCT,
    DRIVERS,
    OTHERS,
    alone,
    bowl,
    corners,
    method_and_tol,
    run,
)
from coordination.generated import convex, power_laws, rescaled
from coordination.plain import all_in_one, decompose, solve
from driver.small_models import design_of, pair

from openmdao_alc.problems import (
    allocation,
    drivetrain,
    geometric,
    sellar,
    speed_reducer,
    three_beams,
)

BENCHMARKS = {
    "allocation": (lambda: allocation.build(4), allocation.optimum(4)),
    "geometric": (geometric.build, geometric.OPTIMA[0]),
    "sellar": (sellar.build, sellar.OPTIMA[0]),
    "speed reducer": (speed_reducer.build, speed_reducer.OPTIMA[0]),
}
ACCURACY = {
    "idf": 1e-5,
    "inexact penalty": 1e-3,
    "exact penalty": 1e-3,
    "collaborative": 1e-2,
    "constraint margin": 1e-2,
    "alternating": 1e-5,
    "distributed alternating": 1e-5,
}


@pytest.mark.parametrize("problem", BENCHMARKS)
@pytest.mark.parametrize("name", ACCURACY)
def test_the_benchmarks_with_default_options(name, problem):
    build, optimum = BENCHMARKS[problem]
    result = run(build(), name)
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, rel=ACCURACY[name])


@pytest.mark.parametrize("problem", ["allocation", "geometric", "speed reducer"])
@pytest.mark.parametrize(("name", "accuracy"), [("dqa", 1e-5), ("bliss 2000", 1e-3)])
def test_dqa_and_bliss_with_default_options(name, accuracy, problem):
    build, optimum = BENCHMARKS[problem]
    result = run(build(), name)
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, rel=accuracy)


def test_a_sizing_loop_closes():
    result = run(drivetrain.build(), "distributed alternating", tol=1e-3, joint_steps=False)
    assert result.success, result.message
    assert result.objective == pytest.approx(drivetrain.OPTIMA[0], rel=2e-3)


@pytest.mark.parametrize("name", ["alternating", "inexact", "relaxed inexact", "bliss 2000"])
def test_a_copy_of_a_denominator_stays_off_its_pole(name):
    prob, drags = om.Problem(reports=False), []

    class Ratio(om.ExecComp):
        def compute(self, inputs, outputs):
            drags.append(inputs["drag"].real.item())
            super().compute(inputs, outputs)

    prob.model.add_subsystem("wing", om.ExecComp("drag = 1 + (a - 2)**2"), promotes=["*"])
    prob.model.add_subsystem("battery", om.ExecComp("energy = b * (4 - b)"), promotes=["*"])
    prob.model.add_subsystem("mission", Ratio("f = energy / drag"), promotes=["*"])
    for variable in "ab":
        prob.model.add_design_var(variable, lower=0.5, upper=3.0)
    prob.model.add_objective("f", scaler=-1.0)
    options = {} if name in OTHERS else {"joint_steps": False}
    result = run(prob.setup(), name, tol=1e-3, **options)
    assert result.success, result.message
    assert result.objective == pytest.approx(4, rel=2e-3)
    assert min(drags) > 0.1


@pytest.mark.parametrize("name", OTHERS)
def test_far_bounds_stand_for_none(name):
    """Minimize |a - (3, 1)|^2 + |b - (2, 3)|^2 with a1 = b1 and a0 + b0 <= 3."""
    blocks = [
        bowl(label, centre, [0, term], [1, -1], lambda z: z[::-1], lower=-1e20, upper=1e20)
        for term, label, centre in ((1, "a", np.array([3, 1])), (2, "b", np.array([2, 3])))
    ]
    method, tol = method_and_tol(name)
    outcome = solve(decompose(blocks, [[0, 1, 1]], -1e20, 3.0), method, tol=tol)
    assert outcome.status.name == "SUCCESS", outcome.message
    assert outcome.best.objective == pytest.approx(4, rel=10 * tol)


@pytest.mark.parametrize("problem", ["geometric", "allocation"])
@pytest.mark.parametrize("name", [name for name in ALC if name not in ACCURACY])
def test_the_benchmarks_given_enough_rounds(name, problem):
    build, optimum = BENCHMARKS[problem]
    result = run(build(), name, tol=1e-4, maxiter=2000)
    assert result.success, result.message
    assert result.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("name", DRIVERS)
def test_the_design_and_the_price_are_as_near_as_the_tolerance_says(name):
    prob = pair()
    result = run(prob, name, maxiter=2000)
    tol = prob.driver.options["tol"]
    assert result.success, result.message
    assert design_of(prob) == pytest.approx([2, 4, 2], rel=10 * tol)
    assert result.prices["mass"] == pytest.approx(-0.25, rel=30 * tol)
    each = 0 if name == "idf" else result.iter_count
    assert name == "bliss 2000" or result.optimizations == {"part1": each, "part2": each}


@pytest.mark.parametrize("name", [name for name in DISTINCT if name != "dqa"])
def test_a_nonlinear_linking_function(name):
    prob, reference = (
        pair(mass="(mass1**2 + 4 * mass2**2)**0.5", cost="cost1 + cost2 + 0.1 * cost1 * cost2")
        for _ in range(2)
    )
    reference.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-12, disp=False)
    assert reference.run_driver().success
    result = run(prob, name, tol=1e-3, maxiter=1000)
    assert result.success, result.message
    assert design_of(prob) == pytest.approx(design_of(reference), rel=2e-2)


@pytest.mark.parametrize("name", [*DISTINCT, "distributed tdqa", "relaxed tdqa"])
@pytest.mark.parametrize("make", [corners, alone])
def test_every_kind_of_variable_and_row(name, make):
    method, tol = method_and_tol(name)
    outcome, reference = solve(make(), method, tol=tol, maxiter=1000), all_in_one(make())
    assert outcome.status.name == "SUCCESS", outcome.message
    assert outcome.best.objective == pytest.approx(reference.objective, rel=10 * tol)
    assert outcome.best.design == pytest.approx(reference.design, rel=30 * tol, abs=10 * tol)
    assert outcome.best.prices == pytest.approx(reference.prices, abs=100 * tol)


@pytest.mark.parametrize("name", ["alternating", "distributed alternating", "idf"])
@pytest.mark.parametrize(("family", "seed"), [(convex, 1), (power_laws, 0)])
def test_generated_problems(name, family, seed):
    outcome = solve(family(seed), method_and_tol(name)[0], tol=1e-4)
    assert outcome.status.name == "SUCCESS", outcome.message
    assert outcome.best.objective == pytest.approx(all_in_one(family(seed)).objective, rel=1e-3)


@pytest.mark.parametrize("name", DISTINCT)
def test_units_make_no_difference(name):
    method, _ = method_and_tol(name)
    plain = solve(corners(), method, tol=1e-3, maxiter=1000)
    other, unit = rescaled(corners(), seed=0)
    outcome = solve(other, method, tol=1e-3, maxiter=1000)
    assert outcome.status.name == "SUCCESS", outcome.message
    assert outcome.best.objective / unit == pytest.approx(plain.best.objective, rel=1e-2)
    assert outcome.rounds <= 2 * plain.rounds


@pytest.mark.parametrize("name", ["idf", "collaborative", "distributed alternating"])
def test_three_beams(name):
    result = run(three_beams.build(), name, tol=1e-3)
    assert result.success, result.message
    assert np.abs(result.objective / np.array(three_beams.OPTIMA) - 1).min() < 1e-2


def test_far_targets_do_not_collapse_a_beam():
    result = run(three_beams.build(4), "exact penalty", tol=1e-2)
    assert result.success, result.message
    assert np.abs(result.objective / np.array(three_beams.OPTIMA) - 1).min() < 2e-2


@pytest.mark.parametrize("name", OTHERS)
def test_a_maximized_objective(name):
    prob = pair(cost="10 - cost1 - cost2", objective={"scaler": -1.0})
    assert run(prob, name).objective == pytest.approx(6.5, rel=1e-3)
