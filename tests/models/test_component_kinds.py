import pytest
from models import zoo
from models.checks import assemble, assert_matches_model, optimize, solve_all_in_one


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_blocks_agree_with_the_whole_model(kind):
    prob = zoo.KINDS[kind]()
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) == 2
    assert_matches_model(prob, assembly, 1e-5)


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_driver_finds_the_same_optimum(kind):
    assert optimize(zoo.KINDS[kind]()) == pytest.approx(
        solve_all_in_one(zoo.KINDS[kind]()), rel=1e-6
    )


@pytest.mark.parametrize("kind", zoo.KINDS)
def test_an_unsplit_block_agrees_with_the_whole_model(kind):
    prob = zoo.KINDS[kind]()
    assert_matches_model(prob, assemble(prob, partition={"all": ["first", "second"]}), 1e-5)
