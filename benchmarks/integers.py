"""Convex allocation with one catalogue choice in each subsystem.

    python benchmarks/integers.py enumeration [--seeds 10]
    python benchmarks/integers.py genetic [--subsystems 30] [--generations 100]

The first compares ALC with the best of all choices, at 4 to 6 subsystems. The second compares it
with SimpleGADriver on the whole model. Evaluations are counted inside the subsystems.
"""

import argparse
import itertools
import time

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver, problems
from openmdao_alc.problems.discipline import Discipline, set_up

LOWER, UPPER = 0.1, 10.0
BUDGET = 3.0
"""For each subsystem. The heaviest parts alone would exceed it."""
ACCURACY = 1e-5


class Subsystem(Discipline):
    """cost = a / x + c and mass = w x + m, where a, w, c and m are row k of its catalogue."""

    def initialize(self):
        self.options.declare("catalogue", types=np.ndarray)

    def setup(self):
        self.add_input("x", 1.0)
        self.add_input("k", 0.0)
        self.add_output("cost")
        self.add_output("mass")
        self.declare_partials(["cost", "mass"], "x")

    def evaluate(self, inputs, outputs):
        a, w, c, m = self.options["catalogue"][int(inputs["k"].item())]
        outputs["cost"], outputs["mass"] = a / inputs["x"] + c, w * inputs["x"] + m

    def differentiate(self, inputs, partials):
        a, w, _, _ = self.options["catalogue"][int(inputs["k"].item())]
        partials["cost", "x"], partials["mass", "x"] = -a / inputs["x"] ** 2, w


def catalogues(count, entries, seed, shuffled=False):
    """Return the rows of each subsystem's catalogue. Heavier parts tend to cost less."""
    random = np.random.default_rng([seed, count])
    m = np.sort(random.uniform(0.3, 4.0, (count, entries)))
    c = random.uniform(2.0, 6.0, (count, 1)) / m * random.uniform(0.8, 1.2, m.shape)
    a, w = random.uniform(0.5, 2.0, (2, count, 1)) * random.uniform(0.7, 1.3, (2, *m.shape))
    tables = np.stack([a, w, c, m], axis=2)
    return np.array([random.permutation(table) for table in tables]) if shuffled else tables


def build(tables, seed):
    """Return the Problem, at a random choice, which need not be feasible."""
    model, names = om.Group(), [f"s{j}" for j in range(len(tables))]
    for name, table in zip(names, tables, strict=True):
        model.add_subsystem(name, Subsystem(catalogue=table))
        model.add_design_var(f"{name}.x", lower=LOWER, upper=UPPER)
        model.add_design_var(f"{name}.k", lower=0, upper=len(table) - 1)
    total = model.add_subsystem("total", om.AddSubtractComp())
    for output in ("cost", "mass"):
        total.add_equation(output, [f"{output}_{name}" for name in names])
        for name in names:
            model.connect(f"{name}.{output}", f"total.{output}_{name}")
    model.add_objective("total.cost")
    model.add_constraint("total.mass", upper=BUDGET * len(tables))
    start = np.random.default_rng(seed).integers(tables.shape[1], size=len(names))
    return set_up(model, {f"{name}.k": k for name, k in zip(names, start, strict=True)})


def optima(tables, choices):
    """Return each choice's least cost, by bisection for the price p in x = sqrt(a / (p w))."""
    a, w, c, m = np.moveaxis(tables[np.arange(len(tables)), choices], 2, 0)
    room = BUDGET * len(tables) - m.sum(axis=1)
    low, high = np.full((2, len(room)), [[-20.0], [20.0]])
    for _ in range(60):
        middle = (low + high) / 2
        x = np.clip(np.sqrt(a / w / np.exp(middle)[:, None]), LOWER, UPPER)
        is_over = (w * x).sum(axis=1) > room
        low, high = np.where(is_over, middle, low), np.where(is_over, high, middle)
    return np.where(LOWER * w.sum(axis=1) <= room, (a / x + c).sum(axis=1), np.inf)


def by_alc(tables, seed):
    """Return the result, whether no single step does better, and the evaluations."""
    prob = build(tables, seed)
    names = [f"s{j}.k" for j in range(len(tables))]
    prob.driver = ALCDriver(integers=names, disp=False)
    result = prob.run_driver()
    choice, steps = (
        np.array([int(prob[name].item()) for name in names]),
        np.eye(len(names), dtype=int),
    )
    nearby = optima(
        tables, np.clip(choice + np.vstack([0 * choice, steps, -steps]), 0, tables.shape[1] - 1)
    )
    is_local = result.success and abs(result.objective / nearby.min() - 1) < ACCURACY
    return result, is_local, problems.count_evaluations(prob)


def enumeration(seeds):
    print("| Catalogues | Runs | No single step is better | Best of all | Values | Gradients |")
    print("|---|---|---|---|---|---|")
    for shuffled in (False, True):
        runs = []
        for count, seed in itertools.product((4, 5, 6), seeds):
            tables = catalogues(count, 5, seed, shuffled)
            best = optima(tables, list(itertools.product(range(5), repeat=count))).min()
            result, is_local, costs = by_alc(tables, seed)
            runs.append((is_local, is_local and result.objective / best - 1 < ACCURACY, *costs))
        local, best = np.sum(runs, axis=0)[:2]
        values, gradients = np.median(runs, axis=0)[2:]
        title = "Shuffled" if shuffled else "By mass"
        print(
            f"| {title} | {len(runs)} | {local} | {best} | {values:g} | {gradients:g} |", flush=True
        )


def genetic(count, generations, seed):
    # SimpleGADriver pads a range to a power of two, and discards each design that lands beyond it.
    tables = catalogues(count, 4, seed)
    print("| Driver | Cost | Mass / budget | Values | Gradients | Seconds |")
    print("|---|---|---|---|---|---|")

    def row(title, cost, mass, costs, began):
        cells = f"{cost:.4f} | {mass / (BUDGET * count):.4f} | {costs.values} | {costs.gradients}"
        print(f"| {title} | {cells} | {time.process_time() - began:.0f} |", flush=True)

    began = time.process_time()
    result, _, costs = by_alc(tables, seed)
    mass = sum(result.shares["total.mass"].values()).item()
    row(f"ALC, {result.exit_status}", result.objective, mass, costs, began)

    began, prob = time.process_time(), build(tables, seed)
    bits = {f"s{j}.x": 6 for j in range(count)}
    prob.driver = om.SimpleGADriver(bits=bits, pop_size=400, max_gen=generations, gray=True)
    np.random.seed(seed)  # the driver draws from the global generator
    prob.run_driver()
    cost, mass = prob["total.cost"].item(), prob["total.mass"].item()
    row("SimpleGADriver", cost, mass, problems.count_evaluations(prob), began)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=["enumeration", "genetic"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--subsystems", type=int, default=30)
    parser.add_argument("--generations", type=int, default=100)
    given = parser.parse_args()
    if given.benchmark == "enumeration":
        enumeration(range(given.first_seed, given.first_seed + given.seeds))
    else:
        genetic(given.subsystems, given.generations, given.first_seed)


if __name__ == "__main__":
    main()
