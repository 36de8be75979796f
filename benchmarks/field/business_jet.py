"""Sobieski's supersonic business jet: GEMSEO's four disciplines as OpenMDAO components.

The range is maximized. As in the package's own problems, nothing is scaled.
"""

from __future__ import annotations

from typing import Any

import gemseo
import numpy as np
import openmdao.api as om
from gemseo.problems.mdo.sobieski import disciplines
from gemseo.problems.mdo.sobieski.core.design_space import SobieskiDesignSpace

from openmdao_alc.problems.discipline import Discipline, set_up

OPTIMUM = 3963.380012
"""Found all-in-one by SLSQP, with the variables scaled."""

gemseo.configure(validate_input_data=False, validate_output_data=False)  # which only cost time

SPACE = SobieskiDesignSpace()
DESIGN = ("x_shared", "x_1", "x_2", "x_3")
CONSTRAINTS = ("g_1", "g_2", "g_3")


class Wrapped(Discipline):
    """A GEMSEO discipline. Its constants keep their defaults."""

    def initialize(self) -> None:
        self.options.declare("kind", types=type, recordable=False, desc="GEMSEO's class.")

    def setup(self) -> None:
        self._wrapped = wrapped = self.options["kind"]()
        data = wrapped.execute()
        self._reads = [name for name in wrapped.io.input_grammar if name in SPACE]
        self._gives = list(wrapped.io.output_grammar)
        for name in self._reads:
            self.add_input(name, data[name])
        for name in self._gives:
            self.add_output(name, data[name])
        self.declare_partials("*", "*")

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        try:
            data = self._wrapped.execute({name: np.array(inputs[name]) for name in self._reads})
        except ValueError as error:  # such as more fuel than the aircraft weighs
            raise om.AnalysisError(str(error)) from error
        for name in self._gives:
            outputs[name] = data[name]

    def differentiate(self, inputs: Any, partials: Any) -> None:
        point = {name: np.array(inputs[name]) for name in self._reads}
        jacobian = self._wrapped.linearize(point, compute_all_jacobians=True)
        for of in self._gives:
            for wrt in self._reads:
                partials[of, wrt] = jacobian[of][wrt]


def build(seed: int | None = None) -> om.Problem:
    """Return the problem, set up, at GEMSEO's start or at one drawn from within the bounds."""
    model = om.Group()
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    for name, kind in (
        ("structure", disciplines.SobieskiStructure),
        ("aerodynamics", disciplines.SobieskiAerodynamics),
        ("propulsion", disciplines.SobieskiPropulsion),
    ):
        cycle.add_subsystem(name, Wrapped(kind=kind), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(atol=1e-8, rtol=1e-12, maxiter=200, iprint=-1)
    cycle.linear_solver = om.DirectSolver()
    model.add_subsystem("mission", Wrapped(kind=disciplines.SobieskiMission), promotes=["*"])

    start, random = {}, np.random.default_rng(seed)
    for name in DESIGN:
        lower, upper = SPACE.get_lower_bound(name), SPACE.get_upper_bound(name)
        model.add_design_var(name, lower=lower, upper=upper)
        given = SPACE.get_current_value([name])
        model.set_input_defaults(name, given)
        start[name] = given if seed is None else random.uniform(lower, upper)
    for name in CONSTRAINTS:
        model.add_constraint(name, upper=0.0)
    model.add_objective("y_4", scaler=-1.0)
    return set_up(model, start)
