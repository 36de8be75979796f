"""Default ALC beside alcoord and GEMSEO, from the same starts. It prints a Markdown table.

Each peer runs under several settings, and is shown with the one that did best on that problem.
With --cache, the peers' runs are kept in a file, and a second call redoes only this package's.
"""

from __future__ import annotations

import argparse
import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import with_alcoord
import with_gemseo
from cases import CASES, Case, Model, Values, judge

from openmdao_alc import ALCDriver, BLISS2000Driver
from openmdao_alc.problems import count_evaluations

SEEDS = (None, 0, 1, 2, 3)
"""Each problem's usual start, and four drawn ones."""
RIGHT = 1e-4
"""The most error and violation of a run that counts as right."""
PEERS = {
    "alcoord, untuned": ("alcoord", with_alcoord.solve, with_alcoord.SETTINGS[:1]),
    "alcoord": ("alcoord", with_alcoord.solve, with_alcoord.SETTINGS),
    "GEMSEO BiLevel": ("gemseo", with_gemseo.bilevel, with_gemseo.BILEVEL_SETTINGS),
    "GEMSEO IDF": ("gemseo", with_gemseo.idf, with_gemseo.IDF_SETTINGS),
}


class Run(NamedTuple):
    """What one run spent, and what the whole model says of its design."""

    values: int
    gradients: int
    error: float
    violation: float

    @property
    def is_right(self) -> bool:
        return self.error <= RIGHT and self.violation <= RIGHT


def run_ours(case: Case, seed: int | None, driver: type = ALCDriver) -> Run:
    problem = case.build(seed)
    problem.driver = driver(disp=False)
    problem.run_driver()
    design = {name: problem.get_val(name) for name in problem.model.get_design_vars()}
    return Run(*count_evaluations(problem), *judge(case, design))


def run_peer(case: Case, seed: int | None, solve: Callable[..., Values], settings: dict) -> Run:
    model = Model(case, seed)
    try:
        design = solve(model, **settings)
    except Exception as error:
        print(f"  start {seed}: {type(error).__name__}: {error}", file=sys.stderr)
        return Run(*model.spent(), np.inf, np.inf)
    return Run(*model.spent(), *np.nan_to_num(judge(case, design), nan=np.inf).tolist())


def screen(case: Case, solve: Callable[..., Values], settings: dict) -> list[Run]:
    """Run every start, unless the first two both end far from the optimum."""
    runs = [run_peer(case, seed, solve, settings) for seed in SEEDS[:2]]
    if all(max(run.error, run.violation) > 100 * RIGHT for run in runs):
        return runs
    return runs + [run_peer(case, seed, solve, settings) for seed in SEEDS[2:]]


def cost(runs: list[Run]) -> float:
    """Return the median of values + gradients."""
    return float(np.median([run.values + run.gradients for run in runs]))


def merit(runs: list[Run]) -> tuple[int, float]:
    """Rank by right runs and then by cost, or by error where none is right."""
    right = sum(run.is_right for run in runs)
    return -right, cost(runs) if right else np.median([max(run[2:]) for run in runs])


def cached(cache: Path | None, key: str, run: Callable[[], list[Run]]) -> list[Run]:
    """Return the runs that `cache` has under `key`, or else make them and keep them there."""
    kept = json.loads(cache.read_text()) if cache and cache.exists() else {}
    if key not in kept:
        kept[key] = run()
        print(f"{key}: {line(kept[key])}", file=sys.stderr, flush=True)
        if cache:
            cache.write_text(json.dumps(kept))
    return [Run(*found) for found in kept[key]]


def best_of(problem: str, peer: str, cache: Path | None) -> tuple[dict, list[Run]]:
    """Return a peer's best settings for a problem, and its runs under them."""
    package, solve, choices = PEERS[peer]
    case, tried = CASES[problem], []
    for settings in choices:
        key = f"{problem}, {peer} {version(package)}, {settings}, {SEEDS}"
        tried.append((settings, cached(cache, key, partial(screen, case, solve, settings))))
    settings, runs = min(tried, key=lambda found: merit(found[1]))
    if len(runs) < len(SEEDS):  # no setting works, and the least bad is shown from every start
        key = f"{problem}, {peer} {version(package)}, {settings}, the other starts"
        rest = SEEDS[len(runs) :]
        runs += cached(cache, key, lambda: [run_peer(case, seed, solve, settings) for seed in rest])
    return settings, runs


def line(runs: list[Run]) -> str:
    right = sum(run.is_right for run in runs)
    error = np.median([max(run.error, run.violation) for run in runs])
    return f"{right}/{len(runs)} | {error:.0e} | {cost(runs):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="A JSON file for the peers' runs.")
    parser.add_argument("--problem", choices=CASES, action="append", help="Default: all.")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    print("| Problem | Tool | Right | Error | Evaluations | Over ALC's | Best setting |")
    print("|---|---|--:|--:|--:|--:|---|")
    for problem in options.problem or CASES:
        ours = [run_ours(CASES[problem], seed) for seed in SEEDS]
        print(f"| {problem} | **ALC** | {line(ours)} | | the defaults |", flush=True)
        if problem == "Business jet":  # the problem that BLISS-2000 was made for
            runs = [run_ours(CASES[problem], seed, BLISS2000Driver) for seed in SEEDS]
            print(f"| | BLISS-2000 | {line(runs)} | {cost(runs) / cost(ours):.1f} | the defaults |")
        for peer in PEERS:
            settings, runs = best_of(problem, peer, options.cache)
            setting = ", ".join(f"{name} {value}" for name, value in settings.items())
            print(f"| | {peer} | {line(runs)} | {cost(runs) / cost(ours):.1f} | {setting} |")


if __name__ == "__main__":
    main()
