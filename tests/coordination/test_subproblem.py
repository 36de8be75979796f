"""The built-in optimizer of equation (7), and the curvature that it learns."""

from dataclasses import replace

import numpy as np
import pytest
from coordination.faults import Differenced, Logged
from coordination.plain import block, decompose, solve

from openmdao_alc.coordination.data.matrices import Entries
from openmdao_alc.coordination.data.penalty import Penalty
from openmdao_alc.coordination.data.records import Status
from openmdao_alc.coordination.local import curvature
from openmdao_alc.coordination.local.subproblem import Subproblem
from openmdao_alc.subproblems.black_box import BlackBox


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, 25 - x.prod()


def hs39(x):
    return -x[0], x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2


def rosenbrock(x):
    return (100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2,)


def cantilever(x):
    return (np.arange(1, 21) ** 4 / x**3).sum(), x.sum() - 210


# Hock and Schittkowski's problems 71 and 39, and closed forms.
ALONE = {
    "hs71": (block("b", hs71, [1, 5, 5, 1], 1, 5, equal=1), [1, 4.7429994, 3.8211503, 1.3794082]),
    "hs39": (block("b", hs39, [2, 2, 2, 2], equal=2), [1, 1, 0, 0]),
    "rosenbrock": (block("b", rosenbrock, [-1.2, 1]), [1, 1]),
    "cantilever": (block("b", cantilever, np.ones(20), 0.01, 50, equal=1), np.arange(1, 21)),
    "all at zero": (block("b", lambda x: (x @ x + 3,), [3, -2, 1]), [0, 0, 0]),
    "lopsided": (
        block("b", lambda x: (1e6 * x[0] + (x[1] - 3) ** 2,), [2, 10], [1, -np.inf]),
        [1, 3],
    ),
    "far start": (block("b", lambda x: (x[0] + 1 / x[0],), [1e6], 1e-3), [1]),
    "tiny start": (block("b", lambda x: ((x[0] - 1) ** 2 + (x[1] - 2) ** 2,), [1e-9, 2]), [1, 2]),
    "steep": (block("b", lambda x: (np.exp(30 * x[0]) - x[0],), [1.0]), [-np.log(30) / 30]),
}


@pytest.mark.parametrize("name", ALONE)
def test_a_block_alone_reaches_its_known_optimum(name):
    one, optimum = ALONE[name]
    outcome = solve(decompose([one]))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.solutions[0].point == pytest.approx(optimum, rel=2e-5, abs=2e-5)


def test_differenced_slopes_that_disagree_with_the_values_still_converge():
    one = block("b", lambda x: (((x - 1e-3) ** 2).sum() + x[0] * x[1] + x[0] ** 4,), [1.0, -2.0])
    outcome = solve(decompose([replace(one, functions=Differenced(one.functions))]))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.solutions[0].point == pytest.approx([2e-3 / 3] * 2, abs=1e-6)


def test_one_hessian_serves_a_block_too_large_for_one_a_response(monkeypatch):
    monkeypatch.setattr(curvature, "_MOST_ENTRIES", 0)
    one, optimum = ALONE["hs71"]
    outcome = solve(decompose([one]))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.solutions[0].point == pytest.approx(optimum, rel=1e-5)


def learned(gradient, points, start=None):
    count = len(points[0])
    memory = curvature.Curvature(1, count)
    if start is not None:
        entries = Entries.of(start)
        memory.restore(0 * entries.rows, entries)
    for point in points:
        memory.learn(point, Entries.of(gradient(point)[None]), np.ones(count), np.ones(1))
    return memory.hessian(np.ones(1)).dense(count, count)


@pytest.mark.parametrize("seed", range(5))
def test_the_hessian_of_an_indefinite_quadratic_is_learned(seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(4, 4))
    hessian, points = half + half.T, rng.normal(size=(30, 4))
    found = learned(lambda z: hessian @ z, points)
    assert found == pytest.approx(hessian, abs=1e-3)
    step = points[2] - points[1]
    assert learned(lambda z: hessian @ z, points[:3]) @ step == pytest.approx(hessian @ step)


def test_a_sum_of_one_variable_terms_is_learned_in_two_steps():
    diagonal = np.arange(1.0, 31)
    points = np.cumsum(np.random.default_rng(0).uniform(0.5, 1, (3, 30)), axis=0)
    assert learned(lambda z: diagonal * z, points) == pytest.approx(np.diag(diagonal), abs=0.1)


def test_curvature_from_a_steep_region_is_forgotten():
    hessian = np.eye(30) + 0.5
    points = np.random.default_rng(0).normal(size=(15, 30))
    assert abs(learned(lambda z: hessian @ z, points, start=1e6 * np.eye(30))).max() < 100


def test_curvature_is_kept_only_where_a_response_curves():
    """Response k is x[k] * x[k + 1], so 300 of them need 300 squares of two by two."""
    count, rng = 301, np.random.default_rng(0)
    memory, rows = curvature.Curvature(count - 1, count), np.arange(count - 1)
    for point in rng.normal(size=(12, count)):
        jacobian = Entries(np.r_[rows, rows], np.r_[rows, rows + 1], np.r_[point[1:], point[:-1]])
        memory.learn(point, jacobian, np.ones(count), np.ones(count - 1))
    weights = rng.uniform(1, 2, count - 1)
    hessian = memory.hessian(weights)
    assert len(hessian.values) <= 4 * (count - 1)
    expected = np.diag(weights, 1) + np.diag(weights, -1)
    assert hessian.dense(count, count) == pytest.approx(expected, abs=0.05)


def test_no_point_is_evaluated_twice_or_outside_the_bounds():
    one, _ = ALONE["hs71"]
    log = Logged(one.functions)
    problem = replace(decompose([one]), blocks=[replace(one, functions=log)])
    assert solve(problem).status is Status.SUCCESS
    assert len(set(log.points)) == len(log.points) > 5
    assert 1 <= np.min(log.points) <= np.max(log.points) <= 5


def test_an_optimizers_claim_is_checked():
    one, optimum = ALONE["hs71"]
    nothing = Penalty(*np.zeros((3, 0)))
    boastful = Subproblem(one, lambda attempt: attempt.start).optimize(nothing, one.start)
    assert boastful.solution.point == pytest.approx(optimum, rel=1e-5)


def test_a_block_without_derivatives_is_differenced():
    one, optimum = ALONE["hs71"]
    subproblem = BlackBox(one, differences=True)
    report = subproblem.optimize(Penalty(*np.zeros((3, 0))), one.start, 1e-7, 1.0)
    assert report.solution.point == pytest.approx(optimum, rel=1e-5)
    assert subproblem.cost.gradients == 0


def test_differencing_a_wide_block_evaluates_no_point_twice():
    """It takes more points than the cache holds."""
    wide = block("wide", lambda x: (x @ x,), np.ones(150))
    subproblem = BlackBox(wide, differences=True)
    assert subproblem.jacobian(wide.start) == pytest.approx(np.full((1, 150), 2.0))
    assert subproblem.cost.evaluations == 1 + 2 * 150
