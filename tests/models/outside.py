"""Models whose disciplines come from OpenMDAO, OpenAeroStruct and dymos, not from this project.

This module only wires them up and poses the problems. Each optimum is the unscaled objective from
ScipyOptimizeDriver (SLSQP, tol=1e-9), and each count is the least number of subproblems that a
sensible partition gives.
"""

from collections import namedtuple

import numpy as np
import openmdao.api as om

Case = namedtuple("Case", "build optimum subproblems")
CASES = {}


def case(optimum, subproblems):
    def register(build):
        CASES[build.__name__] = Case(build, optimum, subproblems)
        return build

    return register


def build(name):
    """Return a case's Problem, set up and at its start."""
    prob, start = CASES[name].build()
    prob.setup()
    start(prob)
    return prob


def _problem(model=None):
    return om.Problem(model, reports=False)


def _starter(values=None):
    """A start(prob) that quiets the solvers and sets name -> value or (value, units)."""

    def start(prob):
        prob.set_solver_print(-1)
        for name, item in (values or {}).items():
            value, units = item if isinstance(item, tuple) else (item, None)
            prob.set_val(name, value, units=units)

    return start


def _newton():
    return om.NewtonSolver(solve_subsystems=False, atol=1e-12, rtol=1e-12, maxiter=50)


def _gauss_seidel():
    return om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=100)


# ---------------------------------------------------------------- Sellar


def _sellar(model, obj="obj", cons=("con1", "con2")):
    """Pose the textbook Sellar problem on one of its spellings."""
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_objective(obj)
    for name in cons:
        model.add_constraint(name, upper=0.0)
    return _problem(model), _starter({"x": 1.0, "z": [5.0, 2.0]})


@case(3.183393952, subproblems=2)
def sellar_mda():
    """User-guide spelling: both disciplines inside `cycle`, totals by model-level FD."""
    from openmdao.test_suite.components.sellar_feature import SellarMDA

    model = SellarMDA()
    model.approx_totals()
    return _sellar(model)


@case(3.183393952, subproblems=2)
def sellar_flat():
    """Bare promoted components, solver at the root, analytic partials."""
    from openmdao.test_suite.components.sellar import SellarDerivatives

    return _sellar(
        SellarDerivatives(nonlinear_solver=_gauss_seidel(), linear_solver=om.ScipyKrylov())
    )


@case(3.183393952, subproblems=2)
def sellar_state():
    """The loop closes through an implicit state that only the ROOT Newton can solve."""
    from openmdao.test_suite.components.sellar import SellarStateConnection

    return _sellar(
        SellarStateConnection(nonlinear_solver=_newton(), linear_solver=om.DirectSolver())
    )


@case(3.183393952, subproblems=2)
def sellar_units():
    """Model in degC; the textbook problem restated (by us) in offset driver units."""
    from openmdao.test_suite.components.sellar_feature import SellarMDAWithUnits

    model = SellarMDAWithUnits()
    model.linear_solver = om.DirectSolver()
    model.add_design_var("x", units="degF", lower=32.0, upper=50.0, ref0=32.0, ref=50.0)
    model.add_design_var(
        "z", units="degK", lower=np.array([263.15, 273.15]), upper=283.15, adder=-273.15
    )
    model.add_objective("obj", ref=10.0)
    model.add_constraint("con1", units="degF", upper=32.0)
    model.add_constraint("con2", units="degK", upper=273.15, scaler=0.1)
    return _problem(model), _starter({"x": (33.8, "degF"), "z": [5.0, 2.0]})


@case(3.183393952, subproblems=2)
def sellar_idf():
    """Already IDF; the group declares its whole problem in setup(). Nothing is ours."""
    from openmdao.test_suite.components.sellar_feature import SellarIDF

    return _problem(SellarIDF()), _starter()


# ---------------------------------------------------------------- other OpenMDAO examples


@case(4.19634377, subproblems=2)
def hohmann():
    """Upstream's LEO-to-GEO problem, regrouped by us as one group per burn.

    Additive objective and one additive linking constraint: the block-separable shape.
    """
    from openmdao.test_suite.test_examples import test_hohmann_transfer as parts

    model = om.Group()
    model.add_subsystem("ellipse", parts.TransferOrbitComp(), promotes_inputs=["mu", "rp", "ra"])
    for burn, radius, speed in (("depart", "rp", "vp"), ("arrive", "ra", "va")):
        group = model.add_subsystem(burn, om.Group(), promotes_inputs=["mu", ("r", radius)])
        group.add_subsystem("circle", parts.VCircComp(), promotes=["mu", "r", ("vcirc", "v1")])
        group.add_subsystem("kick", parts.DeltaVComp(), promotes=["*"])
        model.connect("ellipse." + speed, burn + ".v2")
        model.connect(burn + ".delta_v", "total.dv_" + burn)
    total = model.add_subsystem("total", om.AddSubtractComp())
    total.add_equation("dv", ["dv_depart", "dv_arrive"], units="km/s")
    total.add_equation("turn", ["turn_depart", "turn_arrive"], units="deg")
    for burn in ("depart", "arrive"):
        model.promotes(burn, inputs=[("dinc", "turn_" + burn)])
        model.promotes("total", inputs=["turn_" + burn])
        model.set_input_defaults("turn_" + burn, 0.0, units="deg")
        model.add_design_var("turn_" + burn, lower=0.0, upper=28.5)
    for name, value in (("mu", 398600.4418), ("rp", 1.0), ("ra", 1.0)):
        model.set_input_defaults(name, value)
    model.add_constraint("total.turn", lower=28.5, upper=28.5)
    model.add_objective("total.dv")
    # The radii are not design variables and arrive only after setup().
    return _problem(model), _starter({"rp": 6778.0, "ra": 42164.0, "turn_arrive": 28.5})


_BEAM = dict(E=1.0, L=1.0, b=0.1, volume=0.01)


@case(24313.27421, subproblems=1)
def beam():
    """Cantilever compliance; the group declares its own problem."""
    from openmdao.test_suite.test_examples.beam_optimization.beam_group import BeamGroup

    return _problem(BeamGroup(num_elements=10, **_BEAM)), _starter()


# ---------------------------------------------------------------- OpenAeroStruct
# The wing is the package's own coarse CRM test surface; the flight points are ours.


def _crm_wing(**changes):
    from openaerostruct.utils.testing import get_default_surfaces

    wing = get_default_surfaces()[0]
    del wing["num_x"], wing["num_y"]
    wing.update(CL0=0.0, CD0=0.015, twist_cp=np.zeros(3), **changes)
    return wing


def _conditions(model, name, point, table):
    source = model.add_subsystem(name, om.IndepVarComp())
    for key, (value, units) in table.items():
        source.add_output(key, value, units=units)
        model.connect(f"{name}.{key}", f"{point}.{key}")


def _air(mach, rho, sound):
    return {
        "v": (mach * sound, "m/s"),
        "Mach_number": (mach, None),
        "alpha": (5.0, "deg"),
        "rho": (rho, "kg/m**3"),
        "re": (1e6, "1/m"),
    }


@case(0.09531329996, subproblems=3)
def oas_aero_multipoint():
    """One twisted wing, three lift targets, least summed drag; alpha local to each point."""
    from openaerostruct.aerodynamics.aero_groups import AeroPoint
    from openaerostruct.geometry.geometry_group import Geometry
    from openaerostruct.integration.multipoint_comps import MultiCD

    wing, lifts = _crm_wing(), (0.4, 0.5, 0.6)
    model = om.Group()
    model.add_subsystem("wing", Geometry(surface=wing))
    for i, lift in enumerate(lifts):
        point = f"pt{i}"
        _conditions(model, f"air{i}", point, {**_air(0.84, 0.38, 295.4), "cg": (np.zeros(3), "m")})
        model.add_subsystem(point, AeroPoint(surfaces=[wing]))
        model.connect("wing.mesh", [f"{point}.wing.def_mesh", f"{point}.aero_states.wing_def_mesh"])
        model.connect("wing.t_over_c", f"{point}.wing_perf.t_over_c")
        model.connect(f"{point}.CD", f"drag.{i}_CD")
        model.add_design_var(f"air{i}.alpha", lower=-15.0, upper=15.0)
        model.add_constraint(f"{point}.wing_perf.CL", equals=lift)
    model.add_subsystem("drag", MultiCD(n_points=len(lifts)))
    # Root twist stays fixed, since it would only trade against alpha.
    model.add_design_var("wing.twist_cp", indices=[0, 1], lower=-8.0, upper=8.0)
    model.add_objective("drag.CD", scaler=1e3)
    return _problem(model), _starter()


def _aerostruct(points):
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint

    wing = _crm_wing(thickness_cp=np.array([0.1, 0.2, 0.3]), exact_failure_constraint=False)
    wanted_by = {
        "coupled.wing": ("local_stiff_transformed", "nodes", "mesh"),
        "wing_perf": ("radius", "thickness", "nodes", "t_over_c"),
    }
    model = om.Group()
    model.add_subsystem("wing", AerostructGeometry(surface=wing))
    for point, (mach, rho, sound, load) in points.items():
        _conditions(
            model,
            point + "_air",
            point,
            {
                **_air(mach, rho, sound),
                "speed_of_sound": (sound, "m/s"),
                "beta": (0.0, "deg"),
                "load_factor": (load, None),
                "W0": (1.2e5, "kg"),
                "R": (11165.0, "km"),
                "CT": (0.6, "1/h"),
                "empty_cg": (np.zeros(3), "m"),
            },
        )
        model.add_subsystem(
            point, AerostructPoint(surfaces=[wing], internally_connect_fuelburn=(point == "cruise"))
        )
        for where, names in wanted_by.items():
            for name in names:
                model.connect("wing." + name, f"{point}.{where}.{name}")
        for name in ("cg_location", "structural_mass"):
            model.connect("wing." + name, f"{point}.total_perf.wing_{name}")
        if point != "cruise":  # other points carry the fuel that cruise needs
            model.connect(
                "cruise.fuelburn",
                [f"{point}.total_perf.{c}.fuelburn" for c in ("L_equals_W", "CG")],
            )
        model.add_design_var(point + "_air.alpha", lower=-10.0, upper=20.0, ref=10.0)
        model.add_constraint(point + ".L_equals_W", equals=0.0)
        model.add_constraint(point + ".wing_perf.failure", upper=0.0)
    model.add_design_var("wing.twist_cp", indices=[0, 1], lower=-10.0, upper=15.0, ref=10.0)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, ref=0.1)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0.0)
    model.add_objective("cruise.fuelburn", ref=1e5)
    return _problem(model), _starter()


@case(92952.53741, subproblems=1)
def oas_aerostruct():
    """Least fuel burn; the aero/structure loop is two levels down, in cruise.coupled."""
    return _aerostruct({"cruise": (0.84, 0.38, 295.4, 1.0)})


# ---------------------------------------------------------------- dymos


def _phase_starter(guesses, values=None):
    """guesses: phase -> (t0, duration, {state: (first, last)})."""

    def start(prob):
        _starter(values)(prob)
        for name, (t0, duration, states) in guesses.items():
            phase = getattr(prob.model.traj.phases, name)
            phase.set_time_val(initial=t0, duration=duration)
            for state, ends in states.items():
                phase.set_state_val(state, list(ends))

    return start


@case(3183.144889, subproblems=2)
def dymos_cannonball():
    """Upstream's two-phase cannonball (published range 3183.25 m); mesh and scaling ours."""
    import dymos as dm
    from dymos.examples.cannonball.cannonball_ode import CannonballODE
    from dymos.examples.cannonball.size_comp import CannonballSizeComp

    model = om.Group()
    model.add_subsystem("ball", CannonballSizeComp())
    traj = model.add_subsystem("traj", dm.Trajectory())
    sizes = {"r": 1e3, "h": 1e3, "v": 1e2, "gam": 1.0}
    pinned = {"up": (("r", "h"), ("gam",)), "down": ((), ("h",))}
    for name, (at_start, at_end) in pinned.items():
        phase = traj.add_phase(
            name,
            dm.Phase(
                ode_class=CannonballODE,
                transcription=dm.Radau(num_segments=5, order=3, compressed=True),
            ),
        )
        when = (
            {"fix_initial": True}
            if name == "up"
            else {"initial_bounds": (1.0, 100.0), "initial_ref": 10.0}
        )
        phase.set_time_options(units="s", duration_bounds=(1.0, 100.0), duration_ref=10.0, **when)
        for state, size in sizes.items():
            phase.add_state(
                state,
                rate_source=state + "_dot",
                ref=size,
                defect_ref=size,
                fix_initial=state in at_start,
                fix_final=state in at_end,
            )
        if name == "up":
            phase.add_boundary_constraint("ke", loc="initial", upper=4e5, ref=1e5)
        else:
            phase.add_objective("r", loc="final", ref=-1e3)
    for name, source, units in (("m", "mass", "kg"), ("S", "S", "m**2")):
        traj.add_parameter(
            name,
            units=units,
            opt=False,
            static_target=True,
            targets={phase: [name] for phase in pinned},
        )
        model.connect("ball." + source, "traj.parameters:" + name)
    traj.link_phases(list(pinned), ["*"])
    model.add_design_var("ball.radius", lower=1.0, upper=10.0, units="cm", ref=5.0)
    return _problem(model), _phase_starter(
        {
            "up": (0.0, 10.0, {"r": (0, 2000), "h": (0, 900), "v": (500, 120), "gam": (0.6, 0.0)}),
            "down": (
                10.0,
                15.0,
                {"r": (2000, 3000), "h": (900, 0), "v": (120, 90), "gam": (0.0, -1.0)},
            ),
        },
        {"ball.radius": (5.0, "cm"), "ball.dens": (7.87, "g/cm**3")},
    )
