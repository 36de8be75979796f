"""A mass budget to be shared among any number of blocks, with a closed-form optimum.

Block j has ten variables x and the shared variable y. It costs sum(a / x) + c / y^2 and weighs
y sum(w x). The total cost is minimized, with the total weight within the budget.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray

from .discipline import Discipline, set_up

SIZE = 10
"""The number of variables in each block, and its part of the default budget."""


class Block(Discipline):
    """One block's cost and weight."""

    def initialize(self) -> None:
        self.options.declare("a", types=np.ndarray, desc="The cost of each variable's inverse.")
        self.options.declare("w", types=np.ndarray, desc="The weight of each variable.")
        self.options.declare("c", types=float, desc="The cost of the shared variable.")
        self.options.declare("work", types=int, default=0, desc="Idle steps in each evaluation.")

    def setup(self) -> None:
        self.add_input("x", np.ones(SIZE))
        self.add_input("y", 1.0)
        self.add_output("cost")
        self.add_output("weight", units="kg")
        self.declare_partials(["cost", "weight"], ["x", "y"])

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        _burn(self.options["work"])
        x, y = inputs["x"], inputs["y"]
        outputs["cost"] = self.options["a"] @ (1 / x) + self.options["c"] / y**2
        outputs["weight"] = y * (self.options["w"] @ x)

    def differentiate(self, inputs: Any, partials: Any) -> None:
        _burn(self.options["work"])
        x, y = inputs["x"], inputs["y"]
        partials["cost", "x"] = -self.options["a"] / x**2
        partials["cost", "y"] = -2 * self.options["c"] / y**3
        partials["weight", "x"] = y * self.options["w"]
        partials["weight", "y"] = self.options["w"] @ x


def _burn(steps: int) -> None:
    """Keep one core busy. Unlike a sleep, this takes longer when processes compete for it."""
    for step in range(steps):
        math.sqrt(step)


def _coefficients(blocks: int, seed: int) -> tuple[NDArray, NDArray, NDArray]:
    random = np.random.default_rng(seed)
    w = random.uniform(0.5, 2.0, (blocks, SIZE))
    c = random.uniform(5.0, 15.0, blocks)
    a = random.uniform(0.5, 2.0, (blocks, SIZE)) * 10 ** random.uniform(-1.0, 1.0, (blocks, 1))
    return a, w, c


def build(
    blocks: int = 6, seed: int = 0, *, budget: float | None = None, work: int = 0
) -> om.Problem:
    """Return the problem, set up, with every variable at 1.

    Parameters
    ----------
    blocks : int
        The number of blocks, at least two.
    seed : int
        Draws the blocks' coefficients.
    budget : float, optional
        The limit on the total weight, in kg. The default is 10 a block.
    work : int
        Steps of idle arithmetic in every value or gradient evaluation of a block, which make it
        as costly as a real analysis.

    Returns
    -------
    Problem
        The objective is ``total.cost``, and the constraint ``total.weight``.
    """
    model = om.Group()
    for j, (a, w, c) in enumerate(zip(*_coefficients(blocks, seed), strict=True)):
        block = Block(a=a, w=w, c=float(c), work=work)
        model.add_subsystem(f"block{j}", block, promotes_inputs=["y"])
        model.connect(f"block{j}.cost", f"total.cost{j}")
        model.connect(f"block{j}.weight", f"total.weight{j}")
        model.add_design_var(f"block{j}.x", lower=0.01, upper=100.0)

    total = model.add_subsystem("total", om.AddSubtractComp())
    total.add_equation("cost", [f"cost{j}" for j in range(blocks)])
    total.add_equation("weight", [f"weight{j}" for j in range(blocks)], units="kg")
    model.add_design_var("y", lower=0.1, upper=10.0)
    model.add_objective("total.cost")
    model.add_constraint("total.weight", upper=SIZE * blocks if budget is None else budget)
    return set_up(model, {})


def optimum(blocks: int = 6, seed: int = 0, *, budget: float | None = None) -> float:
    """Return the least total cost, in closed form. It assumes that no bound is active.

    Parameters
    ----------
    blocks, seed, budget
        As for `build`.

    Returns
    -------
    float
        T^2 y / B + C / y^2 at y = (2 C B / T^2)^(1/3), where T = sum(sqrt(a w)) and C = sum(c).
    """
    a, w, c = _coefficients(blocks, seed)
    slope = np.sqrt(a * w).sum() ** 2 / (SIZE * blocks if budget is None else budget)
    y = (2 * c.sum() / slope) ** (1 / 3)
    return float(slope * y + c.sum() / y**2)
