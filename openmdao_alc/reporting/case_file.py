"""Reading the runs in a recorder's file. Only JSON is parsed, and nothing is unpickled."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from .record import FORMAT, VERSION, Record, first_difference

_SQLITE = b"SQLite format 3\0"
_SMALLEST_PAGE = 512
_OF_ANY_PARTITION = (
    "number",
    "accepted",
    "joint",
    "objective",
    "inconsistency",
    "dual_residual",
    "seconds",
)


@dataclass
class Run:
    """The records of one optimization, which may have been resumed any number of times."""

    header: Record = field(default_factory=dict)
    rounds: list[Record] = field(default_factory=list)
    result: Record | None = None

    def add(self, message: Record) -> None:
        """Take in what one case's message holds."""
        if "header" in message:
            if self.rounds and first_difference(self.header, message["header"]):
                self.rounds = [
                    {key: old[key] for key in _OF_ANY_PARTITION if key in old}
                    for old in self.rounds
                ]
            self.header = message["header"]
        if "round" in message:
            if message["round"]["accepted"]:
                self._drop_curvature()
            self.rounds.append(message["round"])
        self.result = message.get("result")

    def _drop_curvature(self) -> None:
        """It is bulky, and only that of the last accepted round is of any use."""
        last = next((record for record in reversed(self.rounds) if record["accepted"]), {})
        for part in last.get("subproblems", ()):
            part.pop("curvature", None)


def read_runs(path: Path) -> list[Run]:
    """Return the runs in a file, oldest first. A recorder that got no case yet has none."""
    runs: list[Run] = []
    foreign = None
    for coordinate, text in _driver_cases(path):
        message = _decode(text, path)
        if message is None:
            foreign = coordinate
            continue
        if "header" in message:
            last = runs[-1].rounds[-1]["number"] if runs and runs[-1].rounds else None
            header = message["header"]
            goes_on = last is not None and header["after_round"] == last
            if not goes_on or runs[-1].header.get("sizes") not in (None, header.get("sizes")):
                runs.append(Run())
        if not runs:
            raise _damaged(path, "its first case is missing")
        runs[-1].add(message)
    if foreign and not runs:
        raise ValueError(
            f"'{path}' was recorded by another driver (its last case is '{foreign}'), so it holds "
            "no coordination. Read it with om.CaseReader, and start from it with prob.load_case()."
        )
    return runs


def _driver_cases(path: Path) -> Iterator[tuple[str, str]]:
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no file '{path}'. A recorder that was given a bare name writes into the "
            "Problem's output folder: prob.get_outputs_dir() / name."
        )
    size = path.stat().st_size
    with path.open("rb") as file:
        if not _SQLITE.startswith(file.read(len(_SQLITE))):
            raise ValueError(f"'{path}' is not a recorder's file. Record with om.SqliteRecorder.")
    if size % _SMALLEST_PAGE:
        raise _damaged(path, "it ends within a page")
    try:
        # Not read-only: SQLite must roll back the write that a killed process left half done.
        with closing(sqlite3.connect(path)) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            if "driver_iterations" in tables:
                # A case at a time: a run that is still recording must never wait long for the lock.
                query = "SELECT iteration_coordinate, msg FROM driver_iterations WHERE id = ?"
                ids = database.execute("SELECT id FROM driver_iterations ORDER BY id").fetchall()
                for case in ids:
                    yield from database.execute(query, case).fetchall()
            elif tables - {"global_iterations"}:  # which is the first table that a recorder makes
                raise ValueError(f"'{path}' is a database, but not an om.SqliteRecorder's.")
    except sqlite3.OperationalError as error:
        raise OSError(f"'{path}' cannot be read now: {error}.") from None
    except sqlite3.DatabaseError as error:
        raise _damaged(path, str(error)) from None


def _decode(text: str | None, path: Path) -> Record | None:
    """Return a message of this package's, or None for anybody else's."""
    if not isinstance(text, str) or f'"{FORMAT}"' not in text[:40]:
        return None
    try:
        message: Record = json.loads(text)
    except json.JSONDecodeError:
        raise _damaged(path, "a case is incomplete") from None
    if message["version"] > VERSION:
        raise ValueError(
            f"'{path}' is in format version {message['version']}, and this openmdao_alc reads up "
            f"to version {VERSION}. Upgrade openmdao_alc."
        )
    return message


def _damaged(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"'{path}' is cut off or damaged ({reason}). If it is a copy, copy it again, together "
        f"with '{path.name}-journal' if there is one."
    )
