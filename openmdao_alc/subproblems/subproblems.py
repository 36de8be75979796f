"""Each subproblem as an ``om.Problem``, equation (7), built only when it is asked for."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from ..adapter.recording import has_recorders
from ..adapter.refs import set_constraint_ref
from ..assembly.assembly import Assembly
from ..assembly.layout import BlockLayout
from ..coordination.data.penalty import Penalty
from ..coordination.data.records import Round, SolveStatus
from ..coordination.data.structure import Array, Block
from ..coordination.local.subproblem import Attempt, Subproblem, Watch
from .block_problem import BlockProblem, Undisturbed, Visit
from .components import PenaltyComponent, Proxy, Variables
from .master_problem import MasterProblem


class SubProblem(BlockProblem):
    """One block's objective plus the penalty on its links, within its own constraints."""

    def build(self, block: Block, labels: BlockLayout, targets: Array) -> None:
        """Make the model for `block`."""
        self._block, self._has_warned = block, False
        variables = Variables(labels.variables)
        constraints = Variables(labels.constraints, "constraint:")
        responses = Variables(labels.links, "response:")
        functions = Undisturbed(block.functions, self.parent)
        self._proxy = Proxy(functions, variables, [constraints, responses])
        links = np.arange(len(block.links))
        self._penalty = PenaltyComponent(Variables(labels.links, "target:"), responses, links)
        parts = {"systems": self._proxy, "penalty": self._penalty}
        self._set_up(block, variables, labels.constraints, parts)
        self._penalty.targets.write(self.problem, targets)

    def hold(self, point: Array, penalty: Penalty, objective_size: float) -> None:
        """Take a design and a penalty."""
        self.objective_size = objective_size
        self.variables.write(self.problem, point)
        self._penalty.targets.write(self.problem, penalty.targets)
        self._penalty.write(self.problem, penalty.multipliers, penalty.weights)

    def solve(self, visit: Visit) -> tuple[Array, bool]:
        """Optimize by the built-in SQP method."""
        functions = self._proxy.functions
        subproblem = Subproblem(
            replace(self._block, functions=functions),
            watch=lambda _round, point, _values, _penalty: visit(point),
        )
        penalty, start = self._penalty.read(self.problem), self.variables.read(self.problem)
        self._proxy.functions = subproblem  # which remembers, so that a visit costs nothing
        try:
            report = subproblem.optimize(penalty, start, objective_size=self.objective_size)
        finally:
            self._proxy.functions = functions
        return report.solution.point, report.solution.status is SolveStatus.SOLVED

    def attempt(self, attempt: Attempt) -> Array:
        """Let the Problem's driver do one round's optimization, on the coordination's scales."""
        model, constraints = self.problem.model, self.constraints
        for piece in self.variables:
            sizes = attempt.variable_sizes * self.variables.factors
            model.set_design_var_options(piece.name, ref=np.abs(sizes[piece.entries]))
        for name, entries in self.declared.items():
            sizes = attempt.constraint_sizes * constraints.factors
            set_constraint_ref(model, name, np.abs(sizes[entries]))
        model.set_objective_options("objective", ref0=0.0, ref=attempt.objective_size)

        self.hold(attempt.start, attempt.penalty, attempt.objective_size)
        functions, self._proxy.functions = self._proxy.functions, attempt.subproblem
        try:
            with warnings.catch_warnings():
                # A round may well start where the gradient is zero.
                warnings.filterwarnings("ignore", ".*have no impact", om.DerivativesWarning)
                result = self.problem.run_driver(case_prefix=f"round{attempt.round}")
            failure = None if result.success else "reported a failure"
        except om.AnalysisError as error:  # few drivers step back from a bad point
            failure = f"stopped at a point that cannot be evaluated ({error})"
        finally:
            self._proxy.functions = functions
        point = self.variables.read(self.problem)
        if failure is None and np.isfinite(point).all():
            return point
        if not self._has_warned:
            self._has_warned = True
            om.issue_warning(
                f"In round {attempt.round}, the driver of subproblem '{self._block.name}' "
                f"{failure or 'ended at NaN'}. The built-in optimizer does such rounds instead.",
                category=om.DriverWarning,
            )
        return attempt.start


class Subproblems(Mapping[str, om.Problem]):
    """The sub-Problems by name. One that was handed out stays the same object from run to run."""

    def __init__(self) -> None:
        self._indices: dict[str, int] = {}
        self._drivers: dict[str, Driver] = {}
        self._built: dict[str, SubProblem] = {}
        self._master: MasterProblem | None = None
        self._round: Round | None = None

    def __iter__(self) -> Iterator[str]:
        return iter(self._indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __contains__(self, name: object) -> bool:
        return name in self._indices

    def __repr__(self) -> str:
        return f"<sub-Problems {list(self)}>"

    def __getitem__(self, name: str) -> om.Problem:
        if name not in self._indices:
            raise KeyError(f"There is no subproblem {name!r}. There are {list(self)}.")
        return self._get(name).problem

    def master(self) -> om.Problem:
        """Return the master Problem."""
        if self._master is None:
            self._master = MasterProblem("master", self._parent)
            self._master.build(self._assembly)
            self._show_master(self._master)
        return self._master.problem

    def attach(self, parent: om.Problem, assembly: Assembly) -> None:
        """Go over to a new assembly."""
        self._parent, self._assembly, self._round = parent, assembly, None
        blocks = assembly.decomposition.blocks
        self._indices = {block.name: j for j, block in enumerate(blocks) if not block.in_master}
        self._built = {name: built for name, built in self._built.items() if name in self}
        for name, built in self._built.items():
            built.parent = parent
            self._build(name)
        if self._master is not None:
            self._master.parent = parent
            self._master.build(assembly)

    def hold(self, round_: Round | None) -> None:
        """Have every Problem show `round_`, now or when it is built."""
        self._round = round_
        for name in self._built:
            self._show(name)
        if self._master is not None:
            self._show_master(self._master)

    def set_driver(self, name: str, driver: Driver | None) -> None:
        """Give one subproblem its own driver, or the built-in one again."""
        if driver is None:
            self._drivers.pop(name, None)
        elif not isinstance(driver, Driver):
            raise TypeError(
                f"The driver of subproblem {name!r} must be a driver instance, such as "
                f"om.ScipyOptimizeDriver(), and is {driver!r}."
            )
        elif others := [key for key, old in self._drivers.items() if old is driver and key != name]:
            raise ValueError(
                f"This driver already serves subproblem {others[0]!r}. Give {name!r} a new one."
            )
        else:
            self._drivers[name] = driver
        if name in self._built:
            self._built[name].problem.driver = driver or self._built[name].built_in

    def built(self) -> list[om.Problem]:
        """Return the sub-Problems that exist so far, in the order of the blocks."""
        return [self._built[name].problem for name in self if name in self._built]

    def drivers(self) -> list[Driver]:
        """Return the drivers that the user has set."""
        return list(self._drivers.values())

    def check_drivers(self) -> None:
        """Refuse a driver that was set for a subproblem which does not exist."""
        if unknown := [name for name in self._drivers if name not in self]:
            raise ValueError(
                f"set_subproblem_driver() was called for {unknown}, but the subproblems are "
                f"{list(self)}. Use one of these names; print(driver.partition) explains them."
            )

    def for_coordination(self, block: Block, watch: Watch | None) -> Subproblem:
        """Return a block's subproblem, which uses its Problem only for a driver or a recorder."""
        name = block.name
        if block.in_master or (name not in self._drivers and name not in self._built):
            return Subproblem(block, watch=watch)
        built = self._get(name)
        driver = built.problem.driver
        if driver is built.built_in and not has_recorders(driver):
            return Subproblem(block, watch=watch)
        built.problem.final_setup()  # only then does a driver know whether it uses gradients
        return Subproblem(block, built.attempt, watch, differences=not driver.supports["gradients"])

    def _get(self, name: str) -> SubProblem:
        if name not in self._built:
            self._built[name] = built = SubProblem(name, self._parent)
            if name in self._drivers:
                built.problem.driver = self._drivers[name]
            self._build(name)
            self._show(name)
        return self._built[name]

    def _build(self, name: str) -> None:
        index, decomposition = self._indices[name], self._assembly.decomposition
        block, labels = decomposition.blocks[index], self._assembly.layout.blocks[index]
        self._built[name].build(block, labels, decomposition.master.start[block.links])

    def _show(self, name: str) -> None:
        if self._round is not None:
            index, round_ = self._indices[name], self._round
            span = self._assembly.decomposition.spans[index]
            penalty = Penalty(round_.targets, round_.multipliers, round_.weights).part(span)
            self._built[name].hold(round_.solutions[index].point, penalty, round_.objective_size)

    def _show_master(self, master: MasterProblem) -> None:
        if self._round is not None:
            master.hold(self._round)
