"""The paper's Table 1: three beams from random starts, at a tolerance of 1e-2.

python benchmarks/table1.py [--starts N]
"""

from __future__ import annotations

import argparse
import os
from contextlib import chdir
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.optimize import minimize

from openmdao_alc import ALCDriver, History
from openmdao_alc.problems import three_beams

TOL = 1e-2
VARIANTS = [
    ("Traditional ALC, exact", {"linking": "relaxed", "method": "exact"}, "2.68-2.78", 223.5),
    ("Traditional ALC, inexact", {"linking": "relaxed", "method": "inexact"}, "2.62-2.72", 60.6),
    ("ALC-BS, alternating", {"method": "alternating"}, "2.67-2.73", 27.1),
    ("ALC-BS, distributed", {"coordination": "distributed"}, "", ""),
    ("ALC-BS, newton", {}, "", ""),
]


@dataclass(frozen=True)
class Run:
    success: bool
    deflection: float
    """Of the whole model at the final design, in cm."""
    rounds: int = 0
    rounds_to_consistency: int = 0
    evaluations: int = 0


def first_consistent(history: History) -> int:
    """Return the rounds until the gaps, and their change, are within the tolerance.

    That is the usual stopping test of ALC, which does not ask whether the design is optimal.
    """
    links = [gaps for block in history.gaps.values() for gaps in block.values()]
    gaps = np.column_stack(links).max(axis=1)
    met = np.flatnonzero((gaps[1:] <= TOL) & (np.abs(np.diff(gaps)) <= TOL))
    return int(met[0]) + 2 if len(met) else len(gaps)


def coordinate(seed: int, **options: Any) -> Run:
    prob = three_beams.build(seed)
    prob.driver = ALCDriver(tol=TOL, maxiter=600, joint_steps=False, disp=False, **options)
    result = prob.run_driver()
    consistent = first_consistent(prob.driver.history)
    evaluations = sum(result.evaluations.values())
    return Run(result.success, 100 * result.objective, result.iter_count, consistent, evaluations)


def all_in_one(seed: int) -> Run:
    """SLSQP needs the scaling that the other rows find for themselves."""
    prob = three_beams.build(seed)
    prob.run_model()
    design, limits = prob.model.get_design_vars(), prob.model.get_constraints()
    start = np.concatenate([prob[name] for name in design])
    sizes = np.abs(prob.compute_totals(return_format="array") * start).max(axis=1)
    equal = np.array([False, *(meta["equals"] is not None for meta in limits.values())])
    capped = np.array([False, *(meta["equals"] is None for meta in limits.values())])
    caps = np.zeros(len(sizes))
    caps[capped] = np.hstack([m["upper"] for m in limits.values() if m["equals"] is None])

    def values(point: np.ndarray) -> np.ndarray:
        for name, value in zip(design, point * start, strict=True):
            prob[name] = value
        prob.run_model()
        found = np.concatenate([prob[name] for name in ["beam1.deflection", *limits]])
        return (found - caps) / sizes

    def slopes(point: np.ndarray) -> np.ndarray:
        values(point)
        return prob.compute_totals(return_format="array") * start / sizes[:, None]

    bounds = np.array([np.hstack([meta["lower"], meta["upper"]]) for meta in design.values()])
    found = minimize(
        lambda point: values(point)[0],
        np.ones(len(start)),
        jac=lambda point: slopes(point)[0],
        bounds=bounds / start[:, None],
        constraints=[
            {"type": "eq", "fun": lambda x: values(x)[equal], "jac": lambda x: slopes(x)[equal]},
            {
                "type": "ineq",
                "fun": lambda x: -values(x)[capped],
                "jac": lambda x: -slopes(x)[capped],
            },
        ],
        method="SLSQP",
        options={"ftol": 1e-9, "maxiter": 300},
    )
    return Run(found.success, 100 * found.fun * sizes[0])


def row(name: str, runs: list[Run], their_range: str, their_rounds: float | str) -> str:
    """Rounds are a mean over all runs, and the range is over those that succeeded."""
    found = [run.deflection for run in runs if run.success]
    rounds = sum(run.rounds for run in runs)
    costs = ["", "", ""]
    if rounds:
        costs = [
            f"{rounds / len(runs):.1f}",
            f"{np.mean([run.rounds_to_consistency for run in runs]):.1f}",
            f"{sum(run.evaluations for run in runs) / (3 * rounds):.1f}",
        ]
    cells = [
        name,
        len(found),
        sum(2.62 <= value <= 2.78 for value in found),
        f"{min(found):.2f}-{max(found):.2f}" if found else "",
        their_range,
        costs[0],
        their_rounds,
        *costs[1:],
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10)
    seeds = range(parser.parse_args().starts)
    os.environ["OPENMDAO_REPORTS"] = "0"
    print(
        "| Variant | Successes | In 2.62-2.78 cm | Deflection, cm | Paper | Rounds | Paper "
        "| Rounds to consistency | Evaluations a solve |\n" + "|---" * 9 + "|"
    )
    with TemporaryDirectory() as folder, chdir(folder):
        print(row("All-in-one SLSQP", [all_in_one(seed) for seed in seeds], "2.70-2.74", ""))
        for name, options, *paper in VARIANTS:
            print(row(name, [coordinate(seed, **options) for seed in seeds], *paper), flush=True)


if __name__ == "__main__":
    main()
