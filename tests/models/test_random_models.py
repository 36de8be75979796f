import pytest
from models import generator
from models.checks import (
    assemble,
    assert_matches_model,
    optimize,
    solve_all_in_one,
    total_derivatives,
)


@pytest.mark.parametrize("seed", range(30))
def test_blocks_agree_with_the_whole_model(seed):
    prob, disciplines = generator.build(seed)
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) == disciplines
    totals = total_derivatives(generator.build(seed, "fwd")[0])
    assert_matches_model(prob, assembly, 1e-6, totals)


@pytest.mark.parametrize("seed", range(20))
def test_driver_matches_slsqp(seed):
    expected = solve_all_in_one(generator.build(seed, "fwd")[0])
    assert optimize(generator.build(seed)[0]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(60))
def test_any_tangle_is_split_without_changing_the_problem(seed):
    prob, paths = generator.tangle(seed)
    assert_matches_model(prob, assemble(prob))
    prob, _ = generator.tangle(seed)
    partition = {"odd": paths[::2], "even": paths[1::2]}
    assert_matches_model(prob, assemble(prob, partition=partition))
