import pytest
from models import zoo
from models.checks import assemble, assert_matches_model, solve_all_in_one, solve_joined


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_blocks_agree_with_the_whole_model(kind):
    prob = zoo.KINDS[kind]()
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) == 2
    assert_matches_model(prob, assembly, 1e-5)


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_decomposition_has_the_same_optimum(kind):
    found = solve_joined(assemble(zoo.KINDS[kind]()))
    assert found == pytest.approx(solve_all_in_one(zoo.KINDS[kind]()), rel=1e-6)
