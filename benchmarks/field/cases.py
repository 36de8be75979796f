"""The benchmark problems as plain functions, for tools that cannot read an OpenMDAO model.

The functions are the models' own components, whose counters charge every tool alike.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import business_jet
import numpy as np
import openmdao.api as om

from openmdao_alc.problems import geometric, sellar, speed_reducer
from openmdao_alc.problems.discipline import Discipline

Values = dict[str, np.ndarray]
Bounds = Mapping[str, tuple[Any, Any]]

BUDGET = 20_000
"""The evaluations after which a peer is stopped."""
_MOST_REPEATS = 5_000
"""A peer that asks for one point so many times running has frozen, and is stopped too."""


class BudgetSpent(BaseException):
    """A peer has used `BUDGET`."""


class Part:
    """A component as a function of the model's names. A repeated call at one point is free."""

    def __init__(
        self, component: Discipline, names: Mapping[str, Mapping[str, str]], model: Model
    ) -> None:
        self.name, self._component, self._model = component.name, component, model
        self._inputs, self._outputs = names["input"], names["output"]
        self.inputs, self.outputs = list(self._inputs.values()), list(self._outputs.values())
        self._last: dict[str, tuple[bytes, Any]] = {}
        self._repeats = 0
        self._constant = self._differences(self._local(model.start))

    def values(self, point: Values) -> Values:
        """Return the outputs."""
        found = self._call("compute", point, {})
        return {name: np.ravel(found[own]).astype(float) for own, name in self._outputs.items()}

    def jacobian(self, point: Values) -> dict[tuple[str, str], np.ndarray]:
        """Return the derivative of every output by every input."""
        found = self._call("compute_partials", point, dict(self._constant))
        return {
            (self._outputs[of], self._inputs[wrt]): np.reshape(found[of, wrt], block.shape) * 1.0
            for (of, wrt), block in self._constant.items()
        }

    def _local(self, point: Values) -> Values:
        return {own: np.array(point[name], dtype=float) for own, name in self._inputs.items()}

    def _call(self, method: str, point: Values, results: dict) -> Any:
        inputs = self._local(point)
        key = np.concatenate(list(inputs.values())).tobytes()
        self._repeats += 1
        if self._repeats > _MOST_REPEATS:
            raise BudgetSpent
        if self._last.get(method, (None,))[0] != key:
            self._repeats = 0
            if sum(self._model.spent()) >= BUDGET:
                raise BudgetSpent
            getattr(self._component, method)(inputs, results)
            self._last[method] = key, results
        return self._last[method][1]

    def _differences(self, inputs: Values) -> dict[tuple[str, str], np.ndarray]:
        """Find, free of charge, the constant partials that ``compute_partials`` leaves alone."""
        columns: dict[tuple[str, str], list[np.ndarray]] = {}
        for wrt, value in inputs.items():
            for step in 1e-3 * np.eye(value.size):
                above: Values = {}
                below: Values = {}
                self._component.evaluate(inputs | {wrt: value + step}, above)
                self._component.evaluate(inputs | {wrt: value - step}, below)
                for of in self._outputs:
                    slope = np.ravel(above[of] - below[of]) / 2e-3
                    columns.setdefault((of, wrt), []).append(slope.round(9))
        return {key: np.transpose(found) for key, found in columns.items()}


class SellarObjective(Discipline):
    """Sellar's objective, which is no discipline and costs nothing."""

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        outputs["f"] = inputs["x"] ** 2 + inputs["z"][1] + inputs["y1"] + np.exp(-inputs["y2"])

    def differentiate(self, inputs: Any, partials: Any) -> None:
        partials["f", "x"] = 2 * inputs["x"]
        partials["f", "y2"] = -np.exp(-inputs["y2"])


class TotalWeight(Discipline):
    """The speed reducer's objective, which costs nothing either."""

    def evaluate(self, inputs: Any, outputs: Any) -> None:
        outputs["total.weight"] = sum(inputs.values())

    def differentiate(self, inputs: Any, partials: Any) -> None:
        """Leave the partials as they are: they are constant."""


@dataclass(frozen=True)
class Case:
    """A problem, and what the peers must be told about it."""

    build: Callable[[int | None], om.Problem]
    objective: str
    optimum: float
    subproblems: Sequence[tuple[Sequence[str], str | None]]
    """For alcoord: each subproblem's parts, and its term of the objective."""
    scenarios: Sequence[tuple[Sequence[str], Sequence[str], str]]
    """For BiLevel: each sub-scenario's variables, parts and objective. "-" maximizes."""
    couplings: Bounds = field(default_factory=dict)
    constraints: Bounds | None = None
    """In place of the model's own."""
    glue: tuple[type[Discipline], Sequence[str]] | None = None
    """What computes the objective, and from what, where no discipline does."""
    sign: float = 1.0
    domain: tuple[str, Sequence[float]] | None = None
    """A coupling and a row whose product must stay positive, for its reader to be defined."""


_SPACE = business_jet.SPACE
CASES = {
    "Sellar": Case(
        sellar.build,
        "f",
        sellar.OPTIMA[0],
        subproblems=[(["first", "glue"], "f"), (["second"], None)],
        scenarios=[(["x"], ["first", "glue"], "f")],
        couplings={"y1": (0.0, 100.0), "y2": (-10.0, 100.0)},
        constraints={"y1": (3.16, None), "y2": (None, 24.0)},
        glue=(SellarObjective, ["x", "z", "y1", "y2"]),
    ),
    "Geometric": Case(
        geometric.build,
        "f",
        geometric.OPTIMA[0],
        subproblems=[(["left"], None), (["right"], None), (["top"], "f")],
        scenarios=[
            (["z8", "z9", "z10"], ["left", "top"], "f"),
            (["z12", "z13", "z14"], ["right", "top"], "f"),
            (["z4", "z5", "z7"], ["top"], "f"),
        ],
        couplings={"z3": (0.1, 10.0), "z6": (0.1, 10.0)},
    ),
    "Speed reducer": Case(
        speed_reducer.build,
        "total.weight",
        speed_reducer.OPTIMA[0],
        subproblems=[([name], f"{name}.weight") for name in ("gear", "shaft1", "shaft2")],
        scenarios=[
            ([f"{name}.length", f"{name}.diameter"], [name], f"{name}.weight")
            for name in ("shaft1", "shaft2")
        ],
        couplings={f"{name}.weight": (0.0, 6000.0) for name in ("gear", "shaft1", "shaft2")},
        glue=(TotalWeight, ["gear.weight", "shaft1.weight", "shaft2.weight"]),
    ),
    "Business jet": Case(
        business_jet.build,
        "y_4",
        business_jet.OPTIMUM,
        subproblems=[
            (["structure"], None),
            (["aerodynamics"], None),
            (["propulsion"], None),
            (["mission"], "y_4"),
        ],
        scenarios=[  # as in GEMSEO's own example
            (["x_1"], ["structure"], "-y_11"),
            (["x_2"], ["aerodynamics"], "-y_24"),
            (["x_3"], ["propulsion"], "y_34"),
        ],
        couplings={
            name: (_SPACE.get_lower_bound(name), _SPACE.get_upper_bound(name))
            for name in _SPACE
            if name.startswith("y_")
        },
        sign=-1.0,
        domain=("y_14", (1.0, -1.5)),  # the fuel weighs less than the aircraft
    ),
}


class Model:
    """A case from one start. Its couplings begin consistent, which a peer is not charged for."""

    def __init__(self, case: Case, seed: int | None) -> None:
        self.case, self._problem = case, case.build(seed)
        self._problem.run_model()
        root = self._problem.model
        found = {kind: root.get_io_metadata(kind) for kind in ("input", "output")}
        self.start = {
            meta["prom_name"]: self._problem.get_val(meta["prom_name"]).ravel().copy()
            for variables in found.values()
            for meta in variables.values()
        }
        self.design = self._bounds(_declared(root.get_design_vars()))
        self.couplings = self._bounds(case.couplings)
        self.constraints = self._bounds(case.constraints or _declared(root.get_constraints()))

        self.sizes = {
            name: np.maximum(
                1.0,
                np.abs([self.start[name], *np.nan_to_num(limits, neginf=0, posinf=0)]).max(axis=0),
            )
            for name, limits in self.constraints.items()
        }
        """By which a peer's constraints are divided."""

        self.parts = {}
        self._disciplines = list(root.system_iter(typ=Discipline))
        for component in self._disciplines:
            component.evaluations = 0
            names = {
                kind: {
                    path.rpartition(".")[2]: meta["prom_name"]
                    for path, meta in variables.items()
                    if path.rpartition(".")[0] == component.pathname
                }
                for kind, variables in found.items()
            }
            self.parts[component.name] = Part(component, names, self)
        if case.glue:
            kind, reads = case.glue
            names = {"input": {n: n for n in reads}, "output": {case.objective: case.objective}}
            self.parts["glue"] = Part(kind(), names, self)

    def spent(self) -> tuple[int, int]:
        """Return the disciplines' evaluations of values and of gradients."""
        return (
            sum(discipline.evaluations for discipline in self._disciplines),
            sum(discipline.gradients for discipline in self._disciplines),
        )

    def _bounds(self, given: Bounds) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        def full(name: str, bound: Any, missing: float) -> np.ndarray:
            values = np.full(self.start[name].size, missing if bound is None else bound, float)
            return np.where(np.abs(values) < 1e30, values, missing)

        return {n: (full(n, low, -np.inf), full(n, up, np.inf)) for n, (low, up) in given.items()}


def _declared(declared: Mapping[str, Mapping[str, Any]]) -> Bounds:
    return {name: (meta["lower"], meta["upper"]) for name, meta in declared.items()}


def judge(case: Case, design: Values) -> tuple[float, float]:
    """Return the whole model's relative error at `design`, and its worst violation.

    A violation is relative to the constraint's bound or its value at the usual start, if above 1.
    """
    problem = case.build(None)
    problem.run_model()
    declared = problem.model.get_constraints() | problem.model.get_design_vars()
    sizes = {name: np.maximum(1.0, np.abs(problem.get_val(name))) for name in declared}
    for name, value in design.items():
        problem.set_val(name, value)
    problem.run_model()
    excesses = []
    for name, meta in declared.items():
        value = problem.get_val(name)
        nearest = np.clip(value, meta["lower"], meta["upper"])
        excesses += [*np.abs(value - nearest) / np.maximum(sizes[name], np.abs(nearest))]
    return abs(problem.get_val(case.objective).item() / case.optimum - 1), float(np.max(excesses))
