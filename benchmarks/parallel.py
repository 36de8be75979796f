"""What a second core gives, and what many would: `python benchmarks/parallel.py [PART ...]`.

The parts are `climbs`, `multipoint` and `estimate`. They need dymos, OpenAeroStruct, pyOptSparse
with IPOPT, and MPICH with PETSc. Wall times need two idle cores. The critical path does not: it is
the processor time of the coordination, plus that of the busiest process in each exchange of tasks.
Two serial runs at once show the most that the machine's second core can give. The cores at work are
the processor time of the coordination and all tasks, over the wall time of the same run: the gain
that it would have if the machine's speed did not vary.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from pathlib import Path

import numpy as np
from scaling import ENVIRONMENT, MPIEXEC, ON_LOOPBACK, table

RUNS = Path(__file__).with_name("parallel_runs.py").resolve()
WITH_PETSC = {name: value for name, value in ENVIRONMENT.items() if name != "OPENMDAO_USE_MPI"}
BLOCKS = 1000


def measure(case, how):
    """Return what one run, in a new process, has measured."""
    if how == "pair":
        with ThreadPoolExecutor() as pool:
            first, second = pool.map(measure, [case] * 2, ["serial"] * 2)
        return first | {"wall": (first["wall"] + second["wall"]) / 4, "path": None}
    launcher = [] if how in ("serial", "workers") else [MPIEXEC, *ON_LOOPBACK]
    environment = WITH_PETSC if how in ("spread", "stock") else ENVIRONMENT
    with tempfile.TemporaryDirectory() as folder:
        command = [*launcher, sys.executable, RUNS, case, how]
        job = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if job.returncode:
            raise SystemExit(f"{case}, {how}: {job.stderr}")
        return json.loads(Path(folder, "measured.json").read_text())


def compare(case, ways, repeats):
    """Print each way's run of median wall time. They take turns, since a machine's speed drifts."""
    turns = [[measure(case, how) for how in ways.values()] for _ in range(repeats)]
    medians = [
        sorted(runs, key=itemgetter("wall"))[repeats // 2] for runs in zip(*turns, strict=True)
    ]
    rows = []
    for name, run in zip(ways, medians, strict=True):
        times = [
            f"{run[key]:.2f} s, {medians[0][key] / run[key]:.2f}x" if run[key] else ""
            for key in ("wall", "path")
        ]
        rows.append([name, *times, *shares(run), run["status"], f"{run['objective']:.7g}"])
    heads = ["Wall time", "Critical path", "Cores at work", "Serial share", "Status", "Objective"]
    table([case, *heads], *rows)


def shares(run):
    """Return the cores at work and the coordination's share of that work, if tasks were dealt."""
    if not run.get("task_seconds"):
        return "", ""
    work = run["coordination"] + np.sum(run["task_seconds"])
    return f"{work / run['wall']:.2f}", f"{run['coordination'] / work:.0%}"


def climbs(repeats):
    ways = {"Serial": "serial", "Two workers": "workers", "Two ranks": "ranks"}
    compare("climbs16", ways | {"Half of two serial runs at once": "pair"}, repeats)


def multipoint(repeats):
    ways = {"ALC, serial": "serial", "ALC, two ranks": "spread", "IPOPT, two ranks": "stock"}
    compare("multipoint", ways, repeats)


def gain(run, call_seconds, ranks):
    """Return the serial fraction, and the speed-up on `ranks`, if each call took `call_seconds`.

    An exchange lasts as long as its mean load or its slowest block, whichever is longer.
    """
    tasks = np.array(run["task_seconds"]) + call_seconds * np.array(run["task_calls"])
    whole_runs = run["whole_runs"] * BLOCKS * call_seconds
    serial = run["coordination"] + call_seconds * run["serial_calls"]
    serial += whole_runs * (not run["is_spread"])
    shared = whole_runs * run["is_spread"]
    alone = serial + shared + tasks.sum()
    together = serial + shared / ranks + np.maximum(tasks.sum(1) / ranks, tasks.max(1)).sum()
    return serial / alone, alone / together


def estimate(_):
    rows = []
    for name, how in {"In a ParallelGroup": "spread", "With run_parallel": "ranks"}.items():
        run = measure(f"allocation{BLOCKS}", how)
        for seconds in (0.01, 1.0):
            gains = [f"{gain(run, seconds, ranks)[1]:.0f}x" for ranks in (100, 1000)]
            rows.append([name, f"{seconds:g} s", f"{gain(run, seconds, 1)[0]:.2%}", *gains])
    heads = [f"{BLOCKS} blocks", "An evaluation", "Serial fraction", "100 ranks", "1000 ranks"]
    table(heads, *rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (climbs, multipoint, estimate)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"there is no part {min(unknown)}")
    print(f"Load before the runs: {os.getloadavg()[0]:.1f}\n")
    for name in arguments.parts or parts:
        parts[name](arguments.repeats)
