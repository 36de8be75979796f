"""The benchmark models are what they claim to be, by SLSQP and finite differences."""

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from openmdao_alc.problems import (
    allocation,
    count_evaluations,
    geometric,
    sellar,
    speed_reducer,
    three_beams,
)

pytestmark = pytest.mark.filterwarnings("ignore:Equality and inequality constraints")

FIXED_SIZE = [three_beams, sellar, geometric, speed_reducer]


def slsqp(prob):
    """Optimize all in one, with the scaling that SLSQP needs and the models leave out."""
    prob.run_model()
    design, limits = prob.model.get_design_vars(), prob.model.get_constraints()
    scale = np.concatenate([prob[name] for name in design])
    rows = np.abs(prob.compute_totals(return_format="array") * scale).max(axis=1)
    responses = [*prob.model.get_objectives(), *limits]

    def bound(variables, side, missing):
        pieces = []
        for meta in variables.values():
            value = meta[side] if meta.get("equals") is None else meta["equals"]
            pieces.append(np.broadcast_to(missing if value is None else value, meta["size"]))
        return np.concatenate(pieces)

    def values(x):
        ends = np.cumsum([meta["size"] for meta in design.values()])
        for name, value in zip(design, np.split(x * scale, ends[:-1]), strict=True):
            prob[name] = value
        prob.run_model()
        return np.concatenate([prob[name] for name in responses]) / rows

    def slopes(x):
        values(x)
        return prob.compute_totals(return_format="array") * scale / rows[:, None]

    low, high = bound(limits, "lower", -np.inf), bound(limits, "upper", np.inf)
    found = minimize(
        lambda x: values(x)[0],
        np.ones(len(scale)),
        jac=lambda x: slopes(x)[0],
        bounds=Bounds(bound(design, "lower", 0) / scale, bound(design, "upper", 0) / scale),
        constraints=NonlinearConstraint(
            lambda x: values(x)[1:], low / rows[1:], high / rows[1:], lambda x: slopes(x)[1:]
        ),
        method="SLSQP",
        options={"ftol": 1e-11, "maxiter": 300},
    )
    assert found.success, found.message
    return found.fun * rows[0]


@pytest.mark.parametrize("module", [sellar, geometric, speed_reducer])
def test_slsqp_finds_the_listed_optimum(module):
    assert slsqp(module.build()) == pytest.approx(module.OPTIMA[0], rel=1e-7)


@pytest.mark.parametrize(
    ("optimum", "beams", "rods"),
    [(0, [35, 35, 29], [4.5, 2.8]), (1, [35, 29, 35], [4.5, 3.6]), (2, [29, 35, 35], [5, 3.6])],
)
def test_slsqp_finds_each_optimum_of_the_three_beams(optimum, beams, rods):
    prob = three_beams.build()
    stiffness = np.power(beams, 4.0)
    for i, d in enumerate(beams, 1):
        prob.set_val(f"beam{i}.d", d, units="mm")
    for j, r in enumerate(rods, 1):
        prob.set_val(f"beam{j}.r", r, units="mm")
        prob.set_val(f"F{j + 1}", 1000 * stiffness[j:].sum() / stiffness.sum())
    assert slsqp(prob) == pytest.approx(three_beams.OPTIMA[optimum], rel=1e-6)


@pytest.mark.parametrize("budget", [None, 25.0])
def test_slsqp_confirms_the_closed_form_of_the_allocation(budget):
    found = slsqp(allocation.build(4, seed=1, budget=budget))
    assert found == pytest.approx(allocation.optimum(4, seed=1, budget=budget), rel=1e-8)


@pytest.mark.parametrize("module", [*FIXED_SIZE, allocation])
def test_partials_match_finite_differences(module):
    prob = module.build(seed=3)
    prob.run_model()
    steps = {"form": "central", "step": 1e-5, "step_calc": "rel", "minimum_step": 1e-8}
    checks = prob.check_partials(out_stream=None, **steps)
    for component in checks.values():
        for pair, check in component.items():
            np.testing.assert_allclose(check["J_fwd"], check["J_fd"], 1e-4, 1e-7, err_msg=str(pair))


@pytest.mark.parametrize("module", FIXED_SIZE)
def test_a_seed_gives_its_own_repeatable_start(module):
    def start(seed):
        prob = module.build(seed)
        prob.final_setup()
        return np.concatenate(list(prob.driver.get_design_var_values().values()))

    assert np.array_equal(start(1), start(1))
    assert np.all(start(1) != start(2))


def test_the_three_beams_start_compatible():
    prob = three_beams.build(seed=5)
    prob.run_model()
    assert np.abs([prob["joints.gap1"], prob["joints.gap2"]]).max() < 1e-14


def test_evaluations_are_counted_inside_the_disciplines():
    prob = allocation.build(5, work=10)
    prob.run_model()
    prob.run_model()
    prob.compute_totals()
    assert count_evaluations(prob) == (10, 5)
