"""Calls of a code that prints few digits, under its team's gradient-free driver.

    python benchmarks/black_box.py [--starts 2]

The code is the middle one of the three beams, with four variables and three constraints. Everything
else has default options. The error is that of the objective, against the nearest exact optimum.
"""

import argparse

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver
from openmdao_alc.problems import three_beams


def measure(optimizer, digits, seed):
    """Return success, the code's calls, and the relative error."""
    prob = three_beams.build(seed)
    code, exactly = prob.model.beam2, prob.model.beam2.evaluate

    def printed(inputs, outputs):
        exactly(inputs, outputs)
        for name, value in outputs.items():
            outputs[name] = float(f"{value.item():.{digits}g}")

    code.evaluate = printed
    prob.driver = ALCDriver(disp=False)
    theirs = om.ScipyOptimizeDriver(optimizer=optimizer, disp=False)
    prob.driver.set_subproblem_driver("beam2", theirs)
    result = prob.run_driver()
    error = min(abs(result.objective / optimum - 1) for optimum in three_beams.OPTIMA)
    return result.success, code.evaluations, error


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=2)
    seeds = range(parser.parse_args().starts)
    print("| Driver | Digits | Successes | Median calls | Most calls | Worst error |")
    print("|---|---|---|---|---|---|")
    for optimizer in ("COBYLA", "COBYQA", "Nelder-Mead"):
        for digits in (4, 6, 8):
            success, calls, errors = np.array([measure(optimizer, digits, s) for s in seeds]).T
            cells = f"{success.sum():g} of {len(seeds)} | {np.median(calls):g} | {calls.max():g}"
            print(f"| {optimizer} | {digits} | {cells} | {errors.max():.0e} |", flush=True)


if __name__ == "__main__":
    main()
