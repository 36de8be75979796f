"""Going on from the last accepted round in a recorder's file."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import openmdao.api as om

from ..adapter.recording import HeldRecorder, has_started, next_case_number, recorder_paths
from ..coordination.data.records import Restart
from ..coordination.data.structure import Array, Decomposition
from ..reporting.case_file import read_runs
from ..reporting.record import Record, first_difference, labels_of
from .debrief import Recall

PARTITION_RULES = 2
"""Goes up whenever a release splits some model differently. The first release recorded none."""


@dataclass(frozen=True)
class Checkpoint:
    """What a file holds to go on from."""

    path: Path
    header: Record
    round: Record
    """The last round that was accepted."""
    last_number: int
    """The number of the last round of all, after which the counting goes on."""

    @property
    def general(self) -> frozenset[str]:
        """The linking components that the recorded run had found not to be affine."""
        return frozenset(self.header["general"])

    def recalls(self) -> dict[int, Recall]:
        """Return the tasks that give the subproblems back what they had learned."""
        return {
            index: Recall(part["curvature"])
            for index, part in enumerate(self.round["subproblems"])
            if "curvature" in part
        }

    def fits_by_name_only(self, header: Record) -> bool:
        """Tell whether `header` is of the same problem, and is laid out otherwise by no edit.

        Another release or number of ranks may split a model differently, and another OpenMDAO
        order its variables.
        """
        old = self.header
        if not first_difference(old, header) or _problem(old) != _problem(header):
            return False
        by_other_rules = old.get("rules") != header["rules"]
        by_other_rules |= old.get("ranks", 1) != header.get("ranks", 1)
        return (
            by_other_rules
            or bool(old["joins"] or header["joins"])
            or _systems(old) == _systems(header)
        )

    def by_name(self, decomposition: Decomposition, header: Record) -> Checkpoint:
        """Return this checkpoint in the layout of `header`, without what it has no names for."""
        old, round_ = self.header, self.round
        recorded: dict[tuple, float] = {}
        for part, found in zip(old["subproblems"], round_["subproblems"], strict=True):
            recorded.update(zip(_keys(part["variables"]), found["point"], strict=True))
        recorded.update(zip(_keys(old["variables"]), round_["design"], strict=True))

        def start(spans: list[Record], present: Array) -> list[float]:
            return [recorded.get(*pair) for pair in zip(_keys(spans), present, strict=True)]

        parts = zip(header["subproblems"], decomposition.blocks, strict=True)
        moved = {
            "number": round_["number"],
            "design": start(header["variables"], decomposition.master.start),
            "subproblems": [{"point": start(part["variables"], b.start)} for part, b in parts],
        }
        tables = [
            (_link_keys(old), _link_keys(header), ("targets", "multipliers", "weights")),
            (_keys(old["variables"]), _keys(header["variables"]), ("sizes",)),
        ]
        if any(set(before) != set(now) for before, now, _ in tables):
            return replace(self, header=header | {"method": None}, round=moved)
        for before, now, names in tables:
            for name in names:
                values = dict(zip(before, round_[name], strict=True))
                moved[name] = [values[key] for key in now]
        method = {key: old[key] for key in ("driver", "method")}
        return replace(self, header=header | method, round=moved)

    def resume(
        self, decomposition: Decomposition, header: Record
    ) -> tuple[Decomposition, Restart | None]:
        """Return the problem that `header` describes, started from here, or refuse another's.

        Another method's multipliers and weights would mislead, so it passes on only its design.
        """
        if difference := first_difference(self.header, header):
            raise ValueError(
                f"{header['driver']}: hotstart_file '{self.path}' is from another model or "
                f"partition, for {difference}. Leave out hotstart_file to start afresh; to keep "
                "the recorded design as the start, use prob.load_case()."
            )
        blocks = [
            replace(block, start=np.clip(_array(part["point"]), block.lower, block.upper))
            for block, part in zip(decomposition.blocks, self.round["subproblems"], strict=True)
        ]
        master = decomposition.master
        start = np.clip(_array(self.round["design"]), master.lower, master.upper)
        started = Decomposition(blocks, replace(master, start=start))
        if any(self.header[key] != header[key] for key in ("driver", "method")):
            return started, None
        return started, Restart(
            number=self.last_number,
            targets=_array(self.round["targets"]),
            multipliers=_array(self.round["multipliers"]),
            weights=_array(self.round["weights"]),
            sizes=_array(self.round["sizes"]),
            state=_numbers_in(self.round.get("state", {})),
        )


class RecorderFiles:
    """Keeps a recorder from deleting, as it starts, the file that the run is to go on from."""

    def __init__(self) -> None:
        self._held: dict[om.SqliteRecorder, HeldRecorder] = {}
        self._hotstart: Path | None = None
        self._is_recorded = self._has_rounds = False
        self._gone_on_in: Path | None = None

    def guard(self, problem: om.Problem, given: str | os.PathLike | None, is_root: bool) -> None:
        """Find the file `given`, and hold its recorders; away from the root rank, hold them all."""
        self._hotstart, self._has_rounds = None, False
        if given is None and is_root:
            return
        paths = recorder_paths(problem) | {key: held.path for key, held in self._held.items()}
        if given is not None:
            self._hotstart = _locate(given, problem, list(paths.values()))
            self._is_recorded = any(map(self._is_hotstart, paths.values()))
        for recorder, path in paths.items():
            waiting = not has_started(recorder) and recorder not in self._held
            if waiting and (self._is_hotstart(path) or not is_root):
                self._held[recorder] = HeldRecorder(recorder, path)

    def read(self, sizes: Record) -> Checkpoint | None:
        """Return where to go on from: nowhere, if this is the first run to record into the file.

        A script may solve one model in several `sizes`, as it refines a grid. Each goes on from its
        own last run, and a new one starts afresh if this driver has just been at the file.
        """
        path = self._hotstart
        if path is None or (self._is_recorded and not path.exists()):
            return None
        runs = read_runs(path)
        self._has_rounds = bool(runs)
        fitting = [run for run in runs if run.header.get("sizes", sizes) == sizes]
        has_been_here = self._gone_on_in == path
        for run in reversed(fitting if fitting or has_been_here else runs):
            for record in reversed(run.rounds):
                if record["accepted"] and "subproblems" in record:
                    return Checkpoint(path, run.header, record, run.rounds[-1]["number"])
        if self._is_recorded or has_been_here:
            return None
        raise ValueError(
            f"hotstart_file '{path}' holds no accepted round to go on from. "
            "Leave out hotstart_file to start afresh."
        )

    def first_case(self) -> int:
        """Return the number of this run's first case, after those that its file keeps."""
        goes_on = self._is_recorded and self._has_rounds
        return next_case_number(self._hotstart) if self._hotstart and goes_on else 0

    def release(self) -> None:
        """Let the recorders at their files."""
        self._gone_on_in = self._hotstart
        while self._held:
            _, held = self._held.popitem()
            held.release(keep_cases=self._has_rounds and self._is_hotstart(held.path))

    def _is_hotstart(self, path: Path) -> bool:
        other = self._hotstart
        if other is None or not (path.exists() and other.exists()):
            return path == other
        return path.samefile(other)


def _locate(given: str | os.PathLike, problem: om.Problem, recorded: list[Path]) -> Path:
    """A recorder puts a bare name into the output folder, so the same name must find it there."""
    places = [Path(given).expanduser().resolve()]
    if os.path.basename(given) == os.fspath(given):
        places.append((problem.get_outputs_dir() / given).resolve())
    found = [place for place in places if place.exists()]
    own = [place for place in places if place in recorded]
    return next(iter([place for place in own if place in found] or found or own or places))


def _keys(spans: list[Record]) -> list[tuple]:
    """Return what identifies each value, in any partition."""
    return [
        (label.name, label.position, label.block if label.kind == "support" else None)
        for label in labels_of(spans)
    ]


def _link_keys(header: Record) -> list[tuple]:
    keys = _keys(header["variables"])
    return [(part["name"], keys[link]) for part in header["subproblems"] for link in part["links"]]


def _problem(header: Record) -> tuple[bool, set[tuple]]:
    """Return the objective's sense, and the entries of design variables and responses."""
    spans = [header["objective"], *header["variables"], *header["constraints"]]
    for part in header["subproblems"]:
        spans += [*part["variables"], *part["constraints"]]
    kinds = {"design": "design", "shared": "design", "constraint": "limit", "objective": "aim"}
    labels = (label for label in labels_of(spans) if label.kind in kinds)
    entries = {(kinds[label.kind], label.name, label.position, label.units) for label in labels}
    return header["objective"]["factor"] < 0, entries


def _systems(header: Record) -> dict[str, set[str]]:
    return {p["name"]: set(p["systems"]) for p in header["subproblems"] if not p["in_master"]}


def _array(values: list) -> Array:
    return np.array(values, dtype=float)


def _numbers_in(state: Record) -> dict[str, float | list[float]]:
    """Return the entries of a method's state that are numbers. A later release may add others."""
    numbers = {}
    for key, value in state.items():
        try:
            numbers[key] = _array(value).tolist()
        except (TypeError, ValueError):
            continue
    return numbers
