"""The verdict of `openmdao alc partition`, beside ALC's time over SLSQP's and IPOPT's.

It needs what speed.py needs, and times as that does. Each peer has one set-up: a DirectSolver, a
`ref` on the objective, and coloring where there are local constraints. It is stopped at four times
ALC's time.
"""

import os
from functools import partial

import numpy as np
import openmdao.api as om
from speed import OPTIMIZERS, Peer, measure, prepare, run_ours, run_peer
from speed_models import CASES, Case, blocks, grid

from openmdao_alc import ALCDriver
from openmdao_alc.command.payoff import payoff
from openmdao_alc.problems import allocation

CAP, PATIENCE = 30.0, 4.0


def bowls(shared):
    """Three parts pull the shared variables to 1, 2 and 3. Each entry costs 2 at the optimum."""
    model = om.Group()
    for k in (1, 2, 3):
        part = om.ExecComp(f"f{k} = sum((z - {k})**2) + (x{k} - 2)**2", z=np.zeros(shared))
        model.add_subsystem(f"part{k}", part, promotes=["*"])
        model.add_design_var(f"x{k}", lower=-10.0, upper=10.0)
    model.add_subsystem("total", om.ExecComp("f = f1 + f2 + f3"), promotes=["*"])
    model.add_design_var("z", lower=-10.0, upper=10.0)
    model.add_objective("f")
    return om.Problem(model, reports=False), lambda prob: None


def allocated(count):
    title = f"Allocation, {count} blocks"
    return Case(title, partial(blocks, count), allocation.optimum(count), "total.cost")


def regions(buses, count, optimum):
    title = f"{buses}-bus grid, {count} regions"
    return Case(title, partial(grid, f"case{buses}", count), optimum, "total.cost")


MODELS = (
    Case("300 shared variables", partial(bowls, 300), 600.0),
    *map(allocated, (6, 20, 40, 100)),
    regions(30, 3, 576.8923),
    regions(57, 4, 41737.79),
    *(regions(118, count, CASES["grid118"].optimum) for count in (3, 8, 16)),
    CASES["climbs4"],
)


def row(case):
    prob, start = case.build()
    prob.driver = ALCDriver()
    prepare(prob, start)
    partition = prob.driver.partition
    verdict = " ".join(payoff(partition).split()).removeprefix("Splitting ").partition(":")[0]
    ours = measure("ALC", run_ours, case, CAP)
    if not ours["right"]:
        return [case.title, verdict, ours["status"]]
    coloring, ratios = any(part.constraints for part in partition.summaries), []
    for optimizer in OPTIMIZERS:
        peer = Peer(optimizer, coloring, scaled=bool(case.unscaled_objective))
        theirs = measure(peer, run_peer, case, PATIENCE * ours["seconds"], peer)
        if "seconds" in theirs:
            ratios.append(
                f"{ours['seconds'] / theirs['seconds']:.2f}" + " (wrong)" * (not theirs["right"])
            )
        else:
            ratios.append(
                f"< {1 / PATIENCE}" if "stopped" in theirs["status"] else theirs["status"]
            )
    return [case.title, verdict, *ratios]


def main():
    os.environ["OPENMDAO_REPORTS"] = "0"
    print(f"| Model | Verdict | {' | '.join(OPTIMIZERS)} |\n|---|---{'|--:' * len(OPTIMIZERS)}|")
    for case in MODELS:
        print(f"| {' | '.join(row(case))} |", flush=True)


if __name__ == "__main__":
    main()
