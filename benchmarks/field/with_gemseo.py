"""A case under GEMSEO's IDF and BiLevel formulations."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from cases import BudgetSpent, Model, Part, Values
from gemseo import create_design_space, create_scenario
from gemseo.core.discipline import Discipline

IDF_SETTINGS = [{"algorithm": name} for name in ("SLSQP", "NLOPT_SLSQP")]
BILEVEL_SETTINGS = [
    {"algorithm": name, "tolerance": tolerance, "constraints": constraints}
    for name in ("NLOPT_COBYLA", "COBYQA")
    for tolerance in (1e-4, 1e-7)
    for constraints in ("all", "rest")
]
"""The system level gets all constraints, or those that no sub-scenario has."""

logging.getLogger("gemseo").setLevel(logging.CRITICAL)


class Wrapped(Discipline):
    """A part, as GEMSEO wants it, with its objectives and each side of its constraints scaled."""

    default_grammar_type = Discipline.GrammarType.SIMPLE

    def __init__(self, part: Part, model: Model) -> None:
        super().__init__(part.name or "glue")
        self._part = part
        self.excesses = {
            f"{name}_{side}": (name, sign / model.sizes[name], bound)
            for name in part.outputs
            if name in model.constraints
            for side, sign, bound in zip(
                ("low", "high"), (-1, 1), model.constraints[name], strict=True
            )
            if np.isfinite(bound).all()
        }
        goals = {model.case.objective, *(goal.lstrip("-") for *_, goal in model.case.scenarios)}
        self._scaled = self.excesses | {
            f"{name}_scaled": (name, 1 / np.abs(model.start[name]), 0.0)
            for name in part.outputs
            if name in goals
        }
        self.io.input_grammar.update_from_names(part.inputs)
        self.io.output_grammar.update_from_names([*part.outputs, *self._scaled])
        self.io.input_grammar.defaults = {name: model.start[name].copy() for name in part.inputs}

    def _run(self, input_data: Any) -> Values:
        found = self._part.values(input_data)
        return found | {
            scaled: factor * (found[name] - bound)
            for scaled, (name, factor, bound) in self._scaled.items()
        }

    def _compute_jacobian(self, input_names: Any = (), output_names: Any = ()) -> None:
        part = self._part
        found = part.jacobian(self.io.data)
        self.jac = {of: {wrt: found[of, wrt] for wrt in part.inputs} for of in part.outputs}
        for scaled, (name, factor, _) in self._scaled.items():
            self.jac[scaled] = {wrt: factor[:, None] * found[name, wrt] for wrt in part.inputs}


def idf(model: Model, algorithm: str) -> Values:
    """Return the design at which IDF stops."""
    disciplines = [Wrapped(part, model) for part in model.parts.values()]
    scenario = _scenario(model, disciplines, [*model.design, *model.couplings], "IDF")
    _constrain(scenario, disciplines)
    with suppress(BudgetSpent):
        scenario.execute(algo_name=algorithm, max_iter=1000, eq_tolerance=1e-6, ineq_tolerance=1e-6)
    return _best(scenario, model.design)


def bilevel(model: Model, algorithm: str, tolerance: float, constraints: str) -> Values:
    """Return the design at which BiLevel stops."""
    disciplines = {name: Wrapped(part, model) for name, part in model.parts.items()}
    members, local, inside = [], [], set()
    for variables, parts, objective in model.case.scenarios:
        own = [disciplines[name] for name in parts]
        scenario = _scenario(model, own, variables, "DisciplinaryOpt", objective)
        _constrain(scenario, own[:1])
        scenario.set_algorithm(
            algo_name="SLSQP", max_iter=30, ftol_rel=1e-7, xtol_rel=1e-7, ineq_tolerance=1e-5
        )
        members.append(scenario)
        local += variables
        inside.update(parts)
    members += [discipline for name, discipline in disciplines.items() if name not in inside]
    system = _scenario(
        model,
        members,
        [name for name in model.design if name not in local],
        "BiLevel",
        apply_cstr_tosub_scenarios=False,
        keep_opt_history=False,
        main_mda_settings={
            "inner_mda_name": "MDAGaussSeidel",
            "tolerance": 1e-8,
            "max_mda_iter": 50,
        },
    )
    served = {parts[0] for _, parts, _ in model.case.scenarios if constraints == "rest"}
    _constrain(system, (found for name, found in disciplines.items() if name not in served))
    for name in local:
        system.add_observable(name)
    with suppress(BudgetSpent):
        system.execute(
            algo_name=algorithm,
            max_iter=1000,
            ftol_rel=tolerance,
            xtol_rel=tolerance,
            ineq_tolerance=1e-5,
        )
    return _best(system, model.design)


def _scenario(
    model: Model,
    disciplines: list[Any],
    variables: Iterable[str],
    formulation: str,
    objective: str | None = None,
    **settings: Any,
) -> Any:
    space = create_design_space()
    for name in variables:
        lower, upper = (model.design | model.couplings)[name]
        value = np.clip(model.start[name], lower, upper)
        space.add_variable(name, value.size, lower_bound=lower, upper_bound=upper, value=value)
    objective = objective or "-" * (model.case.sign < 0) + model.case.objective
    return create_scenario(
        disciplines,
        objective.lstrip("-") + "_scaled",
        space,
        formulation_name=formulation,
        maximize_objective=objective.startswith("-"),
        **settings,
    )


def _constrain(scenario: Any, disciplines: Iterable[Wrapped]) -> None:
    for discipline in disciplines:
        for name in discipline.excesses:
            scenario.add_constraint(name, "ineq")


def _best(scenario: Any, names: Iterable[str]) -> Values:
    """Return the design that GEMSEO takes for the best of those it has tried."""
    problem = scenario.formulation.optimization_problem
    point = problem.optimum.design
    found = dict(problem.database[point]) | problem.design_space.convert_array_to_dict(point)
    return {name: np.ravel(found[name]).real for name in names}
