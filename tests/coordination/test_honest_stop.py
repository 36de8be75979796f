"""Success is claimed only at an optimum, and every other ending says why."""

import ast
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from coordination import faults
from coordination.generated import convex
from coordination.plain import block, decompose, solve

from openmdao_alc import coordination
from openmdao_alc.coordination.data.records import Status
from openmdao_alc.coordination.methods.classic.centralized import Centralized
from openmdao_alc.coordination.stopping import correction


def budget(limit=6.0, second=lambda z: 4 / z[0]):
    """Minimize 1/x + 4/y with x + y <= limit: 9 / limit, with a third of it for x."""
    blocks = [
        block("first", lambda z: (1 / z[0], z[0]), [1.0], 1.0, 10.0, links=[0]),
        block("second", lambda z: (second(z), z[0]), [1.0], 1.0, 10.0, links=[1]),
    ]
    return decompose(blocks, [[1, 1]], -np.inf, limit)


@pytest.mark.parametrize("stiffness", [1e8, 1e12])
def test_a_design_frozen_by_stiff_weights_is_consistent_but_no_success(stiffness):
    def frozen(session):
        scheme = Centralized(session, session.links)
        scheme._targets = np.array([3.0, 3.0])
        while True:
            record = scheme.sweep(np.zeros(2), session.weights(stiffness), 1e-9)
            session.adopt()
            yield record

    outcome = solve(budget(), frozen, maxiter=5)
    assert outcome.status is Status.ITERATION_LIMIT
    assert outcome.best.inconsistency < 1e-6
    assert outcome.best.dual_residual > 0.1
    assert "unbalanced multipliers: 'y" in outcome.message


def test_the_price_and_the_shares_of_a_budget():
    best = solve(budget()).best
    assert best.design == pytest.approx([2, 4], rel=1e-5)
    assert best.prices == pytest.approx([-0.25], rel=1e-5)


def test_the_limit_counts_every_round():
    rounds = []
    outcome = solve(convex(1), observe=rounds.append, maxiter=3)
    assert (outcome.status, outcome.rounds) == (Status.ITERATION_LIMIT, 3)
    assert [record.number for record in rounds] == [1, 2, 3]
    assert re.search("Worst links.*: 'y", outcome.message)


def with_a_missing_derivative():
    blocks = [
        block(name, lambda z: (z[0] ** 2 + (z[1] - 5) ** 2, z[0]), [1, 1], links=[0], copies=[0])
        for name in ("right", "wrong")
    ]
    blocks[1] = replace(blocks[1], functions=faults.Blind(blocks[1].functions))
    return decompose(blocks)


def test_differences_replace_a_missing_derivative():
    outcome = solve(with_a_missing_derivative())
    assert outcome.status is Status.SUCCESS
    assert outcome.best.solutions[1].point == pytest.approx([0, 5], abs=1e-5)
    assert "wrong derivatives in 'wrong'." in outcome.message


def test_a_missing_derivative_that_is_too_costly_to_find_is_no_success(monkeypatch):
    monkeypatch.setattr(correction, "_MOST_COST", 0)
    outcome = solve(with_a_missing_derivative())
    assert outcome.status is Status.VERIFICATION_FAILED
    assert "in 'wrong', the derivatives of the objective" in outcome.message


def test_a_complaint_of_the_whole_model_tightens_the_tolerance():
    asked = []

    def verify(record):
        asked.append(max(record.inconsistency, record.dual_residual))
        return "too far" if len(asked) == 1 else None

    assert solve(convex(1), verify=verify, tol=1e-2).status is Status.SUCCESS
    assert asked[1] < 1e-3


def test_a_lasting_complaint_ends_the_run():
    asked = []
    outcome = solve(budget(), verify=lambda record: asked.append(record) or "mass is 9 kg")
    assert outcome.status is Status.VERIFICATION_FAILED
    assert "mass is 9 kg" in outcome.message
    assert len(asked) <= 3


def circles():
    return decompose(
        [
            block(
                name,
                lambda z, at=at: (z[0], (z - at) @ (z - at) - 1, z),
                [3.0, -2.0],
                links=[0, 1],
                copies=[0, 1],
            )
            for name, at in (("left", np.zeros(2)), ("right", np.array([2.5, 1])))
        ]
    )


def at_odds_with_itself():
    return decompose([block("b", lambda z: (z[0], z @ z - 1, 3 - z.sum()), [2.0, -1.0])])


def contradictory_rows():
    return decompose(budget().blocks, [[1, 1], [2, 2]], [5, -np.inf], [np.inf, 8])


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (budget(limit=1.0), ["'row0'", "'first.x0'", "'second.x0'"]),
        (circles(), ["'left.g0'", "'right.g0'"]),
        (at_odds_with_itself(), ["'b.g0'", "'b.g1'"]),
        (contradictory_rows(), ["'row0'", "'row1'"]),
    ],
)
def test_an_infeasible_problem_names_its_conflict(problem, names):
    outcome = solve(problem)
    assert outcome.status is Status.INFEASIBLE
    assert outcome.rounds <= 100
    assert [name for name in names if name not in outcome.message] == []


@pytest.mark.parametrize("wall", [0.0, 3.0])
def test_a_lasting_failure_names_its_block(wall):
    outcome = solve(budget(second=lambda z: 4 / z[0] if z[0].real < wall else np.nan))
    assert outcome.status is Status.EVALUATION_FAILED
    assert "'second'" in outcome.message
    assert outcome.rounds < 100
    assert outcome.costs[1].evaluations < 1000


def test_an_unbounded_problem_is_no_success():
    blocks = [block("b", lambda z: (z[1] ** 2 - z[0], z[0]), [1.0, 1.0], links=[0], copies=[0])] * 2
    assert solve(decompose(blocks), maxiter=60).status is not Status.SUCCESS


@pytest.mark.filterwarnings("ignore:overflow|invalid value")
def test_a_variable_that_runs_away_is_named():
    outcome = solve(decompose([block("b", lambda z: [z[1] ** 2 - z[0]], [1.0, 1.0])]))
    assert outcome.message.endswith("no limit: bound 'b.x0'.")


def test_the_mathematics_imports_nothing_from_outside_itself():
    root = Path(coordination.__file__).parent
    paths = list(root.rglob("*.py"))
    assert any(path.parent != root for path in paths)
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level <= len(path.relative_to(root).parts), path.name
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert "openmdao" not in ast.unparse(node), path.name


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("lower", [0.0, 1e-9])
@pytest.mark.parametrize("start", [1e-9, 1e-6])
def test_a_variable_that_is_merely_small_is_not_taken_for_settled(shared, lower, start):
    """The idle constraint moves in proportion to x, so it offers no scale but x itself."""

    def function(z):
        return (z[0] - 2) ** 2 + (z[1] - 1) ** 2 + z[1], z[0] * z[1] - 100, z[0 if shared else 1]

    copies = [0 if shared else 1]
    blocks = [block(name, function, [start, 3.0], lower, 10.0, [0], copies) for name in "ab"]
    outcome = solve(decompose(blocks))
    assert outcome.status is Status.SUCCESS, outcome.message
    assert outcome.best.solutions[0].point == pytest.approx([2, 0.5], rel=1e-4)
