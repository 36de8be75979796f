"""The colored Jacobians of a piece across ranks. They need no MPI."""

import numpy as np
import pytest

from openmdao_alc.adapter.spread.coloring import Coloring


class Matrix:
    def __init__(self, values, noise=0.0):
        self.values, self.noise, self.products = values, noise, 0

    def __call__(self, mode, seeds):
        self.products += seeds.shape[0]
        exact = seeds @ (self.values.T if mode == "fwd" else self.values)
        return exact * (1 + self.noise * np.random.default_rng(self.products).random(exact.shape))

    def cost_of(self, coloring):
        self.products = 0
        assert coloring.jacobian() == pytest.approx(self.values, rel=1e-9 + self.noise, abs=0)
        return self.products


@pytest.mark.parametrize("modes", [["fwd"], ["rev"], ["rev", "fwd"]])
@pytest.mark.parametrize("seed", range(5))
def test_entries_that_appear_later_are_found_in_any_units(modes, seed):
    random = np.random.default_rng(seed)
    pattern, scales = random.random((40, 50)) < 0.03, 10.0 ** random.uniform(-4, 4, (2, 50))
    coloring = Coloring(pattern.shape, modes, matrix := Matrix(None))
    costs = []
    for step in range(6):
        pattern[step, 2 * step] |= step % 2 == 0
        matrix.values = pattern * random.uniform(1, 2, pattern.shape) * scales[0, :40, None]
        matrix.values *= scales[1]
        costs.append(matrix.cost_of(coloring))
    assert max(costs[1::2]) < 15


def test_a_dense_column_is_colored_forward():
    values = np.eye(30)
    values[:, 0] = 1.0
    coloring = Coloring(values.shape, ["rev", "fwd"], matrix := Matrix(values))
    assert [matrix.cost_of(coloring) for _ in range(2)] == [30, 3]
    assert coloring.drop()
    assert matrix.cost_of(coloring) == 30


def test_noisy_products_are_colored_only_once():
    coloring = Coloring((30, 30), ["rev"], matrix := Matrix(np.eye(30), noise=1e-4))
    assert [matrix.cost_of(coloring) for _ in range(3)] == [30, 32, 30]
    assert not coloring.drop()
