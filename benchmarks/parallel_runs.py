"""One measurement for parallel.py, in a job of its own: `parallel_runs.py CASE HOW`."""

import json
import runpy
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openmdao.api as om
import speed_models

from openmdao_alc import ALCDriver
from openmdao_alc.coordination.local import tasks
from openmdao_alc.execution.dispatcher import Dispatcher
from openmdao_alc.problems import allocation

EXAMPLE = Path(__file__).parents[1] / "examples" / "multipoint_mpi.py"
STATIONS = 61
OPTIONS = {"workers": {"workers": 2}, "ranks": {"run_parallel": True}}


class Exchanges:
    """Notes what each exchange of tasks took, in processor time, which load does not spoil."""

    def __init__(self):
        self.inside, self.busiest, self.seconds, self.calls = 0.0, 0.0, [], []
        tasks.time = SimpleNamespace(perf_counter=time.process_time)
        exchange = Dispatcher._exchange

        def timed(dispatcher, orders):
            began = time.process_time()
            done = exchange(dispatcher, orders)
            self.inside += time.process_time() - began
            self._note(done, orders.values(), len(dispatcher._owners))
            return done

        Dispatcher._exchange = timed

    def _note(self, done, orders, blocks):
        seconds, calls = np.zeros((2, blocks))
        for index, (_, cost, *_) in done.items():
            seconds[index], calls[index] = cost.seconds, cost.evaluations + cost.gradients
        self.busiest += max((seconds[list(order.tasks)].sum() for order in orders), default=0.0)
        self.seconds.append(seconds.tolist())
        self.calls.append(calls.tolist())


def in_a_parallel_group(count):
    """Return the allocation, with its blocks moved into a ParallelGroup."""
    flat = allocation.build(count).model
    prob = om.Problem(reports=False)
    blocks = prob.model.add_subsystem("blocks", om.ParallelGroup(), promotes=["*"])
    prob.model.add_subsystem("total", flat.total)
    for j in range(count):
        blocks.add_subsystem(f"block{j}", getattr(flat, f"block{j}"), promotes_inputs=["y"])
        prob.model.add_design_var(f"block{j}.x", lower=0.01, upper=100.0)
        for name in ("cost", "weight"):
            prob.model.connect(f"block{j}.{name}", f"total.{name}{j}")
    prob.model.add_design_var("y", lower=0.1, upper=10.0)
    prob.model.add_objective("total.cost")
    prob.model.add_constraint("total.weight", upper=allocation.SIZE * count)
    return prob


def prepared(case, how):
    if case == "multipoint":
        prob, start = runpy.run_path(str(EXAMPLE))["build"](STATIONS), lambda _: None
    elif case.startswith("allocation"):
        build = in_a_parallel_group if how == "spread" else allocation.build
        prob, start = build(int(case.removeprefix("allocation"))), lambda _: None
    else:
        prob, start = speed_models.CASES[case].build()
    if how == "stock":
        prob.driver = om.pyOptSparseDriver(optimizer="IPOPT", print_results=False)
        prob.driver.opt_settings.update(tol=1e-6, print_level=0)
    else:
        prob.driver = ALCDriver(disp=False, **OPTIONS.get(how, {}))
    start(prob.setup())
    prob.final_setup()
    return prob


def measure(case, how):
    exchanges, prob, rank = Exchanges(), prepared(case, how), 0
    if how not in ("serial", "workers"):
        from mpi4py import MPI

        MPI.COMM_WORLD.Barrier()
        rank = MPI.COMM_WORLD.rank
    wall, cpu = time.perf_counter(), time.process_time()
    result = prob.run_driver()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    (objective,) = prob.driver.get_objective_values(driver_scaling=False).values()
    found = {
        "wall": wall,
        "path": None,
        "status": result.exit_status,
        "objective": objective.item(),
    }
    if how != "stock":
        calls = sum(result.evaluations.values()) + sum(result.gradients.values())
        found |= {
            "path": cpu - exchanges.inside + exchanges.busiest,
            "coordination": cpu - exchanges.inside,
            "task_seconds": exchanges.seconds,
            "task_calls": exchanges.calls,
            "serial_calls": calls - float(np.sum(exchanges.calls)),
            "whole_runs": result.model_evals,
            "is_spread": how == "spread",
        }
    if rank == 0:
        Path("measured.json").write_text(json.dumps(found))


if __name__ == "__main__":
    measure(*sys.argv[1:])
