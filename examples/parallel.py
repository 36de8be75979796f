"""Eight costly blocks share a mass budget, on two cores or on MPI ranks.

python examples/parallel.py
OPENMDAO_USE_MPI=0 mpiexec -n 2 python examples/parallel.py --mpi
"""

import sys

from openmdao_alc import ALCDriver
from openmdao_alc.problems import allocation

prob = allocation.build(blocks=8, work=50_000)  # a few milliseconds an evaluation
prob.driver = ALCDriver(run_parallel=True) if "--mpi" in sys.argv else ALCDriver(workers=2)
result = prob.run_driver()
if not result.success:
    raise SystemExit(result.message)

# Under MPI every rank gets here, with the optimum in its own Problem.
print(f"The cost is {result.objective:.4f}, and in closed form {allocation.optimum(8):.4f}.")
