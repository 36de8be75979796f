"""Rounds and evaluations of default ALC on the five problems, beside all-in-one SLSQP.

    python benchmarks/convergence.py [--starts 20]

Both start from the same seeded designs, on the models as they are: raw SI units and no scaling.
Evaluations are counted inside the disciplines, so those of the whole-model runs are included.
"""

import argparse
import warnings
from contextlib import redirect_stdout
from functools import partial
from io import StringIO

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver, problems

ACCURACY = 1e-5
DRIVERS = {
    "ALC": lambda: ALCDriver(disp=False),
    "SLSQP": lambda: om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-9, maxiter=500, disp=False),
}


def cases(starts):
    """Yield each problem's title, a builder for each start, and its optima."""
    for title, module in (
        ("Three beams", problems.three_beams),
        ("Sellar", problems.sellar),
        ("Geometric", problems.geometric),
        ("Speed reducer", problems.speed_reducer),
    ):
        yield title, [partial(module.build, seed) for seed in range(starts)], module.OPTIMA
    allocation = problems.allocation
    yield "Allocation, 20 blocks", [partial(allocation.build, 20)], [allocation.optimum(20)]


def measure(build, make_driver, optima):
    """Return success, the relative error, rounds, and evaluations of values and of gradients."""
    prob = build()
    prob.driver = make_driver()
    with redirect_stdout(StringIO()):  # SLSQP prints its failures whatever `disp` is
        result = prob.run_driver()
    (objective,) = prob.driver.get_objective_values(driver_scaling=False).values()
    error = min(abs(objective.item() / optimum - 1) for optimum in optima)
    return result.success, error, result.iter_count, *problems.count_evaluations(prob)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=20)
    starts = parser.parse_args().starts
    warnings.simplefilter("ignore")
    print(
        "| Problem | Driver | Right | False successes | Worst error | Rounds | Values | Gradients |"
    )
    print("|---|---|---|---|---|---|---|---|")
    for title, builds, optima in cases(starts):
        for name, make_driver in DRIVERS.items():
            runs = np.array([measure(build, make_driver, optima) for build in builds])
            success, error, rounds, values, gradients = runs.T
            right = error <= ACCURACY
            cells = [
                title if name == "ALC" else "",
                name,
                f"{right.sum()} of {len(runs)}",
                f"{(~right & (success > 0)).sum()}",
                f"{error.max():.0e}",
                f"{np.median(rounds):g} (at most {rounds.max():g})" if name == "ALC" else "",
                f"{np.median(values):g}",
                f"{np.median(gradients):g}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
