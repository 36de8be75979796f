"""The problem under comparison: its disciplines, its starts, and the verdict on a design."""

from __future__ import annotations

import math
import os
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.driver import Driver

from ..adapter.driver import problem_of
from ..adapter.goals import Goal, read_goals, refuse_unsupported
from ..adapter.solvers import converging, solvers_to_watch
from ..adapter.spread.survey import is_spread
from ..assembly.assembly import Assembly
from ..coordination.data.structure import Array
from ..drivers.alc import ALCDriver
from .architectures import partition_options
from .meter import Disciplines

Starts = int | Sequence[Mapping[str, Any]]


class Verdict(NamedTuple):
    """What the whole model says of a design."""

    objective: float
    violation: float
    violated: str
    """The name of the worst constraint or design variable, if any is violated."""
    failure: str = ""


class Subject:
    """Makes the user's Problem any number of times, and treats every copy alike.

    A design is the flat vector of the design variables' entries, in the model's own units.
    """

    def __init__(
        self, make_problem: Callable[[], om.Problem], disciplines: Iterable[str] | None
    ) -> None:
        if not callable(make_problem):
            raise TypeError(
                "compare() needs a function that returns a new Problem, and got "
                f"{type(make_problem).__name__}. Each architecture gets a Problem of its own."
            )
        self._make, self._made = make_problem, weakref.WeakSet[om.Problem]()
        self._probe = probe = self.fresh()
        probe.driver = ALCDriver(**partition_options(probe.driver))
        if is_spread(problem_of(probe.driver)):
            raise ValueError(
                "compare() runs in one process, and the model is set up across several MPI ranks. "
                "Start the script without mpiexec."
            )
        probe.final_setup()
        refuse_unsupported(probe.driver)
        spans = {name: range(*ends) for name, *ends in _outputs(probe).ranges()}
        self._variables, self._objective, self._constraints = read_goals(probe.driver, spans)
        self._entries = np.concatenate([goal.entries for goal in self._variables])
        self._layout = spans
        self.sign = -1.0 if self._objective.negated else 1.0
        self.start = self.design_of(probe)
        self.disciplines = self._named(disciplines) if disciplines is not None else self._found()
        self.first = self.judge(probe, self.start)
        self.fresh().cleanup()  # to refuse now a function that returns one Problem every time
        probe.cleanup()

    def fresh(self) -> om.Problem:
        """Return a new Problem, which writes no reports unless it names them."""
        with patch.dict(os.environ, OPENMDAO_REPORTS="0"):
            problem = self._make()
        if not isinstance(problem, om.Problem):
            raise TypeError(f"make_problem() must return a Problem, and returned {problem!r}.")
        if problem in self._made:
            raise ValueError(
                "make_problem() returned the same Problem twice, so one architecture would start "
                "where another ended. Create the Problem and its model inside the function."
            )
        self._made.add(problem)
        return problem

    def prepare(self, problem: om.Problem, design: Array) -> None:
        """Finish setting up a new Problem, and give it `design`."""
        problem.final_setup()
        if {name: range(*ends) for name, *ends in _outputs(problem).ranges()} != self._layout:
            raise ValueError("make_problem() returned a model with other variables than before.")
        _outputs(problem).asarray()[self._entries] = design

    def judging_problem(self) -> om.Problem:
        """Return a new Problem that is ready for `judge`, and whose driver records nothing."""
        problem = self.fresh()
        problem.driver = Driver()
        self.prepare(problem, self.start)
        return problem

    def design_of(self, problem: om.Problem) -> Array:
        """Return the design that `problem` holds."""
        return np.array(_outputs(problem).asarray()[self._entries].real)

    def by_name(self, design: Array) -> dict[str, Array]:
        """Return a design by variable, in the units in which each was declared."""
        parts = np.split(design, np.cumsum([goal.entries.size for goal in self._variables])[:-1])
        return {
            goal.name: goal.factor * part + goal.offset
            for goal, part in zip(self._variables, parts, strict=True)
        }

    def starts(self, starts: Starts, seed: int) -> list[Array]:
        """Return the designs to start from."""
        if not isinstance(starts, int | np.integer):
            return [self._given_start(values) for values in starts]
        lower = np.concatenate([goal.lower for goal in self._variables])
        upper = np.concatenate([goal.upper for goal in self._variables])
        start = np.clip(self.start, lower, upper)
        reach = np.where(start == 0, 1.0, np.abs(start) / 2)
        bounded = np.isfinite(lower) & np.isfinite(upper)
        lower = np.where(bounded, lower, np.maximum(lower, start - reach))
        upper = np.where(bounded, upper, np.minimum(upper, start + reach))
        random = np.random.default_rng(seed)
        return [self.start, *(random.uniform(lower, upper) for _ in range(starts - 1))]

    def judge(self, problem: om.Problem, design: Array) -> Verdict:
        """Run the whole model at `design`, and let its solvers converge fully."""
        outputs = _outputs(problem).asarray()
        before, solvers = outputs.copy(), solvers_to_watch(problem.model)
        outputs[self._entries] = design
        try:
            with converging(solvers) if solvers else nullcontext(), np.errstate(all="ignore"):
                problem.run_model()
            objective = self._objective.factor * outputs[self._objective.entries[0]].real
            if not math.isfinite(objective):
                raise om.AnalysisError(f"'{self._objective.name}' is {objective}")
        except Exception as error:
            outputs[:] = before  # which are better guesses for the next design
            return Verdict(math.nan, math.nan, "", f"{type(error).__name__}: {error}")
        goals = (*self._constraints, *self._variables)
        worst, name = max((_violation(goal, outputs.real), goal.name) for goal in goals)
        return Verdict(float(objective + self._objective.offset), worst, name if worst else "")

    def _given_start(self, values: Mapping[str, Any]) -> Array:
        start = self.by_name(self.start)
        for name, value in values.items():
            if name not in start:
                raise ValueError(f"A start names '{name}'. The design variables are {[*start]}.")
            if np.size(value) not in (1, start[name].size) or not np.isfinite(value).all():
                raise ValueError(
                    f"A start gives '{name}' {value!r}, and it takes one finite number or "
                    f"{start[name].size}."
                )
            start[name][:] = np.ravel(value)
        return np.concatenate([(start[g.name] - g.offset) / g.factor for g in self._variables])

    def _found(self) -> Disciplines:
        """Return the subproblems' components. What several subproblems repeat stands apart."""
        driver = self._probe.driver
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", om.DriverWarning)  # each run will give it
                with Assembly(driver, **partition_options(driver)) as assembly:
                    blocks = assembly.layout.blocks
        except Exception:  # each decomposed run will report it, and the others may still work
            top = self._probe.model.system_iter(recurse=False)
            return self._named(system.pathname for system in top)
        homes = defaultdict(list)
        for block in blocks:
            for path in block.systems:
                homes[path].append(block.name)
        disciplines = defaultdict(list)
        for path, names in homes.items():
            disciplines[tuple(names)].append(path)
        return list(disciplines.values())

    def _named(self, paths: Iterable[str]) -> Disciplines:
        systems = {system.pathname: system for system in self._probe.model.system_iter()}
        disciplines: dict[str, list[str]] = {}
        taken: dict[str, str] = {}
        for path in [paths] if isinstance(paths, str) else paths:
            if path not in systems:
                raise ValueError(f"disciplines names '{path}', which is no system's path.")
            components = systems[path].system_iter(include_self=True, typ=Component)
            disciplines[path] = [component.pathname for component in components]
            for member in disciplines[path]:
                if taken.setdefault(member, path) != path:
                    raise ValueError(
                        f"disciplines names '{path}' and '{taken[member]}', which overlap."
                    )
        if not disciplines:
            raise ValueError("disciplines is empty. Name systems' paths, or leave it out.")
        return list(disciplines.values())


def _outputs(problem: om.Problem) -> Any:
    return problem.model.get_nonlinear_vectors()[1]


def _violation(goal: Goal, outputs: Array) -> float:
    """Return the worst excess over a bound, in the user's units, over max(1, |bound|)."""
    value, lower, upper = (
        goal.factor * part + goal.offset for part in (outputs[goal.entries], goal.lower, goal.upper)
    )
    if not np.isfinite(value[np.isfinite(lower) | np.isfinite(upper)]).all():
        return math.inf
    nearest = np.clip(value, lower, upper)
    with np.errstate(invalid="ignore"):
        excess = np.abs(value - nearest) / np.maximum(1.0, np.abs(nearest))
    return float(np.nan_to_num(excess).max(initial=0.0))
