"""What the rest of the package sees of a spread model: a serial one, with a component a piece.

It holds the boundary's vector and nothing else, and is the same on every rank.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np
import openmdao.api as om
from openmdao.core.system import System
from scipy import sparse

from ...coordination.data.structure import Array, Indices
from ...partition.graph import Component, ModelGraph, Variable, ancestors
from ...partition.pieces import Outline
from ..driver import AdaptedDriver, nested_problem
from ..graph import Model, Wiring, known_names
from ..integers import Integers
from ..partials import Differencing
from .boundary import Boundary
from .divided import modes_of

_MOST_DENSE = 100_000
"""A larger Jacobian of a piece is kept sparse."""
_WIDER = 4
"""A piece whose Jacobian takes this many times the whole model's products is matrix-free."""
_GIVEN = "_auto_ivc"
"""The path, in the graph, of all that no piece computes. The partition says nothing of it."""


class Remote(Protocol):
    """The way to the real model, wherever its parts are."""

    def values(self, piece: str, point: Array, guess: Array) -> Array:
        """Run a piece, from the states that went with the results in `guess`."""

    def jacobian(self, piece: str, point: Array, results: Array) -> sparse.coo_array:
        """Return the derivatives of the `results` that a piece gave at `point`."""

    def product(self, piece: str, point: Array, results: Array, mode: str, seed: Array) -> Array:
        """Return those derivatives, or in 'rev' their transpose, times `seed`."""

    def drop_colorings(self, piece: str) -> bool:
        """Have a piece do without colored partials. Tell whether it ever had any to drop."""

    def run(self, after: int, values: Array) -> tuple[int, Array, Exception | None]:
        """Run the whole model on from its run number `after`, at the design in `values`.

        Return the number of this run, the values after it, and any error of post-processing.
        """


class StandIn(om.ExplicitComponent):
    """A piece, as a function from the entries that it reads to those that it has."""

    def __init__(self, boundary: Boundary, piece: str, remote: Remote) -> None:
        super().__init__()
        self.piece, self._remote = piece, remote
        outline, span = boundary.outline, boundary.spans[piece]
        self._differencing = _differencing_of(outline, piece)
        self._shape = len(span), len(boundary.reads[piece])
        self._given: Indices = boundary.gives[piece] - span.start
        self.stands_for_formulas = outline.is_formula(piece)
        systems = (outline.systems[path] for path in (*outline.within(piece), *ancestors(piece)))
        self.stands_for_differences = any(
            system.inexact or system.differencing for system in systems
        ) or not all(outline.systems[path].has_partials for path in outline.live_paths(piece))
        self._is_dense = self._shape[0] * self._shape[1] <= _MOST_DENSE

    def setup(self) -> None:
        self.add_input("x", np.zeros(self._shape[1]))
        self.add_output("y", np.zeros(self._shape[0]))

    def setup_partials(self) -> None:
        if 0 in self._shape:
            return
        if (given := self._differencing) is None:
            one = sparse.coo_array(([0.0], ([0], [0])), self._shape)
            self.declare_partials("y", "x", val=None if self._is_dense else one)
        else:
            self.declare_partials("y", "x", **_in_reals(given)._asdict())

    def compute(self, inputs: Any, outputs: Any) -> None:
        point, results = inputs.asarray(copy=True), outputs.asarray()
        results[self._given] = self._remote.values(self.piece, point, results[self._given])

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        if self._differencing is None and 0 not in self._shape:
            results = self._outputs.asarray()[self._given]
            found = self._remote.jacobian(self.piece, inputs.asarray(copy=True), results)
            found = sparse.coo_array((found.data, (self._given[found.row], found.col)), self._shape)
            self._subjacs_info[f"{self.pathname}.y", f"{self.pathname}.x"]["val"] = (
                found.toarray() if self._is_dense else found
            )

    def _call_user_function(self, *_: Any, **__: Any) -> AbstractContextManager:
        return nullcontext()  # an error has the name of the real component already


class MatrixFreeStandIn(StandIn):
    """One for a piece such as a mesh's geometry, which gives far more values than are responses."""

    def setup_partials(self) -> None:
        pass

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        pass

    def compute_jacvec_product(self, inputs: Any, d_inputs: Any, d_outputs: Any, mode: str) -> None:
        at = self.piece, inputs.asarray(copy=True), self._outputs.asarray()[self._given], mode
        if mode == "fwd":
            d_outputs["y"][self._given] += self._remote.product(*at, d_inputs["x"].copy())
        else:
            d_inputs["x"] += self._remote.product(*at, d_outputs["y"][self._given])


def _stand_in(driver: AdaptedDriver, boundary: Boundary, piece: str, remote: Remote) -> StandIn:
    outline = boundary.outline
    if not (outline.is_replicated(piece) or _differencing_of(outline, piece)):
        own = min(boundary.seeds(piece, mode) for mode in modes_of(driver, boundary, piece))
        if own > _WIDER * boundary.seeds(None, driver._problem()._mode):
            return MatrixFreeStandIn(boundary, piece, remote)
    return StandIn(boundary, piece, remote)


def _in_reals(given: Differencing) -> Differencing:
    """No complex number passes between ranks, so central differences replace complex steps."""
    return Differencing(form="central") if given.method == "cs" else given


def _differencing_of(outline: Outline, piece: str) -> Differencing | None:
    """Return how a piece is differenced as a whole, if OpenMDAO runs it and has no derivatives."""
    if outline.is_replicated(piece):
        return None
    for group in ancestors(piece) if piece else [""]:
        if found := outline.systems[group].differencing:
            return Differencing(*found)
    for path in outline.live_paths(piece):
        groups = (outline.systems[group] for group in ancestors(path))
        if not (outline.systems[path].has_partials or any(g.differencing for g in groups)):
            return Differencing()
    return None


class _IntegersIn(Integers):
    """Integers whose values are in the vector of another group than the driver's model."""

    def __init__(self, root: om.Group, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._root = root


class StandInModel(Model):
    """The pieces have the paths of their systems, and the entries the names of their variables."""

    def __init__(
        self,
        driver: AdaptedDriver,
        integers: Collection[str],
        boundary: Boundary,
        remote: Remote,
    ) -> None:
        self._boundary, self._remote, self.entries = boundary, remote, boundary.entries
        self.mode = driver._problem()._mode
        self.problem = nested_problem("pieces", driver._problem())
        self.root = self.problem.model
        stand_ins = {piece: _stand_in(driver, boundary, piece, remote) for piece in boundary.live}
        self._set_up(stand_ins)

        design, self.objective, self.constraints = boundary.goals
        self.integers = _IntegersIn(self.root, driver, design, integers)
        self.design = [goal for goal in design if goal.name not in self.integers.names]
        self._wiring, self._spans = {}, {self.components[0].pathname: boundary.spans[None]}
        for stand_in in stand_ins.values():
            reads = boundary.reads[stand_in.piece]
            wiring = Wiring(reads, np.ones(len(reads)), np.zeros(len(reads)))
            self._wiring[f"{stand_in.pathname}.x"] = wiring
            self._spans[stand_in.pathname] = boundary.spans[stand_in.piece]
        self._index()

    def _set_up(self, stand_ins: dict[str, StandIn]) -> None:
        """No value ever passes through this Problem's own connections."""
        boundary, root = self._boundary, self.root
        self.problem.options["allow_post_setup_reorder"] = False
        given = "given"
        while given in boundary.outline.systems:
            given += "_"
        values = om.IndepVarComp("values", np.zeros(len(boundary.spans[None])))
        self.systems: dict[str, System] = {"": root, _GIVEN: root.add_subsystem(given, values)}
        self.components = [values]
        designed = {name.rpartition(".")[0] for name in boundary.entries}
        for piece in boundary.pieces.paths:
            if piece == _GIVEN or (piece in designed and piece not in boundary.outline.varying):
                continue
            path = piece or "model"
            for inner in [*reversed([*ancestors(path)]), path]:
                if inner not in self.systems:
                    above, _, name = inner.rpartition(".")
                    system = stand_ins.get(piece, om.ExplicitComponent())
                    added = system if inner == path else om.Group()
                    self.systems[inner] = self.systems[above].add_subsystem(name, added)
            self.components.append(self.systems[path])
            if piece in stand_ins:
                anywhere = np.zeros(len(boundary.reads[piece]), int)
                root.connect(f"{given}.values", f"{path}.x", src_indices=anywhere)
        self.problem.setup()
        self.problem.final_setup()
        self._pass_on_approx_totals()

    def _pass_on_approx_totals(self) -> None:
        """Have a block difference a group's pieces together, and not each by all that it reads.

        Complex steps are more exact, and stay within the pieces unless that takes far more of them.
        """
        boundary = self._boundary
        most = _WIDER * boundary.seeds(None, "fwd")
        for piece in boundary.live:
            for group in ancestors(piece):
                if found := boundary.outline.systems[group].differencing:
                    given = Differencing(*found)
                    if given.method != "cs" or boundary.seeds(piece, "fwd") > most:
                        self.systems[group].stands_for_approx_totals = _in_reals(given)

    def _read_graph(self) -> ModelGraph:
        boundary = self._boundary
        design = frozenset(entry for goal in self.design for entry in goal.entries.tolist())
        components = [Component(_GIVEN, boundary.spans[None], frozenset())]
        for system in self.components[1:]:
            reads = frozenset(self.wiring_of(system).sources.tolist())
            if not isinstance(system, StandIn) and system.pathname in boundary.outline.varying:
                reads = frozenset(sorted(design)[:1])  # so that it is listed as post-processing
            integers = frozenset(self.integers.places.keys() & reads)
            components.append(
                Component(system.pathname, self.outputs_of(system), reads, (), integers)
            )
        outputs = boundary.root._var_allprocs_abs2meta["output"]
        names = known_names(boundary.root, self.entries)
        variables = [
            Variable(names[name], entries, outputs[name]["units"])
            for name, entries in self.entries.items()
        ]
        goals = self.objective, *self.constraints
        responses = frozenset(entry for goal in goals for entry in goal.entries.tolist())
        pieces = boundary.pieces
        return ModelGraph(components, variables, design, responses, pieces.apart, pieces.note)

    def outputs_of(self, system: System) -> range:
        """Return the entries that a piece has."""
        return self._spans.get(system.pathname, range(0))

    def find_output(self, name: str) -> range | None:
        """Return the entries of the source of a name in the real model, if it crosses."""
        try:
            return self.entries.get(self._boundary.root.get_source(name))
        except (KeyError, RuntimeError):
            return None

    def iterates(self, group: str) -> bool:
        """Tell whether the real group has a solver that converges loops."""
        return self._boundary.outline.systems[group].iterates

    def drop_colorings(self, members: Iterable[int]) -> bool:
        """Have some pieces do without colored partials. Tell whether any had them."""
        return True in [self._remote.drop_colorings(self.components[n].piece) for n in members]

    def run(self, driver: om.Driver) -> None:
        """Run the real model at this one's design, and take its values."""
        used = self._boundary.used
        found = self._remote.run(self.whole_run, self.outputs[used])
        self.whole_run, self.outputs[used], self.post_processing_error = found
