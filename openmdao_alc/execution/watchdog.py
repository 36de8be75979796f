"""Say which subproblem a round is waiting for, while it still waits."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

LEAST_WAIT = 10.0
"""Seconds below which nobody wonders."""
_UNUSUAL = 10.0
"""A task is slow if it takes this many times as long as the longest before it."""
_REMINDERS = 4.0
"""The factor by which the wait grows between two lines about one task."""
_LOOKS = 10
"""How often it looks in `LEAST_WAIT`."""


class Watchdog:
    """Watches one process's tasks. It writes to stderr, since a warning would arrive after them."""

    def __init__(self, start_up: float) -> None:
        """`start_up` is the seconds that came before the rounds. A first task may take as long."""
        self._limit = max(LEAST_WAIT, start_up)
        self._task: tuple[str, float] | None = None

    @contextmanager
    def watching(self, round_number: int, place: str) -> Iterator[None]:
        """Watch the tasks within this context."""
        done = threading.Event()
        thread = threading.Thread(target=self._watch, args=(done, round_number, place), daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @contextmanager
    def task(self, subproblem: str) -> Iterator[None]:
        """Time one task."""
        self._task = _, began = subproblem, time.perf_counter()
        try:
            yield
        finally:
            self._task = None
            self._limit = max(self._limit, _UNUSUAL * (time.perf_counter() - began))

    def _watch(self, done: threading.Event, round_number: int, place: str) -> None:
        told, limit = None, 0.0
        while not done.wait(LEAST_WAIT / _LOOKS):
            if (task := self._task) is None:
                continue
            if (waited := time.perf_counter() - task[1]) > (limit if task is told else self._limit):
                told, limit = task, _REMINDERS * waited
                text = f"has waited {waited:.0f} s for subproblem '{task[0]}', in {place}."
                print(f"Round {round_number} {text}", file=sys.stderr, flush=True)
