"""Three teams share the mass budget of an electric drive, and want the least power loss.

The cable's team has derivatives, the cooling team an external program, and the motor comes from a
catalogue. docs/how_to/teams.md goes through it.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import openmdao.api as om

from openmdao_alc import ALCDriver

MOTORS = [(900.0, 6.0), (640.0, 8.5), (520.0, 11.0), (470.0, 14.0), (440.0, 18.0)]  # W, kg


class Team(om.ExplicitComponent):
    def setup(self):
        self.add_output("loss", units="W")
        self.add_output("mass", units="kg")


class Cable(Team):
    def setup(self):
        super().setup()
        self.add_input("area", 50.0, units="mm**2")
        self.declare_partials("loss", "area")
        self.declare_partials("mass", "area", val=0.09)

    def compute(self, inputs, outputs):
        outputs["loss"], outputs["mass"] = 6800 / inputs["area"], 0.09 * inputs["area"]

    def compute_partials(self, inputs, partials):
        partials["loss", "area"] = -6800 / inputs["area"] ** 2


class Cooling(om.ExternalCodeComp, Team):
    def setup(self):
        super().setup()
        self.add_input("area", 0.3, units="m**2")
        self.add_input("duct", 0.3, units="m")
        program = Path(__file__).resolve().with_name("cooling_code.py")
        self.options["command"] = [sys.executable, "-S", str(program)]
        self.options["poll_delay"] = 0.005
        self.stdin, self.stdout = "cooling.in", "cooling.out"

    def compute(self, inputs, outputs):
        Path(self.stdin).write_text(f"{inputs['area'].item()!r} {inputs['duct'].item()!r}")
        super().compute(inputs, outputs)
        outputs["loss"], outputs["mass"] = map(float, Path(self.stdout).read_text().split())


class Motor(Team):
    def setup(self):
        super().setup()
        self.add_discrete_input("size", 1)

    def compute(self, inputs, outputs, discrete_inputs, discrete_outputs):
        outputs["loss"], outputs["mass"] = MOTORS[discrete_inputs["size"]]


def build():
    model, teams = om.Group(), {"cable": Cable(), "cooling": Cooling(), "motor": Motor()}
    for name, team in teams.items():
        model.add_subsystem(name, team)
    total = model.add_subsystem("total", om.AddSubtractComp())
    for output, units in (("loss", "W"), ("mass", "kg")):
        total.add_equation(output, [f"{name}_{output}" for name in teams], units=units)
        for name in teams:
            model.connect(f"{name}.{output}", f"total.{name}_{output}")
    model.add_design_var("cable.area", lower=5.0, upper=200.0)
    model.add_design_var("cooling.area", lower=0.05, upper=2.0)
    model.add_design_var("cooling.duct", lower=0.05, upper=1.0)
    model.add_design_var("motor.size", lower=0, upper=len(MOTORS) - 1)
    model.add_objective("total.loss")
    model.add_constraint("total.mass", upper=20.0)
    return om.Problem(model, reports=False).setup()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        prob = build()
        prob.driver = ALCDriver(tol=1e-4)
        cobyla = om.ScipyOptimizeDriver(optimizer="COBYLA", disp=False)
        prob.driver.set_subproblem_driver("cooling", cobyla)
        prob.run_driver()
        print(f"\nmotor {prob['motor.size']}, {prob['total.loss'].item():.2f} W")
