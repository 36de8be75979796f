"""One measurement for scaling.py, in a process of its own: `scaling_runs.py KIND BLOCKS [WORK]`.

It prints "started" when its clock starts, and then a line of JSON.
"""

import json
import resource
import sys
import time
from contextlib import suppress

import numpy as np
import openmdao.api as om

from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation, count_evaluations

ACCURACY = 1e-6


def prepared(blocks, driver=None, work=0):
    """Return the problem after `final_setup()`, which is OpenMDAO's cost under any driver."""
    prob = allocation.build(blocks, work=work)
    if driver is not None:
        prob.driver = driver
    prob.final_setup()
    return prob


def error_of(cost, weight, blocks):
    """Return the larger of the objective's relative error and the budget's relative excess."""
    budget = allocation.SIZE * blocks
    return float(max(abs(cost / allocation.optimum(blocks) - 1), weight / budget - 1))


def totals(prob):
    return prob.get_val("total.cost").item(), prob.get_val("total.weight").item()


def peak_megabytes():
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def start_clock():
    print("started", flush=True)
    return time.perf_counter()


class Stopwatch:
    """Adds up the time in the blocks' own `compute` and `compute_partials`."""

    def __init__(self):
        self.seconds = 0.0
        for name in ("evaluate", "differentiate"):
            setattr(allocation.Block, name, self._timed(getattr(allocation.Block, name)))

    def _timed(self, method):
        def timed(*arguments):
            began = time.perf_counter()
            method(*arguments)
            self.seconds += time.perf_counter() - began

        return timed


def alc(blocks, work=0, before=lambda: None, **options):
    imported, inside = peak_megabytes(), Stopwatch()
    prob = prepared(blocks, ALCDriver(disp=False, **options), work)
    before()
    began = start_clock()
    result = prob.run_driver()
    seconds, memory = time.perf_counter() - began, peak_megabytes()
    calls = sum(result.evaluations.values()) + sum(result.gradients.values())
    return {
        "seconds": seconds,
        "inside": inside.seconds,
        "memory": memory,
        "memory_added": memory - imported,
        "status": result.exit_status,
        "error": error_of(*totals(prob), blocks),
        "rounds": result.iter_count,
        "calls": calls + blocks * result.model_evals,
    }


def workers(blocks, work=0):
    return alc(blocks, work, workers=2)


def ranks(blocks, work=0):
    from mpi4py import MPI

    found = alc(blocks, work, MPI.COMM_WORLD.Barrier, run_parallel=True)
    found["seconds"] = MPI.COMM_WORLD.allreduce(found["seconds"], MPI.MAX)
    return found if MPI.COMM_WORLD.rank == 0 else None


class Arrived(Exception):
    """An all-in-one optimizer has evaluated a design that is within `ACCURACY`."""


def slsqp(blocks):
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-12, maxiter=10_000, disp=False)
    prob = prepared(blocks, driver)
    optimum, budget = allocation.optimum(blocks), allocation.SIZE * blocks
    total = prob.model.total
    compute = total.compute

    def compute_and_judge(inputs, outputs):
        compute(inputs, outputs)
        cost, weight = outputs["cost"].item(), outputs["weight"].item()
        if max(abs(cost / optimum - 1), weight / budget - 1) <= ACCURACY:
            raise Arrived

    total.compute = compute_and_judge
    began = start_clock()
    with suppress(Arrived):
        prob.run_driver()
    return all_in_one_result(prob, began, blocks)


def all_in_one_result(prob, began, blocks):
    seconds = time.perf_counter() - began
    calls = sum(count_evaluations(prob))
    return {"seconds": seconds, "error": error_of(*totals(prob), blocks), "calls": calls}


def bounds(blocks):
    count = allocation.SIZE * blocks
    lower, upper = np.r_[np.full(count, 0.01), 0.1], np.r_[np.full(count, 100.0), 10.0]
    return {"x0": np.ones(count + 1), "lbx": lower, "ubx": upper, "ubg": count}


def ipopt(blocks):
    """IPOPT on the OpenMDAO model: `run_model`, `compute_totals` and a limited-memory Hessian."""
    import casadi

    prob = prepared(blocks)
    names = [f"block{j}.x" for j in range(blocks)] + ["y"]
    size, last = allocation.SIZE * blocks + 1, {"point": None, "totals": None}
    optimum, budget = allocation.optimum(blocks), allocation.SIZE * blocks
    arrival = []

    def move_to(point):
        point = np.ravel(point.full())
        if not np.array_equal(point, last["point"]):
            last.update(point=point, totals=None)
            for j, name in enumerate(names):
                prob.set_val(name, point[allocation.SIZE * j : allocation.SIZE * (j + 1)])
            prob.run_model()
            cost, weight = totals(prob)
            if not arrival and max(abs(cost / optimum - 1), weight / budget - 1) <= ACCURACY:
                arrival.append(all_in_one_result(prob, began, blocks))

    def values(point):
        move_to(point)
        return np.array(totals(prob))

    def derivatives(point):
        move_to(point)
        if last["totals"] is None:
            last["totals"] = prob.driver._compute_totals(return_format="array").copy()
        return last["totals"]

    class Function(casadi.Callback):
        def __init__(self, name, function, inputs, output, jacobian=None):
            super().__init__()
            self.function, self.inputs, self.output = function, inputs, output
            self.derivative = jacobian
            self.construct(name, {})

        def get_n_in(self):
            return len(self.inputs)

        def get_sparsity_in(self, at):
            return casadi.Sparsity.dense(self.inputs[at])

        def get_sparsity_out(self, _):
            return casadi.Sparsity.dense(*self.output)

        def eval(self, arguments):
            return [self.function(arguments[0])]

        def has_jacobian(self):
            return self.derivative is not None

        def get_jacobian(self, *_):
            return self.derivative

    jacobian = Function("jac_model", derivatives, [size, 2], (2, size))
    model = Function("model", values, [size], (2, 1), jacobian)
    x = casadi.MX.sym("x", size)
    responses = model(x)
    settings = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"}
    problem = {"x": x, "f": responses[0], "g": responses[1]}
    solver = casadi.nlpsol("model", "ipopt", problem, {"ipopt": settings, "print_time": False})
    began = start_clock()
    solver(**bounds(blocks))
    return arrival[0] if arrival else all_in_one_result(prob, began, blocks)


def ipopt_algebraic(blocks):
    """IPOPT on the formulas, with no OpenMDAO, and with their exact sparse Hessian."""
    import casadi

    parts = list(allocation.build(blocks).model.system_iter(typ=allocation.Block))
    a, w, c = (np.ravel([part.options[name] for part in parts]) for name in "awc")
    x, y = casadi.SX.sym("x", len(a)), casadi.SX.sym("y")
    cost, weight = casadi.dot(a, 1 / x) + c.sum() / y**2, y * casadi.dot(w, x)
    problem = {"x": casadi.vertcat(x, y), "f": cost, "g": weight}
    settings = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}
    solver = casadi.nlpsol("formulas", "ipopt", problem, settings)
    began = start_clock()
    found = solver(**bounds(blocks))
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "error": error_of(float(found["f"]), float(found["g"]), blocks)}


def one_block(_):
    """Time `run_model` on a block alone, and find the `work` that makes it take 10 ms."""

    def seconds(work, repeats):
        prob = om.Problem(reports=False)
        ones = np.ones(allocation.SIZE)
        prob.model.add_subsystem("block", allocation.Block(a=ones, w=ones, c=1.0, work=work))
        prob.setup()
        prob.run_model()
        began = time.process_time()
        for _ in range(repeats):
            prob.run_model()
        return (time.process_time() - began) / repeats

    start_clock()
    alone, steps = seconds(0, 1000), 200_000
    return {"seconds": alone, "work": round(steps * 0.010 / (seconds(steps, 50) - alone))}


if __name__ == "__main__":
    if measured := globals()[sys.argv[1]](*map(int, sys.argv[2:])):
        print(json.dumps(measured), flush=True)
