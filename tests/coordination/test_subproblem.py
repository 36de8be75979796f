"""The built-in optimizer of equation (7), its curvature, and the response that it condenses."""

from dataclasses import replace

import numpy as np
import pytest
from coordination.faults import Differenced, Logged
from coordination.plain import block, decompose, solve

from openmdao_alc.coordination.data.penalty import Penalty
from openmdao_alc.coordination.data.records import SolveStatus, Status
from openmdao_alc.coordination.local import curvature
from openmdao_alc.coordination.local.subproblem import Move, Subproblem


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
    memory = curvature.Curvature(np.array([0]), count)
    if start is not None:
        memory.restore(start[None])
    for point in points:
        memory.learn(point, gradient(point)[None], np.ones(count), np.ones(1))
    return memory.hessian(np.ones(1))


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


def quadratic_block(rng, count=30):
    root, links = rng.normal(size=(count, count)), rng.normal(size=(2, count))
    hessian, centre = root @ root.T / count + np.eye(count), rng.normal(size=count)
    one = block(
        "b",
        lambda z: ((z - centre) @ hessian @ (z - centre) / 2, z.sum() - 1, links @ z),
        rng.normal(size=count),
        links=[0, 1],
        equal=1,
    )
    return one, hessian, centre, links


@pytest.mark.parametrize("seed", range(3))
def test_a_response_of_two_directions_predicts_the_next_solution(seed):
    rng = np.random.default_rng(seed)
    one, hessian, centre, links = quadratic_block(rng)
    subproblem = Subproblem(one)
    subproblem.memory.curvature.restore(np.array([hessian, *np.zeros((3, 30, 30))]))
    first = subproblem.optimize(Penalty(*np.ones((3, 2))), one.start, 1e-9, 1.0, reach=1.0)
    response = first.response
    assert response.link_slopes.shape == (2, 2)

    targets = np.array([1.5, -0.5])
    system = np.vstack([links, np.ones(30)])
    kkt = np.block([[hessian, system.T], [system, np.zeros((3, 3))]])
    exact = np.linalg.solve(kkt, np.concatenate([hessian @ centre, targets, [1]]))
    move = np.linalg.solve(response.link_slopes, targets - response.links)
    cost = response.objective + move @ (response.gradient + response.convex @ move / 2)
    assert cost == pytest.approx(one.functions.values(exact[:30])[0], rel=1e-5)

    before = subproblem.evaluations
    penalty = Penalty(targets, -exact[30:32], np.ones(2))
    second = subproblem.optimize(penalty, first.solution.point, 1e-3, 1.0, Move(0, move))
    assert second.solution.point == pytest.approx(exact[:30], abs=1e-3)
    assert subproblem.evaluations == before + 1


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
    boastful = Subproblem(one, lambda attempt: (attempt.start, True)).optimize(nothing, one.start)
    assert boastful.solution.point == pytest.approx(optimum, rel=1e-5)
    failed = Subproblem(one, lambda attempt: (attempt.start, False)).optimize(nothing, one.start)
    assert failed.solution.status is not SolveStatus.SOLVED


def test_a_block_without_derivatives_is_differenced():
    one, optimum = ALONE["hs71"]
    subproblem = Subproblem(one, differences=True)
    report = subproblem.optimize(Penalty(*np.zeros((3, 0))), one.start, 1e-7, 1.0)
    assert report.solution.point == pytest.approx(optimum, rel=1e-5)
    assert subproblem.cost.gradients == 0


def test_differencing_a_wide_block_evaluates_no_point_twice():
    """It takes more points than the cache holds."""
    wide = block("wide", lambda x: (x @ x,), np.ones(150))
    subproblem = Subproblem(wide, differences=True)
    assert subproblem.jacobian(wide.start) == pytest.approx(np.full((1, 150), 2.0))
    assert subproblem.cost.evaluations == 1 + 2 * 150
