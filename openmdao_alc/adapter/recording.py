"""Making a `SqliteRecorder` go on with its file, which it would otherwise delete when it starts."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.recording_manager import _get_all_recorders

_CASE_TABLES = {
    "driver": "driver_iterations",
    "system": "system_iterations",
    "solver": "solver_iterations",
    "problem": "problem_cases",
}
_METADATA_TABLES = ("metadata", "driver_metadata", "system_metadata", "solver_metadata")


def has_recorders(driver: Driver) -> bool:
    """Return whether anything listens to the driver's cases."""
    return bool(driver._rec_mgr.has_recorders())


def recorder_paths(problem: om.Problem) -> dict[om.SqliteRecorder, Path]:
    """Return the file of every `SqliteRecorder` anywhere in `problem`."""
    paths = {}
    for recorder in _get_all_recorders(problem):
        if isinstance(recorder, om.SqliteRecorder):
            path = Path(recorder._filepath)
            if recorder._use_outputs_dir and not recorder._database_initialized:
                path = problem.get_outputs_dir(mkdir=True) / path
            paths[recorder] = path.resolve()
    return paths


def recorder_names(driver: Driver) -> list[str]:
    """Return the file of each of the driver's recorders, or its class if it has none."""
    return [str(getattr(one, "_filepath", type(one).__name__)) for one in driver._rec_mgr]


def iteration_counts(problem: om.Problem) -> list[int]:
    """Return how often each system has run, which numbers the cases that it records."""
    return [system.iter_count for system in problem.model.system_iter(include_self=True)]


def set_iteration_counts(problem: om.Problem, counts: list[int]) -> None:
    """Go on from the `iteration_counts` of the same model in another process."""
    for system, count in zip(problem.model.system_iter(include_self=True), counts, strict=True):
        system.iter_count = count


def has_started(recorder: om.SqliteRecorder) -> bool:
    """Return whether the recorder has opened its file."""
    return bool(recorder._database_initialized)


def next_case_number(path: Path) -> int:
    """Return a driver iteration that no case of the file is filed under, whole or begun."""
    numbers = [-1]
    with closing(sqlite3.connect(path)) as database:
        for kind in ("driver", "system", "solver"):
            table = _CASE_TABLES[kind]
            query = f"SELECT iteration_coordinate FROM {table} ORDER BY id DESC LIMIT 1"
            for (coordinate,) in database.execute(query):
                numbers += map(int, re.findall(r"\|(\d+)", coordinate)[:1])
    return max(numbers) + 1


class HeldRecorder:
    """A recorder that writes to memory, until its file is known to belong to this run."""

    def __init__(self, recorder: om.SqliteRecorder, path: Path) -> None:
        self.path = path
        self._recorder = recorder
        recorder._filepath = ":memory:"
        recorder._use_outputs_dir = False

    def release(self, keep_cases: bool) -> None:
        """Move the recorder to its file, in one transaction."""
        recorder = self._recorder
        recorder._filepath = self.path
        memory = recorder.connection
        if memory is None:  # this rank does not record
            return
        disk = sqlite3.connect(self.path)
        with closing(memory):
            if keep_cases:
                _append(memory, self.path)
            else:
                memory.backup(disk)
        recorder.connection = recorder.metadata_connection = disk
        (recorder._counter,) = disk.execute("SELECT count(*) FROM global_iterations").fetchone()


def _append(memory: sqlite3.Connection, path: Path) -> None:
    """Put the cases in `memory` after those of the file at `path`, and replace its metadata."""
    memory.execute("ATTACH DATABASE ? AS older", (str(path),))
    counts = {
        table: memory.execute(f"SELECT count(*) FROM older.{table}").fetchone()[0]
        for table in (*_CASE_TABLES.values(), "global_iterations")
    }
    with memory:
        for kind, table in _CASE_TABLES.items():
            memory.execute(
                "UPDATE main.global_iterations SET rowid = rowid + ? WHERE record_type = ?",
                (counts[table], kind),
            )
            memory.execute(
                f"UPDATE main.{table} SET counter = counter + ?", (counts["global_iterations"],)
            )
        for table, count in counts.items():
            # By way of negative numbers, so that no two rows ever share a key.
            memory.execute(f"UPDATE main.{table} SET id = -(id + ?)", (count,))
            memory.execute(f"UPDATE main.{table} SET id = -id")
        for table in _METADATA_TABLES:
            memory.execute(f"DELETE FROM older.{table}")
        for table in (*counts, *_METADATA_TABLES):
            memory.execute(f"INSERT INTO older.{table} SELECT * FROM main.{table}")
