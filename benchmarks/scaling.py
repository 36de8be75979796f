"""How ALC scales on the mass allocation: with workers, with ranks, and against all-in-one.

    python benchmarks/scaling.py [--quick] [--plot scaling.png]

It prints Markdown tables, and can plot them. It needs two idle cores for some minutes.
The MPI row needs `pip install mpi4py mpich`, and the IPOPT columns `pip install casadi`.
"""

import argparse
import importlib.util
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUNS = Path(__file__).with_name("scaling_runs.py").resolve()
MPIEXEC = shutil.which("mpiexec", path=os.path.dirname(sys.executable))
ON_LOOPBACK = ["-launcher", "fork", "-hosts", "127.0.0.1", "-iface", "lo", "-n", "2"]
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OPENMDAO_USE_MPI": "0",
    "UCX_TLS": "self,sm",
    "FI_PROVIDER": "shm",
}
ACCURACY = 1e-6
CAPS = {"slsqp": 80.0, "ipopt": 40.0, "ipopt_algebraic": 20.0}
"""Seconds after which an all-in-one run is stopped. Larger sizes are then left out."""
NAMES = {
    "alc": "ALC, serial",
    "slsqp": "SLSQP",
    "ipopt": "IPOPT on the model",
    "ipopt_algebraic": "IPOPT on the formulas",
}


def measure(kind, blocks, *more, cap=None):
    """Return one measurement. One that is stopped after `cap` seconds is a lower bound."""
    launcher = [MPIEXEC, *ON_LOOPBACK] if kind == "ranks" else []
    command = [*launcher, sys.executable, RUNS, kind, *map(str, (blocks, *more))]
    with tempfile.TemporaryDirectory() as folder:
        printed, errors = Path(folder, "printed"), Path(folder, "errors")
        with printed.open("w") as out, errors.open("w") as err:
            run = subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdout=out, stderr=err)
        try:
            while run.poll() is None and "started" not in printed.read_text():
                time.sleep(0.1)
            run.wait(cap)
        except subprocess.TimeoutExpired:
            return {"seconds": cap, "capped": True}
        finally:
            run.kill()
            run.wait()
        if run.returncode:
            sys.exit(f"{kind} at {blocks} blocks failed:\n{errors.read_text()}")
        found = json.loads(printed.read_text().splitlines()[-1])
    if "status" in found and (found["status"] != "SUCCESS" or found["error"] > ACCURACY):
        sys.exit(f"{kind} at {blocks} blocks: {found['status']}, error {found['error']:.1e}")
    print(f"{kind}, {blocks} blocks: {found['seconds']:.3g} s", file=sys.stderr)
    return found


def median_run(runs):
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def race(sizes, quick):
    """Return {optimizer: {blocks: measurement}}."""
    turns = [{n: measure("alc", n) for n in sizes} for _ in range(1 if quick else 3)]
    runs = {"alc": {n: median_run([turn[n] for turn in turns]) for n in sizes}}
    for kind in CAPS if importlib.util.find_spec("casadi") else ["slsqp"]:
        runs[kind] = {}
        for blocks in sizes[:-1] if kind == "slsqp" else sizes:
            found = runs[kind][blocks] = measure(
                kind, blocks, cap=CAPS[kind] / (10 if quick else 1)
            )
            if found.get("capped"):
                break
    return runs


def speed_ups(work, repeats):
    """Return the median runs of 8 costly blocks. The kinds take turns, so drift hits all alike."""
    kinds = ["alc", "workers", *(["ranks"] if MPIEXEC else [])]
    turns = [{kind: measure(kind, 8, work) for kind in kinds} for _ in range(repeats)]
    return {kind: median_run([turn[kind] for turn in turns]) for kind in kinds}


def own_milliseconds(run):
    return 1e3 * (run["seconds"] - run["inside"]) / run["calls"]


def table(*rows):
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), end="\n\n")


def print_measures(runs, costly, block, sizes):
    few, _, medium, large, most = sizes
    alc, rows = runs["alc"], []

    def row(name, value, unit="x", bound=False):
        rows.append([name, f"{'over ' * bound}{value:.3g}{unit}"])

    for kind in ("workers", "ranks"):
        name = f"2 {kind} against serial, 8 blocks at 10 ms an evaluation"
        if kind in costly:
            row(name, costly["alc"]["seconds"] / costly[kind]["seconds"])
    for blocks in (medium, large):
        # If a smaller problem was stopped, this one would have been.
        slsqp = runs["slsqp"].get(blocks) or runs["slsqp"][max(runs["slsqp"])]
        ratio, bound = slsqp["seconds"] / alc[blocks]["seconds"], not arrived(slsqp)
        row(f"Serial ALC faster than SLSQP, {blocks} blocks", ratio, bound=bound)
    for name, key in (
        ("`run_driver` time", "seconds"),
        ("Peak memory", "memory"),
        ("Peak memory less that of the imports", "memory_added"),
    ):
        row(f"{name}, {most} blocks against {medium}", alc[most][key] / alc[medium][key])
    row(f"Rounds, {most} blocks against {few}", alc[most]["rounds"] / alc[few]["rounds"])
    for blocks in (few, medium, most):
        name = f"The driver's own time an evaluation, {blocks} blocks"
        row(name, own_milliseconds(alc[blocks]), " ms")
    alone = 1e3 * block["seconds"]
    name = f"The same at {medium}, against `run_model` of one block alone ({alone:.2g} ms)"
    row(name, own_milliseconds(alc[medium]) / alone)
    table(["Measure", "Measured"], *rows)


def arrived(run):
    return not run.get("capped") and run["error"] <= ACCURACY


def print_race(runs, sizes):
    def cell(run, blocks):
        if run is None:
            return "not run"
        if run.get("capped"):
            return f"stopped at {run['seconds']:.0f} s"
        text = f"{run['seconds']:.3g} s"
        text += f" ({run['calls'] / blocks:.0f})" if "calls" in run else ""
        return text if arrived(run) else f"{text}, error {run['error']:.0e}"

    print("Seconds to 1e-6, and in brackets the values and gradients taken of each block:\n")
    rows = [
        [n, runs["alc"][n]["rounds"], *(cell(runs[kind].get(n), n) for kind in runs)] for n in sizes
    ]
    table(["Blocks", "ALC's rounds", *(NAMES[kind] for kind in runs)], *rows)


def draw(runs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    for kind, found in runs.items():
        seconds = [run["seconds"] for run in found.values()]
        done = [at for at, run in enumerate(found.values()) if arrived(run)]
        (line,) = axes.loglog(list(found), seconds, "o-", markevery=done, label=NAMES[kind])
        for blocks, run in found.items():
            if not arrived(run):
                axes.plot(blocks, run["seconds"], "^", color=line.get_color(), mfc="white", ms=9)
    axes.set(xlabel="Blocks of 10 variables", ylabel="Seconds to 1e-6")
    axes.set_xticks(list(runs["alc"]), map(str, runs["alc"]))
    axes.set_xticks([], minor=True)
    axes.set_title("Measured on one core (triangle: did not arrive)")
    axes.set_ylim(top=30 * axes.get_ylim()[1])  # room for the legend
    axes.legend(frameon=False)
    axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes, to try the script")
    parser.add_argument("--plot", type=Path, help="a file for the plot; needs matplotlib")
    arguments = parser.parse_args()
    sizes = [3, 5, 10, 20, 40] if arguments.quick else [10, 30, 100, 300, 1000]
    began, load = time.perf_counter(), os.getloadavg()[0]

    block = measure("one_block", 1)
    costly = speed_ups(block["work"], 1 if arguments.quick else 7)
    runs = race(sizes, arguments.quick)

    print(
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores, Python "
        f"{platform.python_version()}, load {load:.1f} at the start, "
        f"{time.perf_counter() - began:.0f} s in all.\n"
    )
    print_measures(runs, costly, block, sizes)
    print_race(runs, sizes)
    if arguments.plot:
        draw(runs, arguments.plot)


if __name__ == "__main__":
    main()
