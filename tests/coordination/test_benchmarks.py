"""Default options on the benchmark models, from random starts: the optimum, within a budget."""

import numpy as np
import pytest

from openmdao_alc import ALCDriver, problems


@pytest.mark.parametrize(
    ("name", "evaluations"),
    [("three_beams", 600), ("sellar", 140), ("geometric", 300), ("speed_reducer", 60)],
)
def test_random_starts(name, evaluations):
    module, costs = getattr(problems, name), []
    for seed in range(100, 107):
        prob = module.build(seed)
        prob.driver = ALCDriver(disp=False)
        result = prob.run_driver()
        assert result.success
        assert min(abs(result.objective / optimum - 1) for optimum in module.OPTIMA) < 1e-5
        costs.append((result.iter_count, problems.count_evaluations(prob).values))
    assert (np.median(costs, axis=0) <= [12, evaluations]).all()


def test_twenty_blocks():
    prob = problems.allocation.build(20)
    prob.driver = ALCDriver(disp=False)
    result = prob.run_driver()
    assert result.objective == pytest.approx(problems.allocation.optimum(20), rel=1e-5)
    assert result.iter_count <= 12
    assert problems.count_evaluations(prob).values <= 2000
