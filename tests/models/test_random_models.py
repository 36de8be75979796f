import pytest
from models import generator
from models.checks import assemble, assert_matches_model, total_derivatives


@pytest.mark.parametrize("seed", range(30))
def test_blocks_agree_with_the_whole_model(seed):
    prob, disciplines = generator.build(seed)
    assembly = assemble(prob)
    assert len(assembly.partition.subproblems) == disciplines
    totals = total_derivatives(generator.build(seed, "fwd")[0])
    assert_matches_model(prob, assembly, 1e-6, totals)
