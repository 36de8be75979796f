"""Every architecture with its defaults, from the same starts. It prints a Markdown table.

A cell is the right runs, and the medians of the evaluations and of those on the critical path.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections import Counter
from contextlib import redirect_stdout
from functools import partial
from unittest.mock import patch

import numpy as np
from openmdao.core.system import System

from openmdao_alc import compare
from openmdao_alc.comparison.architectures import DEFAULT
from openmdao_alc.problems import allocation, geometric, sellar, speed_reducer, three_beams

SCALED = "MDF, scaled"
RIGHT = 1e-3
"""The most error and violation of a run that counts as right."""
SEEDS = (None, 0, 1, 2, 3)
SELLAR_LOCAL = 4.13075886
"""Sellar's other local optimum, at z1 = -1.717."""


def seeded(build):
    """Return the problem's usual start and four of its drawn ones."""
    problems = [build(seed) for seed in SEEDS]
    for problem in problems:
        problem.final_setup()
    return [{name: p.get_val(name) for name in p.model.get_design_vars()} for p in problems]


def problems(blocks):
    """Yield each problem's name, builder, starts and local optima."""
    yield "Sellar", sellar.build, seeded(sellar.build), (*sellar.OPTIMA, SELLAR_LOCAL)
    for name, module in (
        ("Geometric", geometric),
        ("Speed reducer", speed_reducer),
        ("Three beams", three_beams),
    ):
        yield name, module.build, seeded(module.build), module.OPTIMA
    build = partial(allocation.build, blocks)
    yield f"Allocation, {blocks}", build, 1, [allocation.optimum(blocks)]


def sizes_at_start(build):
    """Return the size of each design variable and response at the usual start, or else 1."""
    problem = build()
    problem.run_model()
    model = problem.model
    names = [*model.get_design_vars(), *model.get_constraints(), *model.get_objectives()]
    sizes = {name: np.abs(problem.get_val(name)).max() for name in names}
    return {name: size if size > 1e-9 else 1.0 for name, size in sizes.items()}


def scaled(build, sizes):
    """Return the problem as one would prepare it for SLSQP, with a ref for everything."""

    def with_ref(declare):
        def declare_with_ref(system, name, **options):
            path = f"{system.pathname}.{name}" if system.pathname else name
            declare(system, name, ref=sizes[path], **options)

        return declare_with_ref

    methods = ("add_design_var", "add_constraint", "add_objective")
    with patch.multiple(System, **{name: with_ref(getattr(System, name)) for name in methods}):
        return build()


def miss(row, build, optima, sizes):
    """Return a run's error from the nearest local optimum, or its relative violation if larger."""
    problem = build()
    for name, value in row.design.items():
        problem.set_val(name, value)
    problem.run_model()
    misses = [min(abs(row.objective / optimum - 1) for optimum in optima)]
    for name, meta in problem.model.get_constraints().items():
        value, equals = problem.get_val(name), meta["equals"]
        nearest = np.clip(value, meta["lower"], meta["upper"]) if equals is None else equals
        size = np.maximum(np.abs(nearest), max(1.0, sizes[name]))
        misses.append(np.max(np.abs(value - nearest) / size))
    return np.nan_to_num(np.max(misses), nan=np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", default=[SCALED, *DEFAULT])
    parser.add_argument("--blocks", type=int, default=20, help="Of the allocation problem.")
    parser.add_argument("--problem", default="", help="Only those whose name starts so.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    names, cells = [], {label: [] for label in options.architectures}
    false_successes = Counter()
    for name, build, starts, optima in problems(options.blocks):
        if not name.startswith(options.problem):
            continue
        names.append(name)
        sizes = sizes_at_start(build)
        for label, line in cells.items():
            subject = (partial(scaled, build, sizes), "MDF") if label == SCALED else (build, label)
            with redirect_stdout(sys.stderr):
                rows = compare(*subject, starts=starts).rows
            misses = np.array([miss(row, build, optima, sizes) for row in rows])
            claims = np.array([row.status == "SUCCESS" for row in rows])
            false_successes[label] += np.sum(claims & (misses > 10 * RIGHT))
            spent = np.median([row.evaluations + row.gradients for row in rows])
            path = np.median([row.critical_path for row in rows])
            line.append(f"{np.sum(misses <= RIGHT)}/{len(rows)}, {spent:.0f} ({path:.0f})")
            print(f"{name}, {label}: {line[-1]}, {claims.sum()} claimed", file=sys.stderr)

    print(f"| | {' | '.join(names)} | False successes |")
    print("|---" + "|--:" * (len(names) + 1) + "|")
    for label, line in cells.items():
        print(f"| {label} | {' | '.join(line)} | {false_successes[label]} |")


if __name__ == "__main__":
    main()
