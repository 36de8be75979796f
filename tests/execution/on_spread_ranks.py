"""What test_spread.py runs under mpiexec with PETSc. Each rank writes what it saw to a file."""

import hashlib
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import openmdao.api as om
from execution import spread_models as models
from execution.spread_models import cells, field, field_pair, group, pair, points
from models import generator
from mpi4py import MPI

from openmdao_alc import ALCDriver, IDFDriver, compare
from openmdao_alc.execution import agreement

WORLD = MPI.COMM_WORLD
RANK = WORLD.rank
SEEDS = (1, 3, 4, 9)


def ready(model, mode="auto", start=(), driver=None, reports=False, **options):
    prob = om.Problem(model, driver or ALCDriver(disp=False, **options), reports=reports)
    prob.setup(mode=mode)
    for name, value in dict(start).items():
        prob.set_val(name, value)
    return prob


def solved(prob, **more):
    """Return all that a run gave, which must be the same on every rank."""
    result, driver = prob.run_driver(), prob.driver
    design = driver.get_design_var_values(driver_scaling=False)
    numbers = np.concatenate([driver.history.objective, *design.values()], axis=None)
    (objective,) = driver.get_objective_values(driver_scaling=False).values()
    return more | {
        "status": result.exit_status,
        "objective": result.objective,
        "in_model": objective.item(),
        "rounds": result.iter_count,
        "subproblems": list(driver.subproblems),
        "numbers": hashlib.sha1(numbers.tobytes()).hexdigest(),
    }


def failure(function):
    try:
        function()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def under_the_roots_solvers():
    a = group(field=models.Field(solves=False), energy=models.Energy())
    model = field_pair(a)
    model.nonlinear_solver, model.linear_solver = models.newton(), om.PETScKrylov(iprint=-1)
    return ready(model)


def preconditioned():
    """Its solve_linear is inexact, and serves a Krylov solver above it."""
    a = group(field=models.SolvedField(solves=False), energy=models.Energy())
    model = field_pair(a)
    model.linear_solver = om.PETScKrylov(iprint=-1)
    return ready(model)


def differenced(system):
    system.approx_totals(form="central")
    return system


def differenced_cells():
    model = models.limited_squares()
    differenced(model.cells)
    return ready(model, "rev")


def point_fails_on_one_rank(box, x):
    if RANK == 1 and x > 1.2 and vars(box).setdefault("bad_point", x) == x:
        raise om.AnalysisError("no flow")


def with_own_driver():
    prob = ready(points())
    prob.driver.set_subproblem_driver("points.p2", om.ScipyOptimizeDriver(disp=False, tol=1e-10))
    return prob


def nested():
    model = points()
    outer = group(om.ParallelGroup(), idle="unused = 2 * z")
    outer.add_subsystem("inner", model.points, promotes=["*"], proc_weight=2.0)
    return ready(models.posed(group(outer=outer, total=model.total), "x0 x1 x2 x3 z", 6.0))


OPTIMA = {
    "points": lambda: ready(points(), reports=True),
    "one_mesh": lambda: ready(models.points_on_one_mesh()),
    "one_file": lambda: ready(models.points_on_one_file()),
    "all_within_points": lambda: ready(models.all_within_points()),
    "sellar": lambda: ready(models.sellar()),
    "balanced": lambda: ready(models.balanced()),
    "field_forward": lambda: ready(field_pair(field()), "fwd"),
    "field_reverse": lambda: ready(field_pair(field()), "rev"),
    "field_by_krylov": lambda: ready(field_pair(field(solves=False))),
    "differenced": lambda: ready(differenced(pair(cells(), om.ParallelGroup()))),
    "under_the_roots_solvers": under_the_roots_solvers,
    "preconditioned": preconditioned,
    "distributed_goals": lambda: ready(models.distributed_goals(WORLD)),
    "differenced_cells": differenced_cells,
    "collective": lambda: ready(pair(cells())),
    "parallel_differences": lambda: ready(pair(cells(num_par_fd=2))),
    "discrete": lambda: ready(pair(group(count=models.Count(), cost=models.Labelled()))),
    "with_run_parallel": lambda: ready(pair(cells(), om.Group(), min_procs=2), run_parallel=True),
    "own_driver": with_own_driver,
    "partition": lambda: ready(
        points(), partition={"low": ["points.p0", "points.p1"], "high": ["points.p2", "points.p3"]}
    ),
    "integers": lambda: ready(points(), integers=["x0", "x3"]),
    "idf": lambda: ready(points(), driver=IDFDriver(disp=False)),
    "nested": nested,
    "two_of_three": lambda: ready(field_pair(field(), om.ParallelGroup(), min_procs=2)),
}


def random_models():
    found = []
    for seed in SEEDS:
        prob, _ = generator.build(seed, parallel=True)
        prob.driver = ALCDriver(disp=False)
        found.append((seed, solved(prob)))
    return found


def colored():
    prob = ready(models.limited_squares(), "rev")
    found = solved(prob)
    return found, prob.model.cells.squares.products, sum(prob.driver.result.gradients.values())


def adjoint_mesh():
    prob = ready(models.points_on_one_mesh(models.AdjointMesh), "rev")
    found = solved(prob)
    return found, prob.model.geometry.products, sum(prob.driver.result.gradients.values())


def forward_flow():
    b, total = "fb = (y - 2)**2 + (z - 3)**2", ["f = fa + fb", "g = x + y"]
    model = group(geometry=models.Mesh(), a=models.Flow(), b=b, total=total)
    partition = {"a": ["geometry", "a"], "b": ["b"]}
    prob = ready(models.posed(model, "x y z", 3.0), "fwd", partition=partition)
    found = solved(prob)
    return found, prob.model.a.products, sum(prob.driver.result.gradients.values())


def differenced_mesh():
    """Return also how often the points ran, and how many gradients the subproblems took."""
    runs, model = [], differenced(models.points_on_one_mesh())
    run = om.ExecComp.compute

    def counted(component, *arguments):
        runs.extend([1] * (component.name == "cost"))
        run(component, *arguments)

    with mock.patch.object(om.ExecComp, "compute", counted):
        found = solved(prob := ready(model))
    return found, WORLD.allreduce(len(runs)), sum(prob.driver.result.gradients.values())


def failing_constant():
    def no_table(*_):
        raise om.AnalysisError("no table")

    model = group(points(), table=models.Box(no_table, "row", "entry"))
    model.add_constraint("entry", upper=1.0)
    return failure(ready(model).run_driver)


def noise_by_rank():
    """Away from the start, rank 1 computes noise. That would have it take other differences."""

    def cost(box, x, z):
        box.comm.barrier()
        exact = (x - 3) ** 2 + (z - 1) ** 2
        return round(exact, 3) if RANK else exact

    return ready(pair(models.Box(cost, "x z", "fa"))).run_driver().objective


def places():
    """Return the points that this rank ran and owns, the subproblems, and if no hook is left."""
    ran, parent = set(), om.ParallelGroup()
    prob = ready(points(lambda _, k, x: ran.add(f"p{k}"), parent))
    names = list(prob.driver.subproblems)  # which splits the model, outside a run
    prob.run_driver()
    is_clean = not any("_solve_nonlinear" in vars(s) for s in prob.model.system_iter(True))
    return sorted(ran), sorted(s.name for s in parent._subsystems_myproc), names, is_clean


def own_starts():
    """Rank 0 starts by the well at x = 2, and rank 1 beyond that at x = -1."""
    wells = cells(lambda x, z: (x - 2) ** 2 * (x + 1) ** 2 + (z - 1) ** 2)
    prob = ready(pair(wells), start={"x": [2.1, -7.0][RANK], "y": -3.0})
    return solved(prob) | {"x": prob["x"].item()}


def failed_points():
    """One rank of a component fails where the other does not, and a point fails at the start."""
    box, met = cells(after=point_fails_on_one_rank), []

    def no_start(_, k, x):
        if k == 2 and x == 1.0:
            met.append(k)
            raise om.AnalysisError("no start")

    found = [solved(ready(pair(box))), solved(ready(points(no_start)))]
    return found, WORLD.allreduce(hasattr(box, "bad_point")), WORLD.allreduce(len(met))


def beside_a_slow_child():
    """One child fails at once in a Newton solver's step, and the other outlasts all patience."""
    met = []

    def visit(_, k, x):
        if k < 2 and k not in met:
            met.append(k)
            if k == 0:
                raise om.AnalysisError("no start")
            time.sleep(0.6)

    model = points(visit)
    model.nonlinear_solver, model.linear_solver = models.newton(), om.LinearBlockGS(iprint=-1)
    with mock.patch.object(agreement, "LEAST_PATIENCE", 0.3):
        return solved(ready(model))


def beside_a_busy_rank():
    """A geometry on all ranks fails on rank 0, while rank 1 is still at a point of its own."""
    busy, met, visits = Path("busy"), [], []

    def visit(_, k, x):
        if abs(x - 1) > 0.1 and not met:
            visits.append(k)
            if RANK == 1 and len(visits) == 3:  # now the subproblems optimize, each at its own pace
                met.append(k)
                busy.touch()
                time.sleep(1.5)
            time.sleep(0.02)

    def geometry(_, height):
        if RANK == 0 and busy.exists() and not met:
            met.append("failed")
            raise om.AnalysisError("no mesh")
        return height

    model = points(visit)
    model = group(shape=models.Box(geometry, "height", "z"), points=model.points, sum=model.total)
    prob = ready(models.posed(model, "x0 x1 x2 x3 height", 6.0))
    with mock.patch.multiple(agreement, LEAST_PATIENCE=0.7, _LONGER_STEP=0.0):
        return solved(prob), WORLD.allreduce("failed" in met)


def fail(rank, moment, model):
    runs = []

    def faulty(*_):
        runs.append(1)
        is_last = prob.model.iter_count > 0 and any("root." in name for name, _ in stack)
        if rank == RANK and {"first": True, "round": len(runs) == 15, "last": is_last}[moment]:
            raise KeyError("no mesh")

    prob = ready(points(faulty) if model == "points" else pair(cells(after=faulty)))
    stack = prob._recording_iter.stack
    text = failure(prob.run_driver)
    return text, prob.get_val("z").item()


def errors():
    """Fail on each rank in turn: in the first run of the model, in a round, and in the last."""
    moments = ("first", "round", "last")
    return [fail(r, m, model) for r in (0, 1) for m in moments for model in ("points", "pair")]


def arithmetic():
    def tangle(_, k, x):
        if k == 1 and abs(x - 1) > 0.01:
            raise ZeroDivisionError("tangled")

    return failure(ready(points(tangle)).run_driver)


def refusals():
    ran = []
    counted = partial(points, lambda *_: ran.append(1))
    probs = [
        ready(counted(), workers=1 + RANK),
        ready(counted(), private_folders=True),
        ready(field_pair(field()), partition={"one": ["a.field"], "two": ["a.energy", "b"]}),
        ready(counted(), partition={"one": ["points.p9"]}),
        ready(counted(), hotstart_file="missing.sql"),
    ]
    calls = [*(prob.run_driver for prob in probs), partial(compare, lambda: ready(counted()))]
    return [failure(call) for call in calls], len(ran)


def recorded(**options):
    prob = ready(points(), hotstart_file="./job.sql", **options)
    prob.driver.add_recorder(om.SqliteRecorder("./job.sql"))
    prob.driver.recording_options.update({"includes": ["*"], "record_derivatives": True})
    found = solved(prob)
    prob.cleanup()
    return found


def begun():
    return recorded(maxiter=2)


def time_limit():
    """The ranks' clocks disagree."""
    return solved(ready(points(), time_limit=[1e-6, 1e6][RANK]))


def singular():
    """A PETScDirectSolver meets a singular matrix at the first design far from the start."""
    level = []

    class State(om.ImplicitComponent):
        def setup(self):
            self.add_input("x")
            self.add_output("s")
            self.declare_partials("s", "*", method="fd")

        def apply_nonlinear(self, inputs, outputs, residuals):
            if not level and abs(inputs["x"] - 1) > 0.1:
                level.append(inputs["x"].item())
            is_level = level and abs(inputs["x"] - level[0]) < 1e-5
            residuals["s"] = 1.0 if is_level else outputs["s"] - inputs["x"]

    a = group(state=State(), cost="fa = (s - 3)**2 + (z - 1)**2")
    a.nonlinear_solver, a.linear_solver = models.newton(), om.PETScDirectSolver()
    found = solved(ready(pair(a)))
    return found, WORLD.allreduce(len(level))


def left_in_a_collective_call():
    def lonely(x, z):
        if RANK == 1 and x > 1.1:
            raise om.AnalysisError("no mesh on this rank")
        return x + z**2 - 2 * x

    agreement.LEAST_PATIENCE = 0.5
    ready(pair(cells(lonely))).run_driver()


if __name__ == "__main__":
    seen = {}
    for scene in sys.argv[1:]:
        print("scene", scene, file=sys.stderr, flush=True)
        with warnings.catch_warnings(action="ignore"):
            seen[scene] = solved(OPTIMA[scene]()) if scene in OPTIMA else globals()[scene]()
        Path(f"rank{RANK}.json").write_text(json.dumps(seen))
