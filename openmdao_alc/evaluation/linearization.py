"""The total derivatives of one block, from its components' own partials."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..adapter.integers import is_colored
from ..adapter.partials import (
    Differencing,
    Partials,
    default_differencing,
    differencing_of,
    has_inexact_partials,
    has_partials,
    without_coloring,
)
from ..adapter.system import Unit
from ..coordination.data.structure import Array, Indices
from ..partition.graph import ancestors, loops_in_order
from .chain import WORK_SIZE, Explicit, Stage
from .coupled import Coupled
from .differences import Differences
from .frame import Frame
from .loops import Step, steps_of
from .noise import Findings
from .schedule import schedule
from .sparse_rows import SparseRows, TooDense
from .stages import Stages

SPARSE_OVERHEAD = 50_000
"""Setting up one stage's sparse product takes as long as this many numbers of a dense one."""
SPARSE_COST = 20
"""A number of a sparse product takes as long as this many of a dense one."""
MOST_DIFFERENCED = 1_000_000
"""The largest Jacobian of a component that is held dense for the sake of better steps."""


class Linearization:
    """The derivatives of a frame's results with respect to its variables."""

    def __init__(self, frame: Frame, uncolored: Mapping[int, Differencing]) -> None:
        """The components in `uncolored` are differenced, whatever partials they have."""
        self._frame, self._uncolored = frame, uncolored
        self._partials: list[tuple[Partials, bool]] = []
        self._differences: list[tuple[Differences, bool]] = []
        self.exact = True
        """False if some derivatives are finite differences."""
        self._reads = np.zeros(len(frame.slots), int)
        for number in frame.members:
            self._reads[np.unique(frame.component(number).sources)] += 1
        self._alone = {i.paths[0] for i in frame.items if not (i.sweeps or i.newton)}
        self._stages = self._build_stages()
        self._with_matrices = [
            stage
            for stage in self._stages
            if isinstance(stage, Explicit) or (isinstance(stage, Coupled) and not stage.solving)
        ]

    def update(self, values: Array) -> None:
        """Linearize at `values`, where the components must stand."""
        for part, alone in self._partials:
            part.linearize(alone)
        findings = self._frame.findings
        for at, (differences, alone) in enumerate(self._differences):  # last: they move components
            base = values[differences.rows] if alone else None
            findings[at] = differences.linearize_with_care(
                values, base, findings.get(at, Findings())
            )
        for stage in self._stages:
            stage.update()

    def of(self, results: Indices, weights: Any) -> Array | sparse.csr_array:
        """Return the derivatives of ``weights @ values[results]``, in the cheapest way."""
        frame = self._frame
        directions = min(weights.shape[0], len(frame.variables))
        size = len(frame.slots) * directions
        pays = size > SPARSE_OVERHEAD * (len(self._stages) + 1) and directions > SPARSE_COST
        if pays and len(self._with_matrices) == len(self._stages):
            with suppress(TooDense):
                count = len(frame.variables)
                work = SparseRows(len(frame.slots), count, min(size // SPARSE_COST, WORK_SIZE))
                work.put(frame.variables, sparse.eye_array(count, format="csr"))
                for stage in self._with_matrices:
                    stage.forward_sparse(work)
                return work.product(weights, results)
        return self._dense(results, weights)

    def _dense(self, results: Indices, weights: Any) -> Array:
        """Go forward, or by adjoints if there are fewer responses than variables."""
        variables, slots = self._frame.variables, len(self._frame.slots)
        rows, columns = weights.shape[0], len(variables)
        forward = columns <= rows if self._mode == "auto" else self._mode == "fwd"
        directions, most = columns if forward else rows, max(1, WORK_SIZE // slots)
        jacobian = np.empty((rows, columns))
        for first in range(0, directions, most):
            some = slice(first, min(first + most, directions))
            work = np.zeros((slots, some.stop - first))
            if forward:
                work[variables[some], np.arange(work.shape[1])] = 1.0
                for stage in self._stages:
                    stage.forward(work)
                jacobian[:, some] = weights @ work[results]
            else:
                seeds = weights[some]
                work[results] = (seeds if isinstance(seeds, np.ndarray) else seeds.toarray()).T
                for stage in reversed(self._stages):
                    stage.reverse(work)
                jacobian[some] = work[variables].T
        return jacobian

    def _build_stages(self) -> list[Stage]:
        frame, graph = self._frame, self._frame.model.graph
        groups = self._approximated_together()
        position = {n: at for at, (members, _) in enumerate(groups) for n in members}

        def sources(at: int) -> set[int]:
            members, settings = groups[at]
            found = {position[s] for n in members for s in graph.upstream[n] if s in position}
            return found - {at} if settings else found

        chooser = Stages(
            frame, frame.computed & (frame.results | (self._reads > 0)), frame.model.mode
        )
        stages = []
        for loop in loops_in_order(range(len(groups)), sources):
            parts = [self._derivatives(*groups[at]) for at in loop]
            name = ", ".join(f"'{graph.components[groups[at][0][0]].path}'" for at in loop)
            stages.append(chooser.of(parts, name, len(loop) > 1 or loop[0] in sources(loop[0])))
        self._mode = chooser.mode
        return stages

    def _approximated_together(self) -> list[tuple[list[int], Differencing | None]]:
        """Return lone components that have partials, and the sets that have to be differenced."""
        model = self._frame.model
        groups: dict[str, tuple[list[int], Differencing | None]] = {}
        for number in self._frame.members:
            component = model.components[number]
            path = component.pathname
            # OpenMDAO's default step suits values near 1 only, and takes no notice of bounds.
            settings = self._uncolored.get(number) if has_partials(component) else Differencing()
            if settings is None and _can_be_dense(component):
                settings = default_differencing(component)
            if settings is None and model.graph.integers([number]) and is_colored(component):
                settings = Differencing()
            for group in ancestors(component.pathname):
                if found := differencing_of(model.systems[group]):
                    path, settings = group, found
            groups.setdefault(path, ([], settings))[0].append(number)
        return list(groups.values())

    def _derivatives(
        self, members: Sequence[int], settings: Differencing | None
    ) -> Partials | Differences:
        frame = self._frame
        units = [frame.component(number) for number in members]
        alone = all(unit.system.pathname in self._alone for unit in units)
        if settings is None:
            self._partials.append((frame.partials(units[0]), alone))
            self.exact &= not has_inexact_partials(units[0].system)
            return self._partials[-1][0]

        own, reads = np.zeros(len(frame.slots), bool), np.zeros(len(frame.slots), int)
        for unit in units:
            own[unit.outputs] = True
            reads[np.unique(unit.sources)] += 1
        rows = np.flatnonzero(own & frame.computed & (frame.results | (self._reads > reads)))
        columns = np.flatnonzero(frame.varies & np.where(own, ~frame.computed, reads > 0))
        steps = steps_of(frame, schedule(frame.model, members))
        direct = [step for step in steps if isinstance(step, Unit) and not step.iterates]
        function = partial(_run, frame, steps, rows)
        in_complex = direct if len(direct) == len(steps) else ()
        factors = np.ones(len(frame.slots))
        for unit in units:
            np.maximum.at(factors, unit.sources, np.abs(unit.factor))
        differences = Differences(
            function, rows, columns, settings, frame.bounds, in_complex, factors=factors
        )
        self._differences.append((differences, alone))
        self.exact &= settings.method == "cs" and bool(in_complex)
        return differences


def colored_components(frame: Frame) -> dict[int, Differencing]:
    """Return the components whose partials rest on a coloring, and how to do without it."""
    components = {number: frame.model.components[number] for number in frame.members}
    return {
        number: settings
        for number, component in components.items()
        if (settings := without_coloring(component)) and _can_be_dense(component)
    }


def _can_be_dense(component: Any) -> bool:
    inputs, outputs, _ = component.get_nonlinear_vectors()
    return len(inputs) * len(outputs) <= MOST_DIFFERENCED


def _run(frame: Frame, steps: Sequence[Step], rows: Indices, values: Array) -> Array:
    with frame.calls:
        for step in steps:
            step.run(values)
    return values[rows]
