"""Every architecture with its defaults, from the same starts. It prints a Markdown table.

A cell is the median of the evaluations, and of those on the critical path. It also says how many
runs were right, unless all were, and has a dagger if a right run did not report success.
The business jet needs GEMSEO, and the wing OpenAeroStruct.
"""

from __future__ import annotations

import argparse
import runpy
import sys
import warnings
from collections import Counter
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from openmdao_alc import compare
from openmdao_alc.comparison.architectures import DEFAULT
from openmdao_alc.problems import (
    allocation,
    drivetrain,
    geometric,
    sellar,
    speed_reducer,
    three_beams,
)

ROOT = Path(__file__).parents[1]
SCALED = "MDF, scaled"
RIGHT = 1e-3
"""The most error and violation of a run that counts as right."""
SELLAR_LOCAL = 4.13075886
"""Sellar's other local optimum, at z1 = -1.717."""


def ratio():
    """Return the problem of maximizing a ratio, whose denominator is never below 1."""
    problem = om.Problem(reports=False)
    lines = {"wing": "drag = 1 + (a - 2)**2", "battery": "energy = b * (4 - b)"}
    for name, line in (lines | {"mission": "f = energy / drag"}).items():
        problem.model.add_subsystem(name, om.ExecComp(line), promotes=["*"])
    for name in "ab":
        problem.model.add_design_var(name, lower=0.5, upper=3.0)
    problem.model.add_objective("f", scaler=-1.0)
    return problem.setup()


def seeded(build, count):
    """Return the problem's usual start, and then drawn ones."""
    problems = [build(seed) for seed in (None, *range(count - 1))]
    for problem in problems:
        problem.final_setup()
    return [{name: p.get_val(name) for name in p.model.get_design_vars()} for p in problems]


def problems(blocks, starts):
    """Yield each problem's name, builder, starts and local optima."""
    yield "Sellar", sellar.build, seeded(sellar.build, starts), (*sellar.OPTIMA, SELLAR_LOCAL)
    for name, module in (
        ("Geometric", geometric),
        ("Speed reducer", speed_reducer),
        ("Three beams", three_beams),
    ):
        yield name, module.build, seeded(module.build, starts), module.OPTIMA
    build = partial(allocation.build, blocks)
    yield f"Allocation, {blocks}", build, 1, [allocation.optimum(blocks)]
    yield "Ratio", ratio, 1, [4.0]
    yield "Drivetrain", drivetrain.build, 1, drivetrain.OPTIMA
    if find_spec("gemseo"):
        jet = runpy.run_path(str(ROOT / "benchmarks/field/business_jet.py"))
        yield "Business jet", jet["build"], 1, [jet["OPTIMUM"]]
    if find_spec("openaerostruct"):
        outside, name = runpy.run_path(str(ROOT / "tests/models/outside.py")), "oas_aero_multipoint"
        yield "Wing", partial(outside["build"], name), 1, [outside["CASES"][name].optimum]


def sizes_at_start(build):
    """Return the size of each design variable and response at the usual start, or else 1."""
    problem = build()
    problem.run_model()
    model = problem.model
    names = [*model.get_design_vars(), *model.get_constraints(), *model.get_objectives()]
    sizes = {name: np.abs(problem.get_val(name)) for name in names}
    # A design vector can hold a thickness beside an altitude, so each entry has a size of its own.
    sizes |= {name: sizes[name].max() for name in names if name not in model.get_design_vars()}
    return {name: np.where(size > 1e-9, size, 1.0) for name, size in sizes.items()}


def scaled(build, sizes):
    """Return the problem as one would prepare it for SLSQP, with a ref for everything."""

    def with_ref(declare):
        def declare_with_ref(system, name, scaler=1.0, **options):
            path = f"{system.pathname}.{name}" if system.pathname else name
            ref = np.sign(scaler) * sizes[path]
            if options.get("indices") is not None and ref.ndim:
                ref = ref[options["indices"]]
            declare(system, name, ref=ref.item() if ref.size == 1 else ref.ravel(), **options)

        return declare_with_ref

    methods = ("add_design_var", "add_constraint", "add_objective")
    with patch.multiple(System, **{name: with_ref(getattr(System, name)) for name in methods}):
        return build()


def miss(row, build, optima, sizes):
    """Return a run's error from the nearest local optimum, or its relative violation if larger."""
    problem = build()
    problem.final_setup()
    for name, meta in problem.model.get_design_vars().items():
        indices = None if meta["indices"] is None else meta["indices"].as_array()
        problem.set_val(name, row.design[name], indices=indices)
    problem.run_model()
    misses = [min(abs(row.objective / optimum - 1) for optimum in optima)]
    for name, meta in problem.model.get_constraints().items():
        value, equals = problem.get_val(name), meta["equals"]
        nearest = np.clip(value, meta["lower"], meta["upper"]) if equals is None else equals
        size = np.maximum(np.abs(nearest), np.maximum(1.0, sizes[name]))
        misses.append(np.max(np.abs(value - nearest) / size))
    return np.nan_to_num(np.max(misses), nan=np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("architectures", nargs="*", default=[SCALED, *DEFAULT, "DQA", "BLISS-2000"])
    parser.add_argument("--starts", type=int, default=3, help="For the first four problems.")
    parser.add_argument("--blocks", type=int, default=20, help="Of the allocation problem.")
    parser.add_argument("--problem", default="", help="Only those whose name starts so.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    names, cells = [], {label: [] for label in options.architectures}
    false_successes = Counter()
    for name, build, starts, optima in problems(options.blocks, options.starts):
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
            right = misses <= RIGHT
            dagger = "†" * bool((right & ~claims).any())
            short = "" if right.all() else f" ({right.sum()} of {len(rows)})"
            line.append(f"{spent:.0f}/{path:.0f}{dagger}{short}")
            endings = [f"{row.status} {off:.0e}" for row, off in zip(rows, misses, strict=True)]
            print(f"{name}, {label}: {line[-1]}; {', '.join(endings)}", file=sys.stderr, flush=True)

    print(f"| | {' | '.join(names)} | False successes |")
    print("|---" + "|--:" * (len(names) + 1) + "|")
    for label, line in cells.items():
        print(f"| {label} | {' | '.join(line)} | {false_successes[label]} |")


if __name__ == "__main__":
    main()
