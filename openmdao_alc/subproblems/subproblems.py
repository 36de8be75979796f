"""Each subproblem as an ``om.Problem``, equation (7), built only when it is asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from ..adapter.partials import declares_step
from ..assembly.assembly import Assembly
from ..coordination.data.penalty import Penalty
from ..coordination.data.records import Round, SolveStatus
from ..coordination.data.structure import Array, Block, Functions, Indices
from ..coordination.local.subproblem import Attempt, Subproblem, Watch
from .black_box import BlackBox
from .block_problem import BlockProblem, Undisturbed, Visit
from .components import PenaltyComponent, Proxy, Variables
from .edits import refused
from .integers import Whole, best_whole, integer_columns
from .limits import Limit, Place, boxed, places_of
from .master_problem import MasterProblem
from .naming import partition_with
from .posing import Sampled, asking, is_spent, pose, uses_gradients


class _Rows:
    """Functions whose responses are picked from those of others, some of them twice."""

    def __init__(self, functions: Functions, rows: Indices) -> None:
        self._functions, self._rows = functions, rows

    def values(self, point: Array) -> Array:
        return self._functions.values(point)[self._rows]

    def jacobian(self, point: Array) -> Array:
        return self._functions.jacobian(point)[self._rows]


class SubProblem(BlockProblem):
    """One block's objective plus the penalty on its links, within its own constraints."""

    def build(self, assembly: Assembly, index: int) -> None:
        """Make the model for the block that has this `index`."""
        block, labels = assembly.decomposition.blocks[index], assembly.layout.blocks[index]
        self._integers = integer_columns(assembly, index)
        self.places = [
            *places_of(block, index),
            *(Place(index, True, at) for at in range(len(block.constraint_lower))),
            *(Place(None, False, link) for link in block.links.tolist()),
        ]
        variables = Variables(labels.variables)
        constraints = Variables(labels.constraints, "constraint:")
        responses = Variables(labels.links, "response:")
        box = np.array([block.lower, block.upper])
        functions = Whole(Undisturbed(block.functions, self.parent), self._integers, box)
        self._proxy = Proxy(functions, variables, [constraints, responses])
        links = np.arange(len(block.links))
        self._penalty = PenaltyComponent(Variables(labels.links, "target:"), responses, links)
        parts = {"systems": self._proxy, "penalty": self._penalty}
        self._set_up(block, variables, labels.constraints, parts, labels.links)
        self._penalty.targets.write(self.problem, assembly.decomposition.master.start[block.links])

    def hold(self, point: Array, penalty: Penalty, objective_size: float) -> None:
        """Take a design and a penalty."""
        self.objective_size = objective_size
        self.variables.write(self.problem, point)
        self._penalty.targets.write(self.problem, penalty.targets)
        self._penalty.write(self.problem, penalty.multipliers, penalty.weights)

    def solve(self, visit: Visit) -> tuple[Array, bool]:
        """Optimize by the built-in SQP method."""
        functions, block = self._proxy.functions, self._edited(self.edits.limits)
        # A response that has a limit is a local constraint too.
        limits, first = self._link_limits(), block.link_rows.start
        limited = np.flatnonzero(np.isfinite(limits).any(axis=0))
        rows = np.r_[0:first, first + limited, first : block.height]
        lower, upper = limits[:, limited]
        block = replace(
            block,
            functions=_Rows(functions, rows),
            constraint_lower=np.r_[block.constraint_lower, lower],
            constraint_upper=np.r_[block.constraint_upper, upper],
            constraint_names=[*block.constraint_names, *(f"link {at}" for at in limited)],
            refs=block.refs
            and block.refs._replace(limits=np.r_[block.refs.limits, np.full(len(lower), np.inf)]),
        )
        subproblem = Subproblem(block, watch=lambda _round, point, _values, _penalty: visit(point))
        penalty, start = self._penalty.read(self.problem), self.variables.read(self.problem)
        # The subproblem remembers, so that a visit costs nothing.
        self._proxy.functions = _Rows(subproblem, np.r_[0:first, block.link_rows.start : len(rows)])
        try:
            solution = best_whole(subproblem, self._integers, penalty, start, self.objective_size)
        finally:
            self._proxy.functions = functions
        return solution.point, solution.status is SolveStatus.SOLVED

    def attempt(self, attempt: Attempt) -> Array | None:
        """Let the Problem's driver do one round's optimization, on the coordination's scales."""
        driver, block, integers = self.problem.driver, attempt.subproblem.block, self._integers
        box = held = np.array([block.lower, block.upper])
        if driver.supports["integer_design_vars"]:
            box, free = held.copy(), self._edited(self.edits.limits)
            box[:, integers] = np.ceil(free.lower[integers]), np.floor(free.upper[integers])
        if self.has_driver and ((box[0] == box[1]).all() or is_spent(driver, attempt)):
            return attempt.start
        posed = pose(driver, attempt, box, integers, self.variables, self.constraints)
        self._pose(*posed.scaling)
        self.hold(attempt.start, attempt.penalty, attempt.objective_size)
        sampled = None if uses_gradients(driver) else Sampled(driver, attempt, box)
        whole = Whole(sampled or attempt.subproblem, integers, box)
        functions, own = self._proxy.functions, self._block
        self._proxy.functions, self._block = whole, boxed(own, box)
        try:
            with asking(driver, posed.tolerance):
                point, failure = self._drive(attempt.round)
        finally:
            self._proxy.functions, self._block = functions, own
        if failure is None:
            return sampled.best if sampled else whole.rounded(point)
        self._warn_once(attempt.round, failure)
        return None


class Subproblems(Mapping[str, om.Problem]):
    """The sub-Problems by name. One that was handed out stays the same object from run to run."""

    def __init__(self) -> None:
        self._indices: dict[str, int] = {}
        self._drivers: dict[str, Driver] = {}
        self._built: dict[str, SubProblem] = {}
        self._master: MasterProblem | None = None
        self._round: Round | None = None
        self._refusals: list[tuple[str, str]] = []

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
            self._master = MasterProblem("master", "the master", self._parent)
            self._master.build(self._assembly)
            self._show_master(self._master)
        return self._master.problem

    def attach(self, parent: om.Problem, assembly: Assembly) -> None:
        """Go over to a new assembly, with what the user has done to the Problems."""
        for owner in self._owners():
            owner.read_edits()
        self._parent, self._assembly, self._round = parent, assembly, None
        blocks = assembly.decomposition.blocks
        self._indices = {block.name: j for j, block in enumerate(blocks) if not block.in_master}
        for name, built in self._built.items():
            is_set = built.edits or built.edits.refusals or built.must_run
            if name not in self and is_set and name not in self._drivers:
                reason = f"the subproblems are now {list(self)}. Keep it with the partition option"
                self._refusals.append((built.title, reason))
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

    def running_master(self) -> MasterProblem | None:
        """Return the master if it has a driver or a recorder."""
        return self._master if self._master is not None and self._master.must_run else None

    def check_drivers(self) -> None:
        """Refuse a driver that was set for a subproblem which does not exist."""
        if unknown := [name for name in self._drivers if name not in self]:
            remedy = "Use one of these names; print(driver.partition) explains them."
            if partition := partition_with(self._assembly, unknown):
                remedy = f"To set your systems apart, give the driver partition={partition}"
            raise ValueError(
                f"set_subproblem_driver() was called for {unknown}, but the subproblems are "
                f"{list(self)}. {remedy}"
            )

    def limits(self) -> list[Limit]:
        """Return the limits that were set on the Problems, or raise for any other edit."""
        refusals, self._refusals = self._refusals, []
        for owner in self._owners():
            refusals += [(owner.title, reason) for reason in owner.edits.take_refusals()]
            if names := list(dict.fromkeys(owner.edits.rescaled)):
                owner.edits.rescaled.clear()
                om.issue_warning(
                    f"The scaling of {names} in {owner.title} is not used, since each round scales "
                    "the Problem for its driver. Give a ref on the whole model.",
                    category=om.DriverWarning,
                )
        if refusals:
            raise ValueError(refused(refusals))
        return [limit for owner in self._owners() if owner.edits for limit in owner.limits()]

    def for_coordination(self, block: Block, watch: Watch | None) -> Subproblem:
        """Return a block's subproblem, which uses its Problem only for a driver or a recorder."""
        name = block.name
        if block.in_master or (name not in self._drivers and name not in self._built):
            return Subproblem(block, watch=watch)
        built = self._get(name)
        driver = built.problem.driver
        if not built.must_run:
            return Subproblem(block, watch=watch)
        built.problem.final_setup()  # only then does a driver know whether it uses gradients
        if uses_gradients(driver):
            return Subproblem(block, built.attempt, watch)
        paths = self._assembly.layout.blocks[self._indices[name]].systems
        has_step = any(declares_step(self._assembly.model, path) for path in paths)
        return BlackBox(block, built.attempt, watch, differences=not has_step)

    def _owners(self) -> list[BlockProblem]:
        return [*self._built.values(), *([self._master] if self._master else [])]

    def _get(self, name: str) -> SubProblem:
        if name not in self._built:
            self._built[name] = built = SubProblem(name, f"subproblem '{name}'", self._parent)
            if name in self._drivers:
                built.problem.driver = self._drivers[name]
            self._build(name)
            self._show(name)
        return self._built[name]

    def _build(self, name: str) -> None:
        self._built[name].build(self._assembly, self._indices[name])

    def _show(self, name: str) -> None:
        if self._round is not None:
            index, round_ = self._indices[name], self._round
            span = self._assembly.decomposition.spans[index]
            penalty = Penalty(round_.targets, round_.multipliers, round_.weights).part(span)
            self._built[name].hold(round_.solutions[index].point, penalty, round_.objective_size)

    def _show_master(self, master: MasterProblem) -> None:
        if self._round is not None:
            master.hold(self._round)
