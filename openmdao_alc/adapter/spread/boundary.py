"""The few variables that cross between pieces, and where each rank has its share of them.

They make up a vector of their own, the same on every rank. An *entry* is one of its scalars.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.system import System

from ...coordination.data.structure import Array, Indices
from ...partition.graph import ancestors
from ...partition.pieces import Outline, Pieces
from ..goals import read_goals
from ..graph import read_wiring
from .survey import comm_of, component_of


class Places(NamedTuple):
    """Where this rank has some values of a list, in one of a system's vectors."""

    local: Indices
    listed: Indices
    speaks: NDArray[np.bool_]
    """Of all the copies of a value on a system's ranks, this is true for one."""
    factor: Array
    offset: Array
    """The vector holds ``(value + offset) * factor``."""

    def write(self, vector: Array, values: Array) -> None:
        """Put this rank's share of the listed `values` into a vector."""
        vector[self.local] = (values[self.listed] + self.offset) * self.factor

    def gather(self, comm: Any, vector: Array, size: int) -> Array:
        """Return all the listed values of some outputs. All ranks of `comm` must call this."""
        values = np.zeros(size)
        for at, theirs in comm.allgather(
            (self.listed[self.speaks], vector[self.local[self.speaks]])
        ):
            values[at] = theirs
        return values


class Boundary:
    """Numbers the design variables, the responses, and what one live piece reads from another."""

    def __init__(self, driver: om.Driver, outline: Outline, pieces: Pieces) -> None:
        """All ranks must call this together."""
        self.root = root = driver._problem().model
        self.outline, self.pieces = outline, pieces
        self.systems: dict[str, System] = {s.pathname: s for s in root.system_iter(True)}
        """Those that this rank has."""
        self.live = [path for path in pieces.paths if outline.live_in[path]]
        self._piece_of = {c: path for path in self.live for c in outline.live_paths(path)}

        self.entries: dict[str, range] = {}
        """By the absolute name of an output."""
        self.spans: dict[str | None, range] = {}
        """By the piece that computes them, or None for those that no live component does."""
        self.size = 0
        crossing = self._crossing(driver)
        for piece in (None, *self.live):
            first = self.size
            for name in crossing[piece]:
                size = int(root._var_allprocs_abs2meta["output"][name]["global_size"])
                self.entries[name] = range(self.size, self.size + size)
                self.size += size
            self.size = max(self.size, 1)  # the stand-ins' inputs need a source outside them
            self.spans[piece] = range(first, self.size)

        self.goals = design, objective, constraints = read_goals(driver, self.entries)
        self.designed: Indices = np.unique(np.concatenate([goal.entries for goal in design]))
        self.reads: dict[str, Indices] = self._read_by_pieces()
        """The entries that each live piece depends on."""
        responses = [goal.entries for goal in (objective, *constraints)]
        self.used: Indices = np.unique(
            np.concatenate([self.designed, *responses, *self.reads.values()])
        )
        """The others never leave their ranks."""
        computed = np.setdiff1d(self.used, self.designed)
        self.gives: dict[str, Indices] = {
            piece: computed[slice(*np.searchsorted(computed, [span.start, span.stop]))]
            for piece, span in self.spans.items()
            if piece is not None
        }

    def seeds(self, piece: str | None, mode: str) -> int:
        """Return how many products make up the Jacobian of a piece, or of the whole model."""
        if piece is not None:
            return len((self.reads if mode == "fwd" else self.gives)[piece])
        design, objective, constraints = self.goals
        goals = design if mode == "fwd" else [objective, *constraints]
        return sum(len(goal.entries) for goal in goals)

    def names_of(self, entries: Indices) -> list[str]:
        """Return the output that has each entry."""
        names, stops = list(self.entries), [span.stop for span in self.entries.values()]
        return [names[at] for at in np.searchsorted(stops, entries, side="right")]

    def outputs(self, system: System, entries: Indices) -> Places:
        """Return the places of some sorted entries among the outputs of a system."""
        parts = []
        for name, start, stop in system._outputs.ranges():
            if name in self.entries:
                first = self.entries[name].start + self._offset_of(name)
                own = np.arange(first, first + stop - start)
                parts.append((start, own, self._speaks(name, "output"), 1.0, 0.0))
        return _places(parts, entries)

    def inputs(self, piece: str) -> Places:
        """Return the places of all that a piece reads from outside, among its inputs."""
        parts, inside = [], self.systems[piece]._var_allprocs_abs2meta["output"]
        for name, start, _ in self.systems[piece]._inputs.ranges():
            source = self.root._conn_global_abs_in2out[name]
            if source in self.entries and source not in inside:
                sources, factor, offset = read_wiring(self.root, name, self.entries[source])
                parts.append((start, sources, self._speaks(name, "input"), factor, offset))
        return _places(parts, self.reads[piece])

    def speaks_for(self, system: System) -> NDArray[np.bool_]:
        """Return for which of a system's outputs this rank has the one copy that counts."""
        speaks = np.zeros(len(system._outputs), bool)
        for name, start, stop in system._outputs.ranges():
            speaks[start:stop] = self._speaks(name, "output")
        return speaks

    def _crossing(self, driver: om.Driver) -> dict[str | None, list[str]]:
        """Return them by piece, in an order that does not depend on the number of ranks."""
        sources = {name: meta["source"] for name, meta in driver._designvars.items()}
        names = [sources[name] for name in sorted(sources)]
        others = {meta["source"] for meta in driver._responses.values()}
        for name, source, target, _, _ in self.outline.connections:
            pieces = self._piece_of.get(source), self._piece_of.get(target)
            if None not in pieces and pieces[0] != pieces[1]:
                others.add(name)
        crossing = defaultdict(list)
        for name in dict.fromkeys([*names, *sorted(others)]):
            crossing[self._piece_of.get(component_of(name))].append(name)
        return crossing

    def _read_by_pieces(self) -> dict[str, Indices]:
        root, is_designed = self.root, np.zeros(self.size, bool)
        is_designed[self.designed] = True
        own: dict[str, list[Indices]] = defaultdict(list)
        for name in root._var_abs2meta["input"]:
            piece, source = (
                self._piece_of.get(component_of(name)),
                root._conn_global_abs_in2out[name],
            )
            if piece is not None and source in self.entries and self._speaks(name, "input"):
                entries = read_wiring(root, name, self.entries[source]).sources
                is_coupling = self._piece_of.get(component_of(source), piece) != piece
                own[piece].append(entries[is_designed[entries] | is_coupling])
        found = {
            piece: [np.flatnonzero(is_designed[span.start : span.stop]) + span.start]
            for piece, span in self.spans.items()
            if piece is not None
        }
        for theirs in comm_of(root).allgather({p: np.concatenate(own[p]) for p in own}):
            for piece, entries in theirs.items():
                found[piece].append(entries)
        return {piece: np.unique(np.concatenate(parts)) for piece, parts in found.items()}

    def _offset_of(self, name: str) -> int:
        component = self.systems[component_of(name)]
        if not component._var_abs2meta["output"][name]["distributed"]:
            return 0
        sizes = component._var_sizes["output"][:, component._var_allprocs_abs2idx[name]]
        return int(sizes[: component.comm.rank].sum())

    def _speaks(self, name: str, side: str) -> bool:
        path = component_of(name)
        component = self.systems[path]
        if any(self.systems[system]._par_fd_id for system in (path, *ancestors(path))):
            return False
        return bool(component._var_abs2meta[side][name]["distributed"] or component.comm.rank == 0)


def _places(parts: list[tuple[int, Indices, bool, Any, Any]], entries: Indices) -> Places:
    """Each part is a variable: where it starts, its entries, and the rest of a `Places`."""
    none = np.zeros(0, np.intp)
    found = [(none, none, np.zeros(0, bool), np.zeros(0), np.zeros(0))]
    for start, own, *rest in parts:
        at = np.flatnonzero(np.isin(own, entries))
        speaks, factor, offset = (np.broadcast_to(item, own.shape)[at] for item in rest)
        found.append((start + at, np.searchsorted(entries, own[at]), speaks, factor, offset))
    return Places(*map(np.concatenate, zip(*found, strict=True)))
