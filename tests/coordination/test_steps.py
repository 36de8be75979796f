"""The parts of a step, on seeded random data: the quadratic program, the scales and the noise."""

from dataclasses import replace

import numpy as np
import pytest
from coordination import faults
from coordination.generated import convex, power_laws, rescaled
from coordination.plain import all_in_one, block, decompose, solve
from scipy import linalg, sparse

from openmdao_alc.coordination.data.records import Status
from openmdao_alc.coordination.data.settings import Settings
from openmdao_alc.coordination.local.subproblem import Subproblem
from openmdao_alc.coordination.local.tasks import SerialExecutor
from openmdao_alc.coordination.session import Session
from openmdao_alc.coordination.solvers import nonconvex
from openmdao_alc.coordination.solvers.approach import normal_step
from openmdao_alc.coordination.solvers.null_space import null_space
from openmdao_alc.coordination.solvers.step import Model
from openmdao_alc.coordination.stopping import kkt
from openmdao_alc.coordination.stopping.noise import Listen


def program(seed, blocks=4, size=9):
    """A program with a known minimum, whose Hessian is convex only along its active limits.

    Each block has four equalities of its own, one that ties it to a border variable, and three
    inequalities, of which the first is active.
    """
    rng, width = np.random.default_rng(seed), blocks * size + 1
    rows = linalg.block_diag(*rng.normal(size=(blocks, 8, size)))
    matrix = np.column_stack([rows, np.tile(np.eye(8)[4], blocks)])
    kind = np.tile([0, 0, 0, 0, 0, 1, 2, 2], blocks)
    own = matrix[np.tile(np.arange(8) < 4, blocks)]
    hessian = np.diag(rng.uniform(1, 2, width)) - 3 * own.T @ own
    point = rng.uniform(-0.3, 0.3, width)
    prices = np.where(kind == 0, rng.normal(size=len(kind)), (kind == 1) * rng.uniform(1, 2))
    upper = np.r_[np.ones(width), matrix @ point + (kind == 2)]
    lower = np.r_[-np.ones(width), np.where(kind == 0, matrix @ point, -np.inf)]
    owners = np.r_[np.repeat(np.arange(blocks), size), -1]
    gradient = -hessian @ point - prices @ matrix
    return hessian, matrix, gradient, lower, upper, owners, point, np.r_[0 * point, prices]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("dense", "filled"), [(250, 0), (30, 0), (0, 0), (0, np.inf)])
def test_every_route_finds_newtons_step(seed, dense, filled, monkeypatch):
    monkeypatch.setattr(nonconvex, "MOST_DENSE", dense)
    monkeypatch.setattr(nonconvex, "_LEAST_FILLED", filled)
    hessian, matrix, gradient, lower, upper, owners, point, multipliers = program(seed)
    assert np.linalg.eigvalsh(hessian)[0] < 0
    form = np.asarray if dense > len(point) else sparse.csr_array
    model = Model(form(hessian), form(matrix), lower, upper, multipliers, owners)
    step = model.step(gradient, lower, upper, np.full(len(point), 5.0))
    assert not step.relaxed
    assert step.move == pytest.approx(point, abs=1e-6)
    assert step.multipliers == pytest.approx(multipliers, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_program_with_thousands_of_rows_finds_newtons_step(seed):
    """It condenses to few variables, and most of the added rows are broken on the way."""
    hessian, matrix, gradient, lower, upper, owners, point, multipliers = program(seed, blocks=32)
    rng, count = np.random.default_rng([seed, 1]), 32 * 40
    more = np.column_stack([linalg.block_diag(*rng.normal(size=(32, 40, 9))), np.zeros(count)])
    prices = np.where(np.arange(count) % 20 == 0, rng.uniform(1, 2, count), 0.0)
    lower = np.r_[lower, np.full(count, -np.inf)]
    upper = np.r_[upper, more @ point + 0.05 * (prices == 0)]
    rows, multipliers = sparse.csr_array(np.vstack([matrix, more])), np.r_[multipliers, prices]
    model = Model(sparse.csr_array(hessian), rows, lower, upper, 0 * multipliers, owners)
    step = model.step(gradient - prices @ more, lower, upper, np.full(len(point), 5.0))
    assert step.move == pytest.approx(point, abs=1e-6)
    assert step.multipliers == pytest.approx(multipliers, abs=1e-5)


@pytest.mark.parametrize("repeated", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_the_null_space_of_a_long_trajectory_keeps_its_equations(seed, repeated):
    rng, nodes = np.random.default_rng(seed), 600
    states = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(nodes, nodes + 1))
    controls = sparse.kron(sparse.eye_array(nodes // 6), np.ones((6, 1)))
    duration = rng.normal(size=(nodes, 1))
    matrix = sparse.hstack([states, controls * rng.normal(size=(nodes, 1)), duration], format="csr")
    matrix = sparse.vstack([matrix, 2 * matrix[:repeated]], format="csr")
    space, given = null_space(matrix), rng.normal(size=nodes)
    basic, free = matrix[:, space.basic], matrix[:, space.free]
    assert len(space.kept) == len(space.basic) == nodes
    assert np.abs(basic @ space.slopes + free).max() < 1e-9
    assert basic[space.kept] @ space.solve(given) == pytest.approx(given, abs=1e-9)
    assert space.multipliers(given) @ basic[space.kept] == pytest.approx(-given, abs=1e-9)


def test_equalities_that_repeat_each_other_are_met():
    matrix, limits = np.array([[1.0, 1.0], [2.0, 2.0]]), np.array([1.0, 2.0])
    lower, upper = np.r_[-9, -9, limits], np.r_[9, 9, limits]
    step = Model(np.eye(2), matrix, lower, upper, 0 * lower).step(
        np.zeros(2), lower, upper, upper[:2]
    )
    assert step.move == pytest.approx([0.5, 0.5])
    assert step.multipliers[2:] @ matrix == pytest.approx([-0.5, -0.5])


def test_constraints_out_of_reach_are_approached_in_proportion():
    lower, upper = np.array([-9, -9, 4.0, 2.0]), np.array([9, 9, 4.0, 2.0])
    model = Model(np.eye(2), np.eye(2), lower, upper, 0 * lower)
    step = model.step(np.zeros(2), lower, upper, np.ones(2))
    assert step.relaxed
    assert 0.5 < step.move[0] <= 1
    assert step.move[0] == pytest.approx(2 * step.move[1], rel=1e-4)


def begun(decomposition):
    executor = SerialExecutor([Subproblem(one) for one in decomposition.blocks])
    session = Session(decomposition, executor, Settings())
    session.begin()
    return session


@pytest.mark.parametrize("seed", range(3))
def test_the_scaled_problem_is_the_same_in_any_units(seed):
    def scaled(session):
        at, scales = session.at, session.scales
        jacobian = at.jacobian.scaled(1 / scales.rows, scales.variables)
        gradient = at.gradient * scales.variables / scales.objective
        return np.r_[gradient, jacobian.dense(len(at.rows), len(gradient)).ravel()]

    problem = power_laws(seed)
    assert scaled(begun(rescaled(problem, seed)[0])) == pytest.approx(scaled(begun(problem)))


@pytest.mark.parametrize("where", ["rows", "gradient"])
def test_nan_never_passes_the_kkt_test(where):
    session = begun(decompose([block("b", lambda z: (z @ z + 1, z[0] - 1), [0.0, 0.0])]))
    at = replace(session.at, variables=np.zeros(2), gradient=np.zeros(2))
    good = kkt.Candidate(at, session.scales, np.zeros(3))
    assert kkt.residuals(session.problem, good, kkt.Floor()).within(1e-6, kkt.Floor())
    bad = replace(good, at=replace(at, **{where: np.nan * getattr(at, where)}))
    assert not kkt.residuals(session.problem, bad, kkt.Floor()).within(1e-6, kkt.Floor())


def with_noise(level):
    class Noisy(faults.Logged):
        def values(self, point):
            exact = super().values(point)
            return exact + level * np.random.default_rng(point.view(np.uint32)).normal(
                size=len(exact)
            )

        def jacobian(self, point):
            here, steps = self.values(point), level**0.5 * np.eye(len(point))
            return np.array([self.values(point + step) - here for step in steps]).T / level**0.5

    return Noisy


@pytest.mark.parametrize("level", [1e-10, 1e-7, 1e-4])
def test_noise_is_measured_to_its_order(level):
    one = block("b", lambda z: np.exp(np.outer(np.linspace(0.5, 1, 30), z)).sum(axis=1), [1.0, 2.0])
    noisy = Subproblem(replace(one, functions=with_noise(level)(one.functions)))
    assert level / 2 < np.median(Listen(one.start)(noisy).values) < 2 * level
    assert Listen(one.start)(Subproblem(one)).values.max() < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_differences_of_noisy_values_succeed_at_their_floor(seed):
    outcome = solve(faults.wrapped(convex(seed), with_noise(1e-8)))
    assert outcome.status is Status.SUCCESS, outcome.message
    assert "noise" in outcome.message
    assert outcome.rounds <= 40
    assert outcome.best.objective == pytest.approx(all_in_one(convex(seed)).objective, rel=1e-5)


@pytest.mark.parametrize(("room", "expected"), [(0.5, 0.5), (0.05, 0.525)])
def test_an_approach_keeps_a_constraint_that_holds_unless_that_gains_little(room, expected):
    # x = 1 is out of reach of x <= room. A broken row that nothing moves rules out an even share.
    matrix = np.array([[1.0], [1.0], [0.0]])
    lower, upper = np.array([-9, 1, -np.inf, 0.01]), np.array([9, 1, room, 0.01])
    reach = np.array([[2, np.inf, np.inf, np.inf]] * 2)
    assert normal_step(matrix, lower, upper, reach, 0, 1e-9) == pytest.approx([expected], abs=1e-3)
