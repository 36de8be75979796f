"""Each method does what its equations say."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from architectures.variants import bowl, chain, corners, method_and_tol
from coordination.generated import convex
from coordination.plain import block, decompose, solve

from openmdao_alc.coordination.data.records import Halt, Status
from openmdao_alc.coordination.data.settings import Settings
from openmdao_alc.coordination.local.subproblem import Subproblem
from openmdao_alc.coordination.local.tasks import SerialExecutor
from openmdao_alc.coordination.loop import coordinate
from openmdao_alc.coordination.methods.bilevel.cutting_planes import Bundles, Plane
from openmdao_alc.coordination.methods.bilevel.request import Request
from openmdao_alc.coordination.methods.bilevel.surfaces import Sample, Weighted
from openmdao_alc.coordination.methods.classic.relaxation import MASTER, distribute, relax_linking
from openmdao_alc.coordination.solvers.master import solve_master


def rounds_of(decomposition, name, **settings):
    rounds = []
    solve(decomposition, method_and_tol(name)[0], rounds.append, **settings)
    return rounds


def test_alternating_is_a_sweep_the_master_and_a_multiplier_update():
    decomposition = convex(1)
    for this, following in pairwise(rounds_of(decomposition, "alternating", maxiter=6)):
        design, _ = solve_master(decomposition, this.responses, this.multipliers, this.weights)
        assert following.targets == pytest.approx(design[decomposition.links])
        step = 2 * this.weights**2 * (following.targets - this.responses)
        assert following.multipliers == pytest.approx(this.multipliers + step)


def test_truncated_dqa_goes_part_of_the_way_to_where_each_side_would_be_with_the_other_held():
    decomposition = chain(3)
    rounds, shares = rounds_of(decomposition, "tdqa", maxiter=5), []
    responses = rounds[0].targets  # the start is consistent
    for this, following in pairwise(rounds):
        design, _ = solve_master(decomposition, responses, this.multipliers, this.weights)
        moves = np.array([design[decomposition.links] - this.targets, this.responses - responses])
        parts = this.weights * moves
        shares.append(min((parts**2).sum() / ((parts[0] - parts[1]) ** 2).sum(), 0.9))
        assert following.targets == pytest.approx(this.targets + shares[-1] * moves[0])
        responses = responses + shares[-1] * moves[1]
        step = 2 * this.weights**2 * (following.targets - responses)
        assert following.multipliers == pytest.approx(this.multipliers + step)
    assert 0.5 <= min(shares) < max(shares)


def test_a_bundle_learns_the_hessian_of_a_quadratic_value_but_not_that_of_a_kink():
    """With a tether of 1, the step is -g / (1 + curvature)."""
    master = decompose([bowl("a", np.ones(1), [0], [0], lambda z: z)]).master

    def step_after(gradient):
        bundles = Bundles(master, [np.arange(1)], np.ones(1))
        bundles.move(np.zeros(1), [Plane(np.zeros(1), 0.0, np.array([-2.0]))])
        bundles.learn([Plane(np.full(1, 1e-6), 0.0, np.array([gradient]))], sharpest=99.0)
        return bundles.propose(np.ones(1), -np.inf, 1.0, 0.1).targets

    assert step_after(-2 + 39e-6) == pytest.approx(2 / 40, rel=1e-6)
    assert step_after(2.0) == pytest.approx(2 / 100, rel=1e-6)


def test_a_response_surface_is_exact_for_optima_that_are_quadratic():
    """At a copy y and a weight w, the least of (x - y)^2 + w (x + y^2) is at x = y - w / 2."""

    def function(z):
        return (z[1] - z[0]) ** 2, z[0] - 1.2, z[0], z[1] + z[0] ** 2

    part = block("part", function, [1.0, 1.0], -9.0, 9.0, links=[0, 1], copies=[0, -1])
    centre, sizes = Weighted(part.start, np.array([1.0, 0.6]), 1.0, 1e-10), np.array([1.0, 2.0])
    surface = Sample(centre, sizes, np.full(2, -0.5), np.full(2, 0.5), np.ones(1))(Subproblem(part))
    move = np.array([0.3, -0.2])
    y, w = centre.settings + move * sizes
    assert surface.values(move) == pytest.approx([w**2 / 4, y - 1.2, y, y - w / 2 + y**2])
    slopes = np.array([[0, w / 2], [1, 0], [1, 0], [1 + 2 * y, -0.5]]) * sizes
    assert surface.jacobian(move) == pytest.approx(slopes, abs=1e-6)
    hessian = surface.hessian(np.array([1.0, 0, 0, 3])).dense(2, 2)
    assert hessian == pytest.approx(np.diag([6.0, 2.0]), abs=1e-6)
    assert surface.broken.tolist() == [True]


def test_a_run_that_has_stopped_making_progress_says_so():
    """Weights that may not change are too stiff for any step to matter."""
    method, _ = method_and_tol("alternating")
    outcome = solve(chain(2), method, tol=1e-3, initial_weight=5e3, beta=1.0, joint_steps=False)
    assert outcome.status.name == "STALLED", outcome.message
    assert "maxiter" not in outcome.message


@pytest.mark.parametrize("claim", [Status.INFEASIBLE, Status.STALLED])
@pytest.mark.parametrize(("limit", "status"), [(1.5, "STALLED"), (-1.0, "INFEASIBLE")])
def test_restoration_and_not_the_method_says_what_is_infeasible(claim, limit, status):
    """Two squares are to add up to the limit at most, from a start at which they make 2."""

    def gives_up(session):
        raise Halt(claim)
        yield

    blocks = [bowl(f"b{j}", np.full(1, 3.0), [j], [-1], lambda z: z**2) for j in range(2)]
    outcome = solve(decompose(blocks, [[1, 1]], -np.inf, limit), gives_up, joint_steps=False)
    assert (outcome.status.name, outcome.rounds, outcome.best) == (status, 0, None)
    assert ("can be met" if limit > 0 else "'row0'") in outcome.message


def test_an_exact_inner_loop_holds_its_multipliers_longer_than_an_inexact_one():
    def sweeps_an_update(name):
        rounds = [one for one in rounds_of(chain(3), name, tol=1e-4, maxiter=1000) if one.accepted]
        return len(rounds) / len({one.multipliers.tobytes() for one in rounds})

    assert 1 == sweeps_an_update("alternating") < sweeps_an_update("inexact")
    assert sweeps_an_update("inexact") < sweeps_an_update("exact")


@pytest.mark.parametrize("name", ["alternating", "inexact", "distributed alternating"])
@pytest.mark.parametrize("weight", [0.1, 300.0])
def test_weights_recover_from_a_bad_first_value(name, weight):
    last = rounds_of(chain(3), name, tol=1e-4, maxiter=1000, initial_weight=weight)[-1]
    assert last.design == pytest.approx([1, 2.5, 3.5, 5], rel=1e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("relax", [distribute, relax_linking])
def test_relaxed_constraints_are_independent_and_stages_share_none(relax, seed):
    decomposition = convex(seed)
    relaxation = relax(decomposition)
    matrix = relaxation.matrix.toarray()
    assert np.linalg.matrix_rank(matrix) == len(matrix)
    blocks = [index for stage in relaxation.stages for index in stage]
    assert sorted(blocks) == list(range(len(decomposition.blocks)))
    for row in matrix:
        owners = set(relaxation.owners[row != 0])
        assert all(len(owners & set(stage)) <= 1 for stage in relaxation.stages)
    slack_owners = relaxation.owners[relaxation.variables < 0]
    assert len(slack_owners) == 2
    assert ((slack_owners == MASTER) == (relax is relax_linking)).all()


@pytest.mark.parametrize(
    ("name", "stages"),
    [("distributed alternating", [[0, 2, 4], [1, 3]]), ("distributed tdqa", [[0, 1, 2, 3, 4]])],
)
def test_subproblems_run_together_if_they_share_no_term_or_it_is_linearized(name, stages):
    decomposition, batches = chain(5), []

    class Watcher(SerialExecutor):
        def run(self, tasks, round_number):
            answers = super().run(tasks, round_number)
            if any(cost.optimizations for _, cost in answers.values()):
                batches.append(sorted(tasks))
            return answers

    executor = Watcher([Subproblem(one) for one in decomposition.blocks])
    method, _ = method_and_tol(name)
    coordinate(decomposition, method, executor, Settings(maxiter=2))
    assert batches == stages * 2


def test_a_parent_passes_on_a_variable_that_only_its_children_share():
    blocks = [
        bowl("parent", np.ones(1), [], [], lambda z: []),
        *(bowl(name, np.ones(1), [0], [0], lambda z: z) for name in ("left", "right")),
    ]
    relaxation = distribute(decompose(blocks), {"parent": ["left", "right"]})
    pairs = [sorted(relaxation.owners[row != 0]) for row in relaxation.matrix.toarray()]
    assert pairs == [[0, 1], [0, 2]]
    assert relaxation.stages == [[0], [1, 2]]


def test_an_inactive_inequality_is_left_with_no_multiplier():
    rounds = rounds_of(corners(), "distributed alternating", tol=1e-3)
    shared_and_coupling = 2
    assert rounds[-1].state["multipliers"][shared_and_coupling] > 0.1
    assert rounds[-1].state["multipliers"][shared_and_coupling + 1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["collaborative", "constraint margin", "inexact penalty", "exact penalty"]
)
def test_post_optimality_derivatives_match_differences_across_optimizations(name):
    def function(z):
        return z[1] ** 2 + z[0] * z[2] + 1 / z[2], 4 - z[0] * z[1], z[0], z[1] + z[2] ** 2

    part = block("part", function, [1.0, 2.0, 1.0], 0.1, 10.0, links=[0, 1], copies=[0, -1])
    architecture, _ = method_and_tol(name)
    targets = np.array([1.5, 2.5] if "penalty" in name else [1.5, 2.5, 4.0])
    request = Request(
        part.start, targets, 1.3 * targets, np.full(1, 3.0), 5.0, 10.0, 1e-4, slope=0.5
    )

    def optimum(at):
        return architecture.solve(Subproblem(part), replace(request, targets=at))

    steps = 1e-4 * np.eye(len(targets))
    slopes = [(optimum(targets + h).value - optimum(targets - h).value) / 2e-4 for h in steps]
    assert np.abs(slopes).max() > 0.05
    assert optimum(targets).gradient == pytest.approx(slopes, abs=1e-4)
