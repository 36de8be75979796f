"""The paper's three beams and two rods: the least deflection for 7 kg, a subproblem a beam."""

from openmdao_alc import ALCDriver
from openmdao_alc.problems import three_beams

prob = three_beams.build()  # an ordinary OpenMDAO Problem, in raw SI units
prob.driver = ALCDriver()
result = prob.run_driver()
if not result.success:
    raise SystemExit(result.message)

deflection = prob.get_val("beam1.deflection", units="cm").item()
print(f"\nThe loaded tip deflects by {deflection:.4f} cm.")
for beam, mass in result.shares["total.mass"].items():
    diameter = prob.get_val(f"{beam}.d", units="mm").item()
    print(f"{beam} gets {mass.item():.3f} kg, and is {diameter:.2f} mm thick.")
print(f"At the margin, a kilogram buys {-100 * result.prices['total.mass'].item():.3f} cm.")
