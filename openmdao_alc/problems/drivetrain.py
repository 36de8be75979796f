"""A sizing loop with vector couplings: an electric drivetrain, whose total mass feeds back.

Powers, losses and limits have an entry for each of five segments of a mission. The energy that the
mission takes is minimized. Masses are in kg, powers in kW and times in hours.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import openmdao.api as om

from .discipline import set_up

OPTIMA = (25.3979818,)

_BY_SEGMENT = ("Ps", "Pe", "Pb", "qm", "qb", "stress", "T")
_BOUNDS = {
    "D": (1.0, 4.0),
    "mm": (10.0, 200.0),
    "mi": (2.0, 60.0),
    "fs": (1.0, 20.0),
    "mb": (50.0, 600.0),
    "mh": (2.0, 100.0),
}
_START = {"D": 2.0, "mm": 50.0, "mi": 15.0, "mb": 300.0, "mh": 20.0}


def _part(*lines: str, **values: Any) -> om.ExecComp:
    names = set(re.findall(r"\w+", " ".join(lines)))
    vectors = {name: np.full(5, 50.0) for name in _BY_SEGMENT if name in names}
    return om.ExecComp(list(lines), **vectors | values)


def build(seed: int | None = None) -> om.Problem:
    """Return the problem, set up.

    Parameters
    ----------
    seed : int, optional
        Multiplies the usual start's diameter and masses by factors from 0.7 to 1.4.

    Returns
    -------
    Problem
        The objective is ``f``. Its parts are ExecComps, which `count_evaluations` does not count.
    """
    energy = "sum(dt * (Pb + Pb**2 / (4 * mb)))"
    parts = {
        "prop": _part(
            "Ps = load * (W / 800)**1.5 * (60 / D + 4 * D)",
            "mp = 6 * D**2.5",
            load=np.array([2.2, 1.6, 1.0, 0.9, 1.3]),
        ),
        "motor": _part(
            "Pe = Ps + Ps**2 / (22 * mm) + 0.02 * mm",
            "qm = Ps**2 / (22 * mm)",
            "stress = Ps / mm / 2.5",
        ),
        "inverter": _part("Pb = Pe + Pe**2 / (150 * mi) / fs**0.5 + 0.1 * fs", fs=np.full(5, 3.0)),
        "battery": _part(
            f"f = {energy}",
            f"left = mb / 4 - {energy}",
            "qb = Pb**2 / (4 * mb)",
            dt=np.array([0.02, 0.1, 0.5, 0.2, 0.05]),
        ),
        "thermal": _part("T = 25 + (qm + qb) * 90 / mh"),
        "weights": _part("W = 400 + mp + mm + mi + mb + mh", W=800.0),
    }
    model = om.Group()
    for name, part in parts.items():
        model.add_subsystem(name, part, promotes=["*"])
    model.nonlinear_solver = om.NonlinearBlockGS(maxiter=100, atol=1e-12, rtol=1e-12, iprint=-1)
    model.linear_solver = om.DirectSolver()
    for name, (lower, upper) in _BOUNDS.items():
        model.add_design_var(name, lower=lower, upper=upper)
    for name, limit in ("T", 80.0), ("stress", 1.0), ("W", 750.0):
        model.add_constraint(name, upper=limit)
    model.add_constraint("left", lower=0.0)
    model.add_objective("f")

    factors = np.ones(len(_START))
    if seed is not None:
        factors = np.random.default_rng(seed).uniform(0.7, 1.4, len(_START))
    return set_up(model, dict(zip(_START, factors * list(_START.values()), strict=True)))
