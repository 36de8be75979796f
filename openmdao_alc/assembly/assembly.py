"""Turn the user's model, as it stands, into a `Decomposition`."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import cache
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray

from ..adapter.goals import refuse_unsupported
from ..adapter.graph import Model
from ..adapter.postprocessing import PostProcessing
from ..adapter.solvers import has_diverged, remnants, solvers_to_watch, start_afresh
from ..adapter.system import Snapshot, forget_linearizations
from ..coordination.data.records import Cost
from ..coordination.data.structure import Array, EvaluationError
from ..evaluation.program import Program, Sum
from ..evaluation.schedule import first_out_of_order
from ..partition.changes import joined
from ..partition.cut import Knots
from ..partition.partition import Partition
from ..partition.placement import IsAffine
from ..partition.search import find_partition, unsplit
from .affine import bent_nearby, holds, looks_affine
from .balances import balances_among, loops_of_states
from .budgets import lift_budgets
from .build import Built
from .entries import Couplings, Entries
from .explain import describe, tabulate
from .formulation import Formulation
from .hidden import HiddenPath, hidden_paths
from .shared_state import paths_through_shared_state
from .sums import inner_sums_hold

__all__ = ["MAX_LINK_SIZE", "Assembly", "refuse_unsupported"]

MAX_LINK_SIZE = 1000
"""The most entries of one variable that are linked, unless the user allows more."""
WIDE_LINKS = 3
"""A subproblem may have as many links in all as this number of the widest variables."""
MOST_JOINS = 3
"""A pass finds one writer for each reader. A model that needs more passes is left whole."""


class Assembly:
    """A context in which a driver's model is decomposed.

    Entering it runs the whole model once, unless it `has_run`. Leaving it by an exception gives
    the model back its values. Nothing else in the model is changed between two calls of a block's
    functions, so these can still be used afterwards.

    `general` names linking components that must not be taken for affine. With another
    `gradient_method` than OpenMDAO's, no block uses its components' partials. A `model` that is
    given serves in place of the driver's own.
    """

    def __init__(
        self,
        driver: om.Driver,
        *,
        partition: Mapping[str, Sequence[str]] | None = None,
        couplings: Couplings | None = None,
        max_link_size: int = MAX_LINK_SIZE,
        general: frozenset[str] = frozenset(),
        has_run: bool = False,
        gradient_method: str = "openmdao",
        integers: Sequence[str] = (),
        model: Model | None = None,
    ) -> None:
        self._integers, self._given_model = integers, model
        self._driver, self._wanted, self._couplings = driver, partition, couplings
        self._max_link_size, self.general, self._has_run = max_link_size, general, has_run
        self._all_differenced = gradient_method != "openmdao"
        self._with_hidden_paths: set[str] = set()
        self._totals: dict[int, Sum] = {}
        self.joins = 0
        """How often subproblems have been joined, for what only running them showed."""

    def __enter__(self) -> Assembly:
        refuse_unsupported(self._driver)
        self.model = model = self._given_model or Model(self._driver, self._integers)
        self._snapshot = Snapshot(model)
        unneeded = sorted(model.graph.varying - model.graph.needed)
        self.post_processing = PostProcessing([model.components[n] for n in unneeded]).__enter__()
        try:
            self._decompose()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.post_processing.__exit__()
        forget_linearizations(self.model.components)
        if error is not None:
            self._snapshot.restore()

    @property
    def unmoved(self) -> set[tuple[str, int]]:
        """The constraints' entries that no variable moves, and whose violation is forgiven."""
        return self._formulation.forgiven

    def describe(self) -> dict[str, Any]:
        """Return the partition and the layout in JSON's types."""
        return describe(self.partition, self.layout, self.decomposition)

    def read_model(self) -> Array:
        """Return the master's variables as they are in the model, which should have just run."""
        return self._built.read_master(self.model.outputs)

    def write_design(
        self, points: Sequence[Array], design: Array, responses: Sequence[Array] | None = None
    ) -> None:
        """Put the blocks' `points` and the master's `design` into the model, and do not run it.

        The blocks' last states become the solvers' guesses. With the blocks' `responses`, the
        objective and the constraints are written too.
        """
        built, outputs = self._built, self.model.outputs
        for system in solvers_to_watch(self.model.root):
            start_afresh(system)
        for program in reversed(built.programs):  # of those that repeat a system, the first counts
            computed, values = program.computed()
            outputs[computed] = values
        for entries, values in zip(
            [*built.variables, built.linked], [*points, design], strict=True
        ):
            count = bisect_left(entries, outputs.size)  # inner sums have no place in the model
            outputs[entries[:count]] = values[:count]
        if responses is not None:
            self._write_responses(design, responses)
        self._keep_within_bounds()
        values = np.concatenate([p[len(e) :] for e, p in zip(built.variables, points, strict=True)])
        self.model.integers.write([entry for own in built.integers for entry in own], values)

    def broken_affine(self) -> frozenset[str]:
        """Return the linking components that the model's last run shows not to be affine.

        So too those that were taken to depend on some inputs only through their sum, and do not.
        """
        model, formulation = self.model, self._formulation
        broken = [e for e, sum_ in formulation.affine.items() if not holds(sum_, e, model.outputs)]
        if formulation.affine and np.isfinite(model.outputs[list(formulation.affine)]).all():
            broken += bent_nearby(model, self._bounds, formulation.linking, formulation.affine)
        results, members = sorted(formulation.nonlinear), formulation.shares[-1].members
        if formulation.inner and not inner_sums_hold(model, members, formulation.inner, results):
            broken += results
        return frozenset(model.graph.components[n].path for n in model.graph.producers(broken))

    def find_hidden_paths(self) -> list[HiddenPath]:
        """Return blocks that pass values to each other outside OpenMDAO's connections."""
        if len(self.decomposition.blocks) == 1:
            return []
        as_run = Snapshot(self.model)
        paths = paths_through_shared_state(self.model, self._built)
        paths = paths or hidden_paths(self.model, self._built)
        as_run.restore()
        return paths

    def probe_costs(self) -> list[Cost]:
        """Return what each block has spent outside the coordination."""
        return [Cost(evaluations=probe.evaluations) for probe in self._built.probes]

    def join_hidden(self, paths: Sequence[HiddenPath]) -> None:
        """Join each writer with its reader, and difference them together."""
        names = [block.name for block in self.decomposition.blocks]
        cause = "'{1}' reads a file or a global that '{0}' writes"
        causes = [cause.format(names[path.writer], names[path.reader]) for path in paths]
        with self._naming_the_driver():
            for path, text in zip(paths, causes, strict=True):
                if path.feeds_back or self._wanted:
                    remedy = "" if path.feeds_back else ", or leave out the partition option"
                    raise ValueError(
                        f"{text}, so they cannot be optimized apart. Pass the values through a "
                        f"connection, or give each its own file{remedy}."
                    )
        pairs = [(path.writer, path.reader) for path in paths]
        reasons = {
            max(pair): f"is joined, for {text}" for pair, text in zip(pairs, causes, strict=True)
        }
        self._with_hidden_paths.update(names[at] for pair in pairs for at in pair)
        self._join(pairs, reasons, causes[0])
        more = f" (and {len(paths) - 1} more like it)" if len(paths) > 1 else ""
        om.issue_warning(
            f"{causes[0]}{more}, so they are joined, and differenced together. To keep them apart, "
            "pass the values through a connection.",
            prefix=self._driver.msginfo,
            category=om.DriverWarning,
        )

    def join_with_sources(self, state: int) -> None:
        """Spare the subproblem that solves for the entry `state` its copies of couplings.

        They go where the coupled model never does, and may carry the state to another root.
        """
        partition, graph = self._partition, self.model.graph
        at = partition.home.get(graph.producer[state])
        if at is None or self._wanted:
            return
        sources = {partition.home.get(n, at) for n in graph.producers(partition.needs[at])} - {at}
        cause = f"copies carried '{graph.variable_of(state).name}' to another root"
        reasons = {max(source, at): f"is joined, for {cause}" for source in sources}
        if sources:
            self._join([(source, at) for source in sources], reasons, cause)

    def _join(self, pairs: list[tuple[int, int]], reasons: dict[int, str], cause: str) -> None:
        self.joins += 1
        partition = self._partition
        can_join = self.joins <= MOST_JOINS and np.max(pairs) < len(partition.subproblems)
        if can_join:  # else the master's block is among them
            partition = joined(partition, pairs, reasons)
        if can_join and len(partition.subproblems) > 1:
            old, new = self._partition, partition
            self._with_hidden_paths = {
                new.subproblems[new.home[number]].name
                for number, at in old.home.items()
                if old.subproblems[at].name in self._with_hidden_paths
            }
        else:
            partition, self._totals = unsplit(self.model.graph, cause), {}
            self._all_differenced |= bool(self._with_hidden_paths)
        self._build(partition, Snapshot(self.model))

    def _decompose(self) -> None:
        model = self.model
        self._designed = np.array(sorted(model.graph.design), np.intp)
        with self._naming_the_driver():
            self._entries = entries = Entries(model, self._couplings)
        self._bounds = bounds = entries.lower.copy(), entries.upper.copy()
        # Whatever would be refused however the probes turn out is refused now.
        asked: list[Sequence[int]] = []

        def assume_affine(members: Sequence[int]) -> bool:
            asked.append(members)
            return True

        loops = loops_of_states(model)
        partition = self._find_partition(assume_affine, {} if self._wanted else loops)

        if not self._has_run:
            self._keep_within_bounds()
            model.integers.write([], np.zeros(0))  # rounds their start
            try:
                self._run_from_start()
            except EvaluationError as error:
                raise om.AnalysisError(
                    f"{self._driver.msginfo}: a part of the model that no design variable reaches "
                    f"cannot be run, so no design can help: {error}"
                ) from error
        just_run = Snapshot(model)

        @cache
        def is_affine(members: tuple[int, ...]) -> bool:
            if any(model.graph.components[number].path in self.general for number in members):
                return False
            return looks_affine(model, bounds, members)

        if asked or loops:
            knots = {number: loops[number] for number in balances_among(model, bounds, loops)}
            partition = self._find_partition(lambda members: is_affine(tuple(members)), knots)
        partition, self._totals = lift_budgets(
            model, bounds, partition, self._wanted or (), self.general
        )
        self._build(partition, just_run)
        self._warn(partition)

    def _build(self, partition: Partition, just_run: Snapshot) -> None:
        model, self._partition = self.model, partition
        self._formulation = Formulation(model, self._bounds, partition, self.general, self._totals)
        just_run.restore()  # the probes have moved some inputs
        every = {share.name for share in self._formulation.shares}
        differenced = every if self._all_differenced else self._with_hidden_paths
        self._built = built = Built(self._formulation, copy(self._entries), differenced)
        just_run.restore()
        self.decomposition, self.layout = built.decomposition, built.layout
        self.partition = tabulate(partition, self._formulation, self.layout)
        with self._naming_the_driver():
            self._refuse_wide({link.name: link.size for link in self.partition.links})
            self._refuse_many({s.name: s.links for s in self.partition.summaries})
            if not any(len(block.start) for block in self.decomposition.blocks):
                names = dict.fromkeys(model.graph.variable_of(e).name for e in self._designed)
                names |= dict.fromkeys(model.integers.names)
                raise ValueError(
                    f"no design variable ({', '.join(map(repr, names))}) reaches the objective or "
                    "a constraint, so there is nothing to optimize. Check the connections."
                )

    def _keep_within_bounds(self) -> None:
        outputs, entries, at = self.model.outputs, self._entries, self._designed
        outputs[at] = np.clip(outputs[at], entries.lower[at], entries.upper[at])

    def _find_partition(self, is_affine: IsAffine, knots: Knots) -> Partition:
        graph = self.model.graph
        with self._naming_the_driver():
            partition = find_partition(graph, is_affine, knots, self._wanted)
            readers = Counter(entry for needs in partition.needs for entry in needs)
            linked = {e for e, count in readers.items() if count > 1 or e not in graph.design}
            self._refuse_wide(Counter(graph.variable_of(entry).name for entry in sorted(linked)))
            subproblems = zip(partition.subproblems, partition.needs, strict=True)
            self._refuse_many(
                {one.name: len(needs.intersection(linked)) for one, needs in subproblems}
            )
        return partition

    def _refuse_wide(self, sizes: Mapping[str, int]) -> None:
        for name, size in sizes.items():
            if size > self._max_link_size:
                raise ValueError(
                    f"'{name}' would link {size} values between subproblems, and max_link_size is "
                    f"{self._max_link_size}. Time grows with the cube of a link's size. Use the "
                    "partition option to put the systems that exchange it into one subproblem, or "
                    "raise max_link_size."
                )

    def _refuse_many(self, counts: Mapping[str, int]) -> None:
        for name, count in counts.items():
            if count > WIDE_LINKS * self._max_link_size:
                raise ValueError(
                    f"subproblem '{name}' would have {count} links, and may have {WIDE_LINKS} "
                    f"times max_link_size, which is {self._max_link_size}. Time grows with the "
                    "cube of their number. Use the partition option to join it with the "
                    "subproblems that it exchanges most with, or raise max_link_size."
                )

    def _run_from_start(self) -> None:
        """Run the whole model, for the constants and for first values of the couplings.

        The coupled model may fail at a start from which the subproblems can still find their way.
        """
        model, graph = self.model, self.model.graph
        before = model.outputs.copy()
        try:
            model.run(self._driver)
            failed = not np.isfinite(model.outputs).all()
        except om.AnalysisError:
            failed = True
        diverged = has_diverged(model.root)
        if not (failed or diverged):
            guessed = remnants(model.root, before) & self._varying_outputs()
            np.copyto(model.outputs, before, where=guessed)
            return
        np.copyto(model.outputs, before, where=diverged | ~np.isfinite(model.outputs))
        program = Program(model, sorted(graph.needed - graph.varying), [], [])
        program.values(np.zeros(0))
        computed, values = program.computed()
        model.outputs[computed] = values

    def _varying_outputs(self) -> NDArray[np.bool_]:
        graph, varying = self.model.graph, np.zeros(len(self.model.outputs), bool)
        for number in graph.varying:
            varying[graph.components[number].outputs] = True
        return varying

    def _write_responses(self, design: Array, responses: Sequence[Array]) -> None:
        formulation, master = self._formulation, self.decomposition.master
        outputs, designed = self.model.outputs, self.model.graph.design

        def write(entry: int, value: float) -> None:
            if entry not in designed:
                outputs[entry] = value

        linking = np.array(design, float)
        for share, block, values in zip(
            formulation.shares, self.decomposition.blocks, responses, strict=True
        ):
            for row, value in zip(share.constraints, values[block.constraint_rows], strict=True):
                write(row.goal.entries[row.position], value)
            first = len(block.links) - len(share.supports)
            linking[block.links[first:]] = values[block.link_rows][first:]
        for row, value in zip(formulation.rows, master.matrix @ linking, strict=False):
            write(row.goal.entries[row.position], value + row.sum.constant)
        total = master.offset + float(master.cost @ design) + sum(float(v[0]) for v in responses)
        write(self.model.objective.entries[0], formulation.sign * total)

    def _warn(self, partition: Partition) -> None:
        def warn(message: str) -> None:
            if not self.general:  # else it has been said before
                om.issue_warning(message, prefix=self._driver.msginfo, category=om.DriverWarning)

        if partition.note:
            warn(
                f"the model is solved as one subproblem, because {partition.note}. "
                "To split it all the same, name its parts in the partition option."
            )
        if pair := first_out_of_order(self.model):
            warn(
                f"'{pair[0]}' runs before '{pair[1]}', which it reads from, and no solver iterates "
                "over them, so one run of the model gives stale values. Reorder them, or give "
                "their group a nonlinear solver."
            )
        terms = (total.terms for total in self._formulation.sums.values())
        couplings = set(self._built.linked).union(*terms) - self.model.graph.design
        for name, entries in self._entries.described.items():
            if couplings.isdisjoint(entries):
                warn(f"couplings names '{name}', which is no coupling in this partition.")

    @contextmanager
    def _naming_the_driver(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self._driver.msginfo}: {error}") from None
