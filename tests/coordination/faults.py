"""Ways in which a block's functions can be less than exact."""

from dataclasses import replace

import numpy as np

from openmdao_alc.coordination.data.structure import EvaluationError


def wrapped(decomposition, wrap):
    blocks = [replace(one, functions=wrap(one.functions)) for one in decomposition.blocks]
    return replace(decomposition, blocks=blocks)


def _draws(point):
    return np.random.default_rng(point.view(np.uint32))


class Logged:
    def __init__(self, functions):
        self.functions, self.points = functions, []

    def values(self, point):
        self.points.append(tuple(point))
        return self.functions.values(point)

    def jacobian(self, point):
        return self.functions.jacobian(point)


class Differenced(Logged):
    """Forward differences with OpenMDAO's default step."""

    def jacobian(self, point):
        here = self.values(point)
        return (
            np.array([self.values(point + step) - here for step in 1e-6 * np.eye(len(point))]).T
            / 1e-6
        )


class Noisy(Logged):
    """As from a solver that stops at a residual of 1e-8."""

    def values(self, point):
        exact = super().values(point)
        return exact * (1 + 1e-8 * _draws(point).normal(size=len(exact)))


class Flaky(Logged):
    """Fails at one point in five."""

    def values(self, point):
        if _draws(point).random() < 0.2:
            raise EvaluationError("the solver diverged")
        return super().values(point)


class Blind(Logged):
    """Declares no derivative of the objective with respect to the last variable."""

    def jacobian(self, point):
        jacobian = super().jacobian(point)
        jacobian[0, -1] = 0.0
        return jacobian
