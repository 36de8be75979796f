"""What test_mpi.py runs under mpiexec. Each rank writes what it saw in each scene to a file."""

import json
import sys
from functools import partial
from pathlib import Path

import openmdao.api as om
from driver.test_hidden_paths import FLOW, MESH, OTHER, codes
from execution.parts import ExternalPart, bits, solve, squares
from models import zoo
from mpi4py import MPI

from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation, sellar, three_beams

RANK, HERE = MPI.COMM_WORLD.rank, Path.cwd()


def optima(**options):
    return [
        bits(solve(build(), **options)) for build in (three_beams.build, zoo.loop_left_to_the_root)
    ]


def iteration_limit(**options):
    return bits(solve(zoo.loop_left_to_the_root(), maxiter=3, **options))


def idle_ranks(**options):
    return bits(solve(sellar.build(), **options))


def own_starts(**options):
    prob = allocation.build()
    prob.set_val("y", 1.0 + RANK)
    return bits(solve(prob, **options))


def resumed(name="ranks", **options):
    for more in ({"maxiter": 3}, {}):
        prob = zoo.loop_left_to_the_root()
        path = HERE / f"{name}.sql"
        prob.driver = ALCDriver(
            disp=False, record_subproblems=True, hotstart_file=path, **options, **more
        )
        recorder = om.SqliteRecorder(path)
        prob.driver.add_recorder(recorder)
        prob.model.second.add_recorder(recorder)
        own = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-10, disp=False)
        own.add_recorder(om.SqliteRecorder(HERE / f"{name}_own.sql"))
        prob.driver.set_subproblem_driver("second", own)
        prob.run_driver()
        prob.cleanup()
    return bits(prob)


def printing(**options):
    worked = set()
    solve(squares(hook=lambda part: part.calls > 3 and worked.add(part.name)), disp=True, **options)
    return sorted(worked)


def external(**options):
    places = set()
    prob = squares(ExternalPart, hook=lambda part: places.add(str(Path.cwd())))
    return bits(solve(prob, **options)), sorted(places), str(Path.cwd())


def hidden_path(**options):
    prob = codes(MESH, OTHER, FLOW)
    return bits(solve(prob, private_folders=True, **options)), prob.driver.partition.subproblems


def absolute_paths(**options):
    return bits(solve(squares(ExternalPart, folder=str(HERE)), **options))


def failure(function):
    try:
        function()
    except BaseException as error:
        return f"{type(error).__name__}: {error} {error.__cause__}"
    return None


def fail(rank, moment, options):
    whole_runs = []

    def faulty_mesher(part):
        now = {"first": True, "round": part.calls == 3, "last": len(whole_runs) > 1}[moment]
        if now and rank == RANK:
            raise ZeroDivisionError("no mesh")

    prob = squares(hook=faulty_mesher)
    run = prob.model._solve_nonlinear
    prob.model._solve_nonlinear = lambda: (whole_runs.append(1), run())
    solve(prob, **options)


def errors(**options):
    """Fail on each rank in turn: in the first run of the model, in a round, and in the last."""
    moments = [(rank, moment) for rank in (0, 1) for moment in ("first", "round", "last")]
    return [failure(partial(fail, rank, moment, options)) for rank, moment in moments]


def refusals(**options):
    return [
        failure(lambda: solve(allocation.build(3 + RANK), **options)),
        failure(lambda: solve(squares(), workers=2, **options)),
        failure(lambda: solve(squares(), hotstart_file="missing.sql", **options)),
    ]


def world_problem(**options):
    """A Problem on all ranks. Its model is on one, so it never uses the vectors that need PETSc."""

    class Distributed(om.DefaultVector):
        distributed = True

    prob = squares(prob=om.Problem(reports=False, comm=MPI.COMM_SELF))
    prob.driver = ALCDriver(disp=False, **options)
    prob.comm = MPI.COMM_WORLD
    prob.setup(distributed_vector_class=Distributed)
    prob.driver.add_recorder(om.SqliteRecorder(HERE / "world.sql"))
    prob.run_driver()
    prob.cleanup()
    return bits(prob)


def plain_script(**options):
    """No word of MPI but the option, whether that is set before the driver is assigned or after."""
    early = om.Problem(driver=ALCDriver(disp=False, **options))
    late = om.Problem(driver=ALCDriver(disp=False), reports=False)
    late.driver.options.update(options)
    for prob in (early, late):
        squares(prob=prob).run_driver()
    return [bits(early), bits(late)]


def uncaught_before_the_run(**options):
    prob = squares()
    prob.driver = ALCDriver(**options)
    prob.driver.add_recorder(om.SqliteRecorder(HERE / "no" / "such" / "folder.sql"))
    prob.run_driver()


def uncaught_in_a_round(**options):
    fail(1, "round", options)


if __name__ == "__main__":
    seen = {scene: globals()[scene](run_parallel=True) for scene in sys.argv[1:]}
    (HERE / f"rank{RANK}.json").write_text(json.dumps(seen))
