"""Equation (6), and the quadratic programs under it, against a general solver."""

from dataclasses import replace

import numpy as np
import pytest
from coordination.plain import block, decompose
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize

from openmdao_alc.coordination.data.penalty import Penalty
from openmdao_alc.coordination.solvers.master import InfeasibleMaster, solve_master
from openmdao_alc.coordination.solvers.qp import SparseProgram, solve_dense


def random_master(rng, count, disjoint):
    """Two blocks that share some variables, under inequalities, an equality and bounds."""
    links = [np.arange(count), np.arange(count // 2)]
    blocks = [block("b", lambda z: (0 * z[0], z), np.zeros(len(one)), links=one) for one in links]
    rows = rng.normal(size=(3, count))
    if disjoint:
        rows *= np.arange(count) % 3 == np.arange(3)[:, None]
    inside = rng.normal(size=count)
    sums = rows @ inside
    width = np.inf if disjoint else rng.uniform(0.1, 3, count)
    return decompose(
        blocks,
        rows,
        sums - [np.inf, 0.5, 0.0],
        sums + np.array([0.1, 0.5, 0.0]),
        lower=inside - width,
        upper=inside + width,
        cost=rng.normal(size=count),
    )


@pytest.mark.parametrize(("count", "disjoint"), [(6, True), (6, False), (130, False)])
@pytest.mark.parametrize("seed", range(4))
def test_the_master_agrees_with_slsqp(seed, count, disjoint):
    rng = np.random.default_rng(seed)
    problem = random_master(rng, count, disjoint)
    master, links = problem.master, problem.links
    responses, multipliers = rng.normal(size=(2, len(links)))
    weights = 10 ** rng.uniform(-0.3, 0.3, len(links))

    def cost(design):
        return master.cost @ design + Penalty(design[links], multipliers, weights).value(responses)

    def gradient(design):
        slopes = Penalty(design[links], multipliers, weights).slopes(responses)
        return master.cost + problem.gather(slopes)

    rows = master.matrix.toarray()
    expected = minimize(
        cost,
        np.zeros(count),
        jac=gradient,
        method="SLSQP",
        bounds=list(zip(master.lower, master.upper, strict=True)),
        constraints=[
            LinearConstraint(rows[part], master.row_lower[part], master.row_upper[part])
            for part in (slice(0, 2), slice(2, 3))
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    design, prices = solve_master(problem, responses, multipliers, weights)
    assert design == pytest.approx(expected.x, abs=1e-5)

    shift = 1e-5 * rng.normal(size=3)
    moved = replace(master, row_lower=master.row_lower + shift, row_upper=master.row_upper + shift)
    other, _ = solve_master(replace(problem, master=moved), responses, multipliers, weights)
    assert cost(other) - cost(design) == pytest.approx(prices @ shift, rel=1e-2, abs=1e-8)


def test_contradictory_rows_are_told():
    one = block("b", lambda z: (0 * z[0], z), [0.0, 0.0], links=[0, 1])
    problem = decompose([one], [[1, 1], [2, 2]], [3, -np.inf], [np.inf, 4])
    with pytest.raises(InfeasibleMaster):
        solve_master(problem, np.zeros(2), np.zeros(2), np.ones(2))


@pytest.mark.parametrize("seed", range(10))
def test_both_qp_solvers_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(5, 5)), rng.normal(size=(4, 5))
    rows[3] = 2 * rows[2]  # dependent equalities
    hessian, gradient = root @ root.T + 0.1 * np.eye(5), 5 * rng.normal(size=5)
    normals = np.vstack([np.eye(5), rows])
    inside, room = normals @ rng.normal(size=5), np.append(rng.random(7), [0, 0])
    lower, upper = inside - room, inside + room
    for found in (
        solve_dense(hessian, gradient, rows, lower, upper),
        solve_dense(hessian, gradient, rows, lower, upper, guess=rng.integers(-1, 2, 9)),
        SparseProgram(hessian, rows, lower, upper).solve(gradient),
        SparseProgram(*map(sparse.csr_array, (hessian, rows)), lower, upper).solve(gradient),
    ):
        point, multipliers = found
        assert hessian @ point + gradient + multipliers @ normals == pytest.approx(0, abs=1e-7)
        reached = normals @ point
        assert reached == pytest.approx(np.clip(reached, lower, upper), abs=1e-8)
        slack = np.where(multipliers > 0, upper - reached, reached - lower)
        assert multipliers * slack == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_many_equalities_leave_the_optimality_conditions_met(seed):
    rng = np.random.default_rng(seed)
    root, matrix = rng.normal(size=(45, 45)), rng.normal(size=(40, 45))
    matrix[29] = matrix[0] - 2 * matrix[1]
    rows, hessian = np.vstack([np.eye(45), matrix]), root @ root.T + np.eye(45)
    inside, gradient = rows @ rng.normal(size=45), 100 * rng.normal(size=45)
    room = np.concatenate([[0.0], np.full(44, 0.5), np.zeros(30), np.ones(10)])
    point, multipliers = solve_dense(hessian, gradient, matrix, inside - room, inside + room)
    assert hessian @ point + gradient + multipliers @ rows == pytest.approx(0, abs=1e-7)
    assert (abs(rows @ point - inside) <= room + 1e-9).all()
    assert multipliers * (rows @ point - inside) == pytest.approx(abs(multipliers) * room, abs=1e-6)
    assert (multipliers * room).any()
    inside[45 + 29] += 1e-3
    assert solve_dense(hessian, gradient, matrix, inside - room, inside + room) is None
