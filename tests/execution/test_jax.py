"""JAX's threads forbid a fork, so its components reach the workers as clones."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

SCRIPT = """
import os, pathlib, warnings
import jax.numpy as jnp
import openmdao.api as om
from openmdao_alc import ALCDriver

class Bowl(om.JaxExplicitComponent):
    def setup(self):
        self.add_input("x")
        self.add_input("z")
        self.add_output("cost")

    def compute(self, inputs, outputs):
        pathlib.Path(f"{os.getpid()}.pid").touch()
        super().compute(inputs, outputs)

    def compute_primal(self, x, z):
        return jnp.square(x - 3) + jnp.square(z - 1)

class Root(om.JaxImplicitComponent):
    def setup(self):
        self.add_input("y")
        self.add_input("z")
        self.add_output("cost")
        self.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, iprint=-1)
        self.linear_solver = om.DirectSolver()

    def compute_primal(self, y, z, cost):
        return cost - jnp.square(y - 2) - jnp.square(z - 3)

prob = om.Problem(driver=ALCDriver(workers=2, disp=False), reports=False)
prob.model.add_subsystem("a", Bowl(), promotes=["x", "z", ("cost", "fa")])
prob.model.add_subsystem("b", Root(), promotes=["y", "z", ("cost", "fb")])
prob.model.add_subsystem("total", om.ExecComp(["f = fa + fb", "g = x + y"]), promotes=["*"])
for name in "xyz":
    prob.model.add_design_var(name, lower=-10.0, upper=10.0)
prob.model.add_objective("f")
prob.model.add_constraint("g", upper=3.0)
prob.setup()
warnings.simplefilter("error", om.DriverWarning)
assert prob.run_driver().success
prob.compute_totals()  # which leaves compiled derivatives in the components
prob["x"] = 0.0
assert prob.run_driver().success
print(prob["f"].item())
"""


@pytest.mark.skipif(not find_spec("jax"), reason="needs JAX")
def test_jax_components_run_in_workers(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "script.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(4.0, rel=1e-5)
    assert len(list(tmp_path.glob("*.pid"))) == 3
