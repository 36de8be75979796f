"""One wing at four flight points in a ParallelGroup. It needs OpenAeroStruct, and PETSc for MPI.

    mpiexec -n 2 python examples/multipoint_mpi.py

Each point becomes a subproblem, on the rank that OpenMDAO gave it. It has its own copy of the
geometry, since one outside the ParallelGroup would need all ranks for every evaluation.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.meshing.mesh_generator import generate_mesh
from openaerostruct.utils.testing import get_default_surfaces

from openmdao_alc import ALCDriver

FLIGHTS = {"dash": (0.35, 0.86), "cruise": (0.5, 0.84), "heavy": (0.6, 0.8), "hold": (0.7, 0.7)}
"""The lift coefficient and the Mach number of each."""


def flight_point(wing, lift, mach):
    point = om.Group()
    point.add_subsystem("wing", Geometry(surface=wing), promotes_inputs=["twist_cp"])
    air = {"v": (295.0 * mach, "m/s"), "rho": (0.38, "kg/m**3"), "re": (1e6, "1/m")}
    air |= {"Mach_number": (mach, None), "alpha": (5.0, "deg"), "cg": (np.zeros(3), "m")}
    point.add_subsystem("aero", AeroPoint(surfaces=[wing]), promotes_inputs=list(air))
    for name, (value, units) in air.items():
        point.set_input_defaults(name, value, units=units)
    point.connect("wing.mesh", ["aero.wing.def_mesh", "aero.aero_states.wing_def_mesh"])
    point.connect("wing.t_over_c", "aero.wing_perf.t_over_c")
    point.add_design_var("alpha", lower=-15.0, upper=15.0)
    point.add_constraint("aero.wing_perf.CL", equals=lift)
    return point


def build(stations=11):
    """Return the problem, not yet set up, with so many `stations` of the mesh along the span."""
    shape = {"num_x": 3, "num_y": stations, "wing_type": "CRM", "symmetry": True}
    wing = get_default_surfaces()[0]
    del wing["num_x"], wing["num_y"]
    wing.update(mesh=generate_mesh(shape)[0], twist_cp=np.zeros(5), CL0=0.0, CD0=0.015)

    prob = om.Problem(reports=False)
    points = prob.model.add_subsystem("points", om.ParallelGroup(), promotes=["*"])
    prob.model.add_subsystem("drag", om.AddSubtractComp("total", list(FLIGHTS)))
    for name, flight in FLIGHTS.items():
        points.add_subsystem(name, flight_point(wing, *flight), promotes_inputs=["twist_cp"])
        prob.model.connect(f"{name}.aero.CD", f"drag.{name}")
    prob.model.add_design_var("twist_cp", indices=[0, 1, 2, 3], lower=-8.0, upper=8.0)
    prob.model.add_objective("drag.total", ref=1e-3)
    return prob


if __name__ == "__main__":
    prob = build()
    prob.driver = ALCDriver()  # in place of om.pyOptSparseDriver()
    result = prob.setup().run_driver()
    if not result.success:
        raise SystemExit(result.message)
    if prob.comm.rank == 0:
        print(f"\nTwist from tip to root: {prob['twist_cp'].round(2)} deg")
