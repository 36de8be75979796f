"""The cases of speed.py. A builder returns a Problem and a function that sets its start."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmdao.api as om

from openmdao_alc.problems import allocation

OUTSIDE_MODELS = Path(__file__).resolve().parents[1] / "tests" / "models" / "outside.py"


class Case(NamedTuple):
    title: str
    build: Callable
    optimum: float
    unscaled_objective: str | None = None
    """The objective's name, if the model gives it no `ref`."""


def spread(count):
    """Return the altitude in m, Mach number and take-off mass in kg of `count` missions."""
    shares = (0.5 + np.outer(range(count), np.sqrt([2, 3, 5]))) % 1
    return [12e3, 0.9, 17e3] + shares * [4e3, 0.3, 3e3]


def climbs(count, fuel=1050.0, segments=12):
    """Least total time for dymos' interceptor to climb, on one wing and `fuel` kg a mission."""
    import dymos as dm
    from dymos.examples.min_time_climb.min_time_climb_ode import MinTimeClimbODE

    states = {
        "r": ("m", 0.0, 1e6, 1e3),
        "h": ("m", 0.0, 2e4, 2e4),
        "v": ("m/s", 10.0, None, 1e2),
        "gam": ("rad", -1.5, 1.5, 1.0),
        "m": ("kg", 10.0, 1e5, 1e4),
    }
    prob, missions = om.Problem(reports=False), spread(count)
    root, phases = prob.model, {}
    for k, (altitude, mach, _) in enumerate(missions):
        grid = dm.GaussLobatto(num_segments=segments, order=3)
        phase = phases[f"climb{k}"] = dm.Phase(ode_class=MinTimeClimbODE, transcription=grid)
        group = root.add_subsystem(f"climb{k}", om.Group(), promotes_inputs=["S"])
        group.add_subsystem("phase", phase, promotes_inputs=[("parameters:S", "S")])
        phase.set_time_options(
            fix_initial=True, duration_bounds=(30.0, 400.0), duration_ref=100.0, units="s"
        )
        for name, (units, lower, upper, ref) in states.items():
            rate = "prop.m_dot" if name == "m" else f"flight_dynamics.{name}_dot"
            phase.add_state(
                name,
                rate_source=rate,
                units=units,
                fix_initial=True,
                lower=lower,
                upper=upper,
                ref=ref,
                defect_ref=ref,
            )
        phase.add_control("alpha", units="deg", lower=-8.0, upper=8.0, rate_continuity_scaler=100.0)
        for name, value, units in (
            ("S", 50.0, "m**2"),
            ("Isp", 1600.0, "s"),
            ("throttle", 1.0, None),
        ):
            phase.add_parameter(name, val=value, units=units)
        phase.add_boundary_constraint("h", loc="final", equals=altitude, ref=1e3)
        phase.add_boundary_constraint("aero.mach", loc="final", equals=mach)
        phase.add_boundary_constraint("gam", loc="final", equals=0.0)
        phase.add_path_constraint("h", lower=100.0, upper=2e4, ref=2e4)
        phase.add_path_constraint("aero.mach", lower=0.1, upper=1.8)

    total = root.add_subsystem("total", om.ExecComp())
    total.add_expr(
        "time = " + " + ".join(f"t_{name}" for name in phases),
        **{name: {"units": "s"} for name in ["time", *(f"t_{name}" for name in phases)]},
    )
    total.add_expr(
        f"fuel = {sum(mass for *_, mass in missions)} - "
        + " - ".join(f"m_{name}" for name in phases),
        **{name: {"units": "kg"} for name in ["fuel", *(f"m_{name}" for name in phases)]},
    )
    for name in phases:
        for port, source in ("t", "time"), ("m", "m"):
            root.connect(
                f"{name}.phase.timeseries.{source}",
                f"total.{port}_{name}",
                src_indices=[-1],
                flat_src_indices=True,
            )
    root.set_input_defaults("S", 50.0, units="m**2")
    root.add_design_var("S", lower=25.0, upper=70.0, ref=50.0)
    root.add_constraint("total.fuel", upper=fuel * len(phases), ref=1e3)
    root.add_objective("total.time", ref=100.0)

    def start(prob):
        for phase, (altitude, mach, mass) in zip(phases.values(), missions, strict=True):
            ends = {
                "r": (0.0, 5e4),
                "h": (100.0, altitude),
                "v": (136.0, 295.0 * mach),
                "gam": (0.0, 0.0),
                "m": (mass, mass - fuel),
            }
            phase.set_time_val(initial=0.0, duration=200.0)
            phase.set_control_val("alpha", [0.0, 0.0])
            for name, values in ends.items():
                phase.set_state_val(name, values)

    return prob, start


def grid(name, regions):
    import power_flow

    return power_flow.build(name, regions)


def wing():
    """Least fuel burn of OpenAeroStruct's aerostructural wing, at one flight point."""
    return runpy.run_path(str(OUTSIDE_MODELS))["oas_aerostruct"]()


def blocks(count):
    return allocation.build(count), lambda prob: None


# The grids' optima are from PYPOWER's runopf, the climbs' from IPOPT, and the wing's from SLSQP.
CASES = {
    "climbs4": Case("4 dymos climbs", partial(climbs, 4), 544.691249),
    "climbs16": Case("16 dymos climbs", partial(climbs, 16), 2034.30616),
    "grid118": Case("118-bus grid", partial(grid, "case118", 8), 129660.69, "total.cost"),
    "grid300": Case("300-bus grid", partial(grid, "case300", 6), 719725.08, "total.cost"),
    "wing": Case("Aerostructural wing", wing, 92952.53741),
    "allocation100": Case(
        "Allocation, 100 blocks", partial(blocks, 100), allocation.optimum(100), "total.cost"
    ),
}
DEFAULT = ("climbs4", "grid118", "wing", "allocation100")
