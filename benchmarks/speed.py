"""Processor time of ALCDriver against the best stock driver. It prints a Markdown table.

It needs `pip install dymos openaerostruct pypower`, and pyOptSparse for IPOPT. Each run has a
process of its own, and they go one at a time. docs/speed.md explains the columns.
"""

import argparse
import importlib.util
import itertools
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from speed_models import CASES, DEFAULT
from threadpoolctl import threadpool_limits

from openmdao_alc import ALCDriver

RIGHT = 1e-4
"""The most error and violation of a design that counts as the optimum."""
SAMPLING_SECONDS = 0.004
MODEL_METHODS = {
    "compute",
    "compute_partials",
    "compute_jacvec_product",
    "apply_nonlinear",
    "solve_nonlinear",
    "guess_nonlinear",
    "linearize",
    "apply_linear",
    "solve_linear",
}
OPTIMIZERS = ("IPOPT", "SLSQP") if importlib.util.find_spec("pyoptsparse") else ("SLSQP",)


class Peer(NamedTuple):
    """One way to run a stock driver."""

    optimizer: str
    coloring: bool = True
    direct: bool = True
    scaled: bool = False

    def __str__(self):
        extras = {"coloring": self.coloring, "DirectSolver": self.direct, "ref": self.scaled}
        return ", ".join([self.optimizer, *(name for name, used in extras.items() if used)])

    def install(self, prob, case):
        if self.optimizer == "IPOPT":
            prob.driver = om.pyOptSparseDriver(optimizer="IPOPT", print_results=False)
            prob.driver.opt_settings.update(
                print_level=0, sb="yes", tol=1e-6, mu_strategy="adaptive", max_iter=1000
            )
        else:
            prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-6, maxiter=1000)
        if self.coloring:
            prob.driver.declare_coloring(show_summary=False)
        if self.direct:
            prob.model.linear_solver = om.DirectSolver()
        if self.scaled:
            prob.model.set_objective_options(case.unscaled_objective, ref=case.optimum, ref0=0.0)


def is_optimal(driver, case):
    """Judge the model as it stands. A violation is relative to its bound, or `ref` if larger."""
    (objective,) = driver.get_objective_values(driver_scaling=False).values()
    if not abs(objective.item() / case.optimum - 1) <= RIGHT:
        return False
    for name, value in driver.get_constraint_values(driver_scaling=False).items():
        meta = driver._cons[name]
        size = 1.0 if meta["total_scaler"] is None else 1 / np.abs(np.ravel(meta["total_scaler"]))
        for side, sign in ("lower", -1), ("upper", 1):
            bound = meta[side] if meta["equals"] is None else meta["equals"]
            if bound is not None:
                bound = np.clip(np.ravel(bound), -1e30, 1e30)
                if not np.all(sign * (value - bound) <= RIGHT * np.maximum(size, abs(bound))):
                    return False
    return True


@contextmanager
def time_in_components():
    """Yield a list that fills with the seconds spent in components' own methods.

    The stack is sampled, because wrapping the methods could change how the driver calls them.
    """
    spans, last = [], time.process_time()

    def sample(_, frame):
        nonlocal last
        now = time.process_time()
        while frame:
            name = frame.f_code.co_name
            if name in MODEL_METHODS and isinstance(frame.f_locals.get("self"), Component):
                spans.append(now - last)
                break
            frame = frame.f_back
        last = now

    signal.signal(signal.SIGVTALRM, sample)
    signal.setitimer(signal.ITIMER_VIRTUAL, SAMPLING_SECONDS, SAMPLING_SECONDS)
    try:
        yield spans
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def optimize(prob, cap):
    """Time `run_driver()`. At `cap` seconds, SIGPROF ends the process."""
    signal.setitimer(signal.ITIMER_PROF, cap)
    began = time.process_time()
    result = prob.run_driver()
    seconds = time.process_time() - began
    signal.setitimer(signal.ITIMER_PROF, 0)
    unit = 1e6 if sys.platform == "darwin" else 1e3
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    return {"status": str(result.exit_status), "seconds": seconds, "megabytes": megabytes}


def run_ours(case, cap, report):
    prob, start = case.build()
    prob.driver = ALCDriver(disp=False)
    prepare(prob, start)
    with time_in_components() as spans:
        record = optimize(prob, cap)
    result = prob.driver.result
    record |= {
        "rounds": result.iter_count,
        "joint_steps": result.joint_steps,
        "gradients": list(result.gradients.values()),
        "share": sum(spans) / record["seconds"],
    }
    prob.run_model()
    report(record | {"right": is_optimal(prob.driver, case)})


def run_peer(case, cap, report, peer):
    prob, start = case.build()
    peer.install(prob, case)
    prepare(prob, start)
    evaluate, began = prob.model.run_solve_nonlinear, time.process_time()

    def evaluate_until_arrival():
        evaluate()
        if is_optimal(prob.driver, case):
            report({"arrival": time.process_time() - began})
            prob.model.run_solve_nonlinear = evaluate

    prob.model.run_solve_nonlinear = evaluate_until_arrival
    record = optimize(prob, cap)
    prob.run_model()
    report(record | {"right": is_optimal(prob.driver, case)})


def prepare(prob, start):
    prob.setup()
    start(prob)
    prob.final_setup()


def measure(label, run, case, cap, *arguments):
    """Return all that `run` reports from a quiet child process, even if that is stopped."""
    context = multiprocessing.get_context("fork")
    reports = context.SimpleQueue()

    def child(folder):
        os.chdir(folder)
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        warnings.showwarning = lambda *_: None
        try:
            with threadpool_limits(1):
                run(case, cap, reports.put, *arguments)
        except Exception as error:
            reports.put({"status": f"{type(error).__name__}: {' '.join(str(error).split())[:150]}"})

    with tempfile.TemporaryDirectory() as folder:
        process = context.Process(target=child, args=(folder,))
        process.start()
        process.join()
    stopped = process.exitcode == -signal.SIGPROF
    record = {"status": f"stopped at {cap:.3g} s" if stopped else "crashed", "right": False}
    while not reports.empty():
        record |= reports.get()
    times = "".join(f", {key} {record[key]:.3g}" for key in ("seconds", "arrival") if key in record)
    print(f"{case.title}; {label}: {verdict(record)}{times}", file=sys.stderr, flush=True)
    return record


def verdict(record):
    return f"{record['status']}, {'right' if record['right'] else 'not right'}"


def race(case, cap):
    """Return the fastest peer that ends at the optimum, its record, and the earliest arrival.

    A peer's own exit status is ignored. Each is stopped once it is slower than the best so far.
    """
    best, fastest, arrivals = None, {"seconds": cap}, []

    def enter(peer):
        nonlocal best, fastest
        record = measure(peer, run_peer, case, fastest["seconds"], peer)
        if "arrival" in record:
            arrivals.append(record["arrival"])
        if record["right"] and record["seconds"] < fastest["seconds"]:
            best, fastest = peer, record

    for optimizer in OPTIMIZERS if case.unscaled_objective else ():
        enter(Peer(optimizer, scaled=True))
    for optimizer in OPTIMIZERS:
        enter(Peer(optimizer))
    scaled = bool(best and best.scaled)
    for optimizer, extras in itertools.product(
        OPTIMIZERS, [(True, False), (False, True), (False, False)]
    ):
        enter(Peer(optimizer, *extras, scaled))
    return best, fastest, min(arrivals, default=None)


def column(case, cap):
    """Return the table's cells for one case, by the title of their row."""
    ours = measure("ALC", run_ours, case, cap)
    peer, theirs, arrival = race(case, cap)
    cells = {"ALC's verdict": verdict(ours), "Best peer": peer or f"none within {cap:g} s"}
    if "seconds" in ours:
        cells |= {
            "ALC, s": f"{ours['seconds']:.2f}",
            "Subproblems": len(ours["gradients"]),
            "Rounds": ours["rounds"],
            "Joint steps": ours["joint_steps"],
            "Gradients a subproblem": f"{np.mean(ours['gradients']):.0f}",
            "The model's share of ALC's time": f"{ours['share']:.0%}",
            "ALC's peak memory, MB": f"{ours['megabytes']:.0f}",
        }
    if peer:
        cells["Best peer, s"] = f"{theirs['seconds']:.2f}"
        cells["Best peer's peak memory, MB"] = f"{theirs['megabytes']:.0f}"
    if peer and ours["right"]:
        cells["ALC's time over the peer's"] = f"**{ours['seconds'] / theirs['seconds']:.2f}**"
    if arrival:
        cells["A peer first passes the optimum, s"] = f"{arrival:.2f}"
    return cells


ROWS = (
    "ALC's time over the peer's",
    "ALC, s",
    "Best peer, s",
    "Best peer",
    "A peer first passes the optimum, s",
    "ALC's verdict",
    "Subproblems",
    "Rounds",
    "Joint steps",
    "Gradients a subproblem",
    "The model's share of ALC's time",
    "ALC's peak memory, MB",
    "Best peer's peak memory, MB",
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=DEFAULT, help=f"Any of {', '.join(CASES)}.")
    parser.add_argument("--cap", type=float, default=30, help="Processor seconds for each run.")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no such case: {', '.join(unknown)}")
    if not options.cap > 0:
        parser.error("--cap must be positive")
    if "IPOPT" not in OPTIMIZERS:
        print("pyOptSparse is not installed, so SLSQP is the only peer.", file=sys.stderr)
    os.environ["OPENMDAO_REPORTS"] = "0"

    columns = {CASES[name].title: column(CASES[name], options.cap) for name in options.cases}
    print(f"| | {' | '.join(columns)} |\n|---{'|--:' * len(columns)}|")
    for row in ROWS:
        print(f"| {row} | {' | '.join(str(cells.get(row, '')) for cells in columns.values())} |")


if __name__ == "__main__":
    main()
