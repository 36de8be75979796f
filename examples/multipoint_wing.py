"""One wing, three flight points, the least total drag. It needs OpenAeroStruct.

Each point becomes a subproblem with its own angle of attack. All three run the wing's geometry for
themselves, so that they have to agree on two twist angles and not on a whole mesh.
"""

import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.integration.multipoint_comps import MultiCD
from openaerostruct.utils.testing import get_default_surfaces

from openmdao_alc import ALCDriver

LIFT_COEFFICIENTS = {"light": 0.4, "cruise": 0.5, "heavy": 0.6}


def build():
    """Return an ordinary OpenAeroStruct problem. Nothing in it is written for decomposition."""
    wing = get_default_surfaces()[0]  # a coarse mesh of NASA's Common Research Model
    del wing["num_x"], wing["num_y"]
    wing.update(CL0=0.0, CD0=0.015, twist_cp=np.zeros(3))

    model = om.Group()
    air = model.add_subsystem("air", om.IndepVarComp(), promotes=["*"])
    air.add_output("v", 248.136, units="m/s")
    air.add_output("Mach_number", 0.84)
    air.add_output("rho", 0.38, units="kg/m**3")
    air.add_output("re", 1e6, units="1/m")
    air.add_output("cg", np.zeros(3), units="m")
    model.add_subsystem("wing", Geometry(surface=wing))

    for i, (point, lift) in enumerate(LIFT_COEFFICIENTS.items()):
        shared = ["v", "Mach_number", "rho", "re", "cg"]
        model.add_subsystem(point, AeroPoint(surfaces=[wing]), promotes_inputs=shared)
        model.connect("wing.mesh", [f"{point}.wing.def_mesh", f"{point}.aero_states.wing_def_mesh"])
        model.connect("wing.t_over_c", f"{point}.wing_perf.t_over_c")
        model.connect(f"{point}.CD", f"drag.{i}_CD")
        model.set_input_defaults(f"{point}.alpha", 5.0, units="deg")
        model.add_design_var(f"{point}.alpha", lower=-15.0, upper=15.0)
        model.add_constraint(f"{point}.wing_perf.CL", equals=lift)

    model.add_subsystem("drag", MultiCD(n_points=len(LIFT_COEFFICIENTS)))
    # The twist at the root stays fixed, since it would only trade against the angles of attack.
    model.add_design_var("wing.twist_cp", indices=[0, 1], lower=-8.0, upper=8.0)
    model.add_objective("drag.CD", ref=1e-3)

    prob = om.Problem(model, reports=False)
    prob.setup()
    return prob


prob = build()
prob.driver = ALCDriver()
result = prob.run_driver()
if not result.success:
    raise SystemExit(result.message)

print(f"\nTwist from tip to root: {prob.get_val('wing.twist_cp', units='deg').round(2)} deg")
for point in LIFT_COEFFICIENTS:
    alpha, drag = prob.get_val(f"{point}.alpha").item(), prob.get_val(f"{point}.CD").item()
    print(f"{point:>6}: alpha {alpha:.2f} deg, CD {drag:.5f}")
