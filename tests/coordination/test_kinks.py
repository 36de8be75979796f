"""Optima on kinks, against closed forms and against the same problems written smoothly."""

import numpy as np
import pytest
from coordination.plain import all_in_one, block, decompose, solve

from openmdao_alc.coordination.data.records import Status
from openmdao_alc.coordination.local.kinks import hunt
from openmdao_alc.coordination.local.subproblem import Subproblem


def largest(terms):
    return terms[np.argmax(np.real(terms))]


def faceted(seed, smooth):
    """Three blocks with a shared variable and a budget. Each cost and share holds a maximum.

    In the `smooth` form, each maximum is one more variable, which lies above all its terms.
    """
    rng, blocks = np.random.default_rng(seed), []
    for index in range(3):
        centre, start = 2 * rng.normal(size=3), np.append(0.5, rng.normal(size=2))
        planes, heights = 2 * rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3))

        def function(z, centre=centre, planes=planes, heights=heights):
            x, terms = z[:3], planes @ z[:3] + heights
            cost, share = z[3:] if smooth else map(largest, terms)
            limits = (terms - z[3:, None]).ravel() if smooth else []
            return (x - centre) @ (x - centre) + cost + 20, limits, x[0], share + 0.1 * x @ x

        start = np.append(start, [9.0, 9.0] if smooth else [])
        blocks.append(block(f"b{index}", function, start, links=[0, index + 1], copies=[0, -1]))
    return decompose(blocks, [[0, 1, 1, 1]], -np.inf, 6.0)


@pytest.mark.parametrize("seed", range(6))
def test_maxima_give_the_optimum_of_their_smooth_form(seed):
    outcome, expected = solve(faceted(seed, False)), all_in_one(faceted(seed, True))
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.objective == pytest.approx(expected.objective, rel=1e-6)
    assert outcome.best.prices == pytest.approx(expected.prices, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(("fee", "optimum"), [(0.5, 2.75), (1.99, 2.005), (2.01, 2.0), (50, 2.0)])
def test_a_kink_holds_the_design_only_if_it_is_strong_enough(fee, optimum):
    def charged(z):
        return fee * largest([0 * z[0], z[0] - 2]), z[0]

    blocks = [
        block("wish", lambda z: ((z[0] - 3) ** 2, z[0]), [0.0], links=[0], copies=[0]),
        block("fee", charged, [0.0], links=[0], copies=[0]),
    ]
    outcome = solve(decompose(blocks))
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.design == pytest.approx([optimum], rel=1e-5)


def test_three_terms_that_tie_share_one_unit_of_force():
    """On the line x = y = 0, each of the two kinks could hold its own variable, but not both."""

    def function(z):
        return [largest([0 * z[0], z[0], z[1]]) + (z - 0.4) @ (z - 0.4)]

    outcome = solve(decompose([block("b", function, [-1.0, -2.0])]))
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.solutions[0].point == pytest.approx([0.15, 0.15], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_slopes_that_scatter_are_taken_for_noise_and_not_for_a_kink(seed):
    def rough(z):
        return [z @ z + 1e-9 * np.sin(1e8 * z).sum()]

    subproblem = Subproblem(block("b", rough, np.ones(6)))
    near, step = np.random.default_rng(seed).uniform(0.5, 1.0, (2, 6))
    assert not hunt(subproblem, near, near + 1e-3 * step, 1.0)
    assert subproblem.gradients == 3
    assert subproblem.memory.curvature.noise[0] > 0
