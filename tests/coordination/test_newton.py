"""The default method against all-in-one optima, in any units, and under faults."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from coordination import faults
from coordination.generated import convex, power_laws, rescaled
from coordination.plain import all_in_one, block, decompose, solve

from openmdao_alc.coordination.data.records import Status


@cache
def reference(family, seed):
    return all_in_one(family(seed))


@pytest.mark.parametrize(
    ("family", "seed"), [*((convex, s) for s in range(8)), *((power_laws, s) for s in range(3))]
)
def test_random_problems_match_the_all_in_one_optimum_and_multipliers(family, seed):
    outcome, expected = solve(family(seed)), reference(family, seed)
    assert outcome.status is Status.SUCCESS
    assert outcome.best.objective == pytest.approx(expected.objective, rel=1e-6)
    assert outcome.best.design == pytest.approx(expected.design, rel=1e-3, abs=1e-4)
    assert outcome.best.prices == pytest.approx(expected.prices, rel=1e-3, abs=1e-4)


def test_the_random_problems_have_active_and_inactive_budgets():
    prices = np.array([reference(convex, seed).prices[:2] for seed in range(8)])
    assert (prices < -1e-3).any()
    assert (prices == 0).any()


@pytest.mark.parametrize(("family", "seed"), [(convex, 1), (convex, 2), (power_laws, 1)])
@pytest.mark.parametrize("offset", [0.0, -1e6])
def test_units_and_offsets_change_neither_answer_nor_rounds(family, seed, offset):
    problem = family(seed)
    plain = solve(problem)
    scaled, unit = rescaled(problem, seed, offset)
    outcome = solve(scaled)
    assert outcome.status is Status.SUCCESS
    objective = outcome.best.objective / unit - offset * len(problem.blocks)
    assert objective == pytest.approx(reference(family, seed).objective, rel=1e-6)
    assert plain.rounds / 2 <= outcome.rounds <= 2 * plain.rounds


@pytest.mark.parametrize("fault", [faults.Differenced, faults.Noisy, faults.Flaky])
@pytest.mark.parametrize("family", [convex, power_laws])
def test_inexact_and_failing_functions(family, fault):
    outcome = solve(faults.wrapped(family(1), fault))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.objective == pytest.approx(reference(family, 1).objective, rel=1e-6)


@pytest.mark.parametrize("start", [0.0, 1.0, 1e6, 1e10, 1e15])
@pytest.mark.parametrize("optimum", [0.0, 2.0])
def test_links_may_start_anywhere_and_end_at_zero(start, optimum):
    def first(z):
        return (z[0] - optimum) ** 2 + (z[1] - optimum) ** 2, z[0], z[0] + 2 * z[1]

    def second(z):
        return (z[1] - 3 * optimum) ** 2 + (z[0] - z[1] + 2 * optimum) ** 2, z

    outcome = solve(
        decompose(
            [
                block("first", first, [start, 0.5], links=[0, 1], copies=[0, -1]),
                block("second", second, [start, start + 1], links=[0, 1], copies=[0, 1]),
            ]
        )
    )
    assert outcome.status is Status.SUCCESS
    assert outcome.best.design == pytest.approx([optimum, 3 * optimum], abs=1e-5)


def test_a_variable_that_only_the_master_has():
    """The least t with (y + 1)^2 <= t and (y - 3)^2 <= t."""
    blocks = [
        block(
            "b",
            lambda z, at=at: (0 * z[0], z[0], (z[0] - at) ** 2 + (z[1] - 1) ** 2),
            [5.0, -2.0],
            links=[0, link],
            copies=[0, -1],
        )
        for link, at in ((1, -1), (2, 3))
    ]
    rows = [[0, 1, 0, -1], [0, 0, 1, -1]]
    best = solve(decompose(blocks, rows, -np.inf, 0, cost=[0, 0, 0, 1])).best
    assert best.design == pytest.approx([1, 4, 4, 4], rel=1e-5)
    assert best.prices == pytest.approx([-0.5, -0.5], rel=1e-4)


def test_a_concave_block_does_not_run_off_to_its_pole():
    greedy = block("greedy", lambda z: (-1 / (2 - z[0]), z[0]), [1.0], links=[0], copies=[0])
    bounded = block("bounded", lambda z: (0 * z[0], z[0]), [1.0], 0, 1.7, links=[0], copies=[0])
    problem = decompose([greedy, bounded])
    outcome = solve(problem)
    assert outcome.status is Status.SUCCESS
    assert outcome.best.objective == pytest.approx(-1 / 0.3, rel=1e-5)


def test_a_trap_is_left_by_a_second_start():
    """Left of its hump, the curve seems never to come down to the target."""
    curve = block(
        "curve", lambda z: (z[0] ** 2, 3 * z[0] - z[0] ** 3), [-1.5], -1.8, 7.0, links=[0]
    )
    outcome = solve(decompose([curve], [[1.0]], -18.0, -18.0))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.objective == pytest.approx(9.0, rel=1e-5)


def test_a_start_of_rounding_errors_is_tried_again_as_zero():
    problem = convex(1)
    blocks = [
        replace(one, start=1e-13 * one.start, upper=np.full(len(one.start), np.inf))
        for one in problem.blocks
    ]
    outcome = solve(replace(problem, blocks=blocks))
    assert outcome.status is Status.SUCCESS
    assert outcome.best.objective == pytest.approx(reference(convex, 1).objective, rel=1e-6)
