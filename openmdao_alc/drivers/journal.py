"""Telling of a run as it goes: to the screen, to the recorders, and to ``driver.history``."""

from __future__ import annotations

import sqlite3
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..adapter.driver import AdaptedDriver, Cases
from ..adapter.recording import has_recorders, recorder_names
from ..assembly.assembly import Assembly
from ..coordination.data.records import Cost, Outcome, Round, SolveStatus
from ..reporting import progress, record
from ..reporting.case_file import Run
from ..reporting.history import History
from ..reporting.record import Record


class Journal:
    """One call of ``run_driver()``. Every rank keeps the history, and one prints and records."""

    def __init__(self, driver: AdaptedDriver, cases: Cases, is_root: bool) -> None:
        self.run = Run()
        self.costs: dict[str, Cost] = {}
        self.failure: OSError | None = None
        """Why a recorder could not write. Nothing is recorded after that."""
        self._driver, self._cases = driver, cases
        self._prints = is_root and driver.options["disp"]
        self.records = is_root and bool(has_recorders(driver) or driver.options["debug_print"])
        self._started = time.perf_counter()
        self._unwritten: Record = {}
        self._earlier = 0

    def say(self, text: str) -> None:
        """Print `text`, if this run prints."""
        if self._prints:
            print(text, flush=True)

    def begin(self, assembly: Assembly, header: Record) -> None:
        """Start on the rounds of one partition."""
        self._assembly = assembly
        self._names = [block.name for block in assembly.decomposition.blocks]
        if self.run.rounds:  # the method counts from 1 again, and the user's rounds go on
            self._earlier = self._last_round()
            header = header | {"after_round": self._earlier}
        header = header | {"integers": sorted(assembly.model.integers.names)}
        self._unwritten = {"header": header}
        self.run.add(self._unwritten)
        self.say(f"{assembly.partition}\n\n{progress.HEADING}")

    def add(self, round_: Round, debriefs: Sequence[Record] = ()) -> None:
        """Take note of a round, and of what each subproblem had to add to it."""
        seconds = time.perf_counter() - self._started
        round_ = replace(round_, number=self._earlier + round_.number)
        described = record.describe_round(round_, seconds)
        for part, found in zip(described["subproblems"], debriefs, strict=False):
            part.update(found)
        self.run.add({"round": described})
        if self.records:
            points = [solution.point for solution in round_.solutions]
            responses = [solution.values for solution in round_.solutions]
            self._assembly.write_design(points, round_.design, responses)
            state = {"state": round_.state} if round_.accepted else {}
            self._write({"round": described | state}, f"round {round_.number}")
        else:
            self._cases.skip()
        label = self._assembly.layout.objective
        objective = label.factor * round_.objective + label.offset
        self.say(progress.round_line(round_, objective, seconds, self._names))

    def add_trial(self, changes: Mapping[str, int], objective: float, is_kept: bool) -> None:
        """Print how some other values of the integers have done."""
        label, verdict = self._assembly.layout.objective, "no feasible design"
        if np.isfinite(objective):
            value = label.factor * objective + label.offset
            verdict = f"{value:.9g}, better" if is_kept else f"about {value:.4g}, no better"
        values = [f"{name} = {value}" for name, value in changes.items()]
        self.say(f"       with {record.some(values)}: {verdict}")

    def fragile(self) -> list[int]:
        """Return the subproblems that have ended a round because they could not be evaluated."""
        found = {
            index
            for described in self.run.rounds
            for index, part in enumerate(described.get("subproblems", ()))
            if part["status"] == SolveStatus.EVALUATION_FAILED.name
        }
        return sorted(found)

    def charge(self, costs: Sequence[Cost]) -> None:
        """Take note of all that the subproblems of this partition spent, outside rounds too."""
        for name, cost in zip(self._names, costs, strict=True):
            self.costs[name] = self.costs.get(name, Cost()) + cost

    def end(self, outcome: Outcome, objective: float) -> History:
        """Record the model's final values, print the summary, and return the whole history."""
        final = self._earlier + outcome.best.number if outcome.best else None
        ending = {"status": outcome.status.name, "message": outcome.message, "round": final}
        message = {"result": ending}
        self.run.add(message)
        if self.records:
            if np.isfinite(objective):
                self._cases.add_derivatives()
            self._write(message, f"the result, after round {self._last_round()}")
        history = History(self.run)
        if self._prints:
            self.say(progress.summary(history, objective, self.costs))
        return history

    def _last_round(self) -> int:
        return int(self.run.rounds[-1]["number"]) if self.run.rounds else 0

    def _write(self, message: Record, what: str) -> None:
        try:
            self._cases.record(record.encode(self._unwritten | message))
        except (OSError, sqlite3.Error) as error:
            files = " or ".join(f"'{name}'" for name in recorder_names(self._driver))
            self.failure = OSError(
                f"{self._driver.msginfo}: {what} could not be recorded in {files}: {error}. The "
                "Problem holds the best design so far. Make the file writable, with room on its "
                "disk, and run the driver again."
            )
            self.failure.__cause__, self.records = error, False
        self._unwritten = {}
