"""One architecture from one start. Whatever goes wrong in it is its result."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

import openmdao.api as om
from openmdao.core.driver import Driver
from openmdao.recorders.case_recorder import CaseRecorder

from ..adapter.stock import reason_for_ending
from ..coordination.data.structure import Array
from ..drivers.result import CoordinationResult
from .architectures import DriverFor, mdf
from .claims import refute
from .meter import Meter, TimeIsUp
from .subject import Subject, Verdict


@dataclass
class Trial:
    """What one run did."""

    course: list[tuple[int, Array]]
    """The evaluations spent and the design reached: at the start, at each case, and at the end."""
    status: str = "ERROR"
    message: str = ""
    verdict: Verdict = field(default=Verdict(math.nan, math.nan, ""))
    rounds: int | None = None
    optimizations: int | None = None
    evaluations: int = 0
    gradients: int = 0
    critical_path: int = 0
    seconds: float = 0.0


def run_trial(
    subject: Subject, driver_for: DriverFor, start: Array, time_limit: float | None
) -> Trial:
    """Optimize a new Problem from `start`, and have the whole model judge the end."""
    trial, meter = Trial([(0, start)]), Meter(subject.disciplines)
    try:
        problem = subject.fresh()
        driver = driver_for(problem)
        if not isinstance(driver, Driver):
            raise TypeError(f"the architecture's function must return a Driver, not {driver!r}")
        if not driver.supports["optimization"]:
            raise TypeError(f"{type(driver).__name__} is not an optimizer")
        if driver is not problem.driver:
            problem.driver = driver
        driver.add_recorder(_Course(subject, problem, meter, trial.course))
        subject.prepare(problem, start)
    except Exception as error:
        trial.message = _describe(error)
        return trial

    try:
        came_to_an_end = _optimize(problem, meter, time_limit, trial)
        trial.evaluations, trial.gradients = meter.counts()
        trial.critical_path = meter.critical_path()
        if isinstance(result := driver.result, CoordinationResult):
            trial.rounds = result.iter_count
            trial.optimizations = sum(result.optimizations.values()) if came_to_an_end else None
        design = subject.design_of(problem) if came_to_an_end else trial.course[-1][1]
        trial.course.append((trial.evaluations + trial.gradients, design))
    finally:
        problem.cleanup()
    if not came_to_an_end:  # it may have been left in the middle of a finite difference
        try:
            problem = subject.judging_problem()
        except Exception as error:
            trial.message += f" No Problem could be made to judge the design: {_describe(error)}"
            return trial
    trial.verdict = subject.judge(problem, design)
    if trial.verdict.failure:
        failure = f"The whole model fails at the last design: {trial.verdict.failure}"
        trial.message = f"{trial.message} {failure}".strip()
    elif driver_for is mdf and trial.status == "SUCCESS":
        with suppress(TimeIsUp), _alarm(time_limit):
            if refutation := refute(subject, design, trial.verdict):
                trial.status, trial.message = "VERIFICATION_FAILED", refutation
    return trial


def _optimize(problem: om.Problem, meter: Meter, time_limit: float | None, trial: Trial) -> bool:
    """Run the driver, note its status and time, and return whether it ended by itself."""
    began = time.perf_counter()
    try:
        with meter.attached(problem, time_limit):
            began = time.perf_counter()
            with _alarm(time_limit):
                result = problem.run_driver()
    except TimeIsUp:
        trial.status, trial.message = "TIME_LIMIT", f"Stopped after {time_limit:g} s."
        return False
    except (Exception, SystemExit) as error:
        trial.message = _describe(error)
        return False
    finally:
        trial.seconds = time.perf_counter() - began
    # Some stock drivers have "SUCCESS" for a status, whatever happened.
    failed = "FAIL" if result.exit_status in ("SUCCESS", "", None) else str(result.exit_status)
    trial.status = "SUCCESS" if result.success else failed
    trial.message = "" if result.success else reason_for_ending(problem.driver)
    return True


def _describe(error: BaseException) -> str:
    return " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])


@contextmanager
def _alarm(seconds: float | None) -> Iterator[None]:
    """Break into an evaluation that outlasts the limit, where a timer is to be had."""

    def ring(*_: object) -> NoReturn:
        raise TimeIsUp

    if (
        seconds is None
        or not hasattr(signal, "setitimer")
        or threading.current_thread() is not threading.main_thread()
        or signal.getitimer(signal.ITIMER_REAL)[0]
    ):
        yield
        return
    handler = signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, min(seconds, 1e8))
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


class _Course(CaseRecorder):
    """Keeps the design of each of a driver's cases, and what it had cost by then."""

    def __init__(
        self, subject: Subject, problem: om.Problem, meter: Meter, course: list[tuple[int, Array]]
    ) -> None:
        super().__init__(record_viewer_data=False)
        self._note = lambda: course.append((sum(meter.counts()), subject.design_of(problem)))

    def record_iteration_driver(self, *case: Any) -> None:
        self._note()

    def _ignore(self, *args: Any, **kwargs: Any) -> None:
        """Keep nothing else."""

    record_metadata_system = record_metadata_solver = _ignore
    record_derivatives_driver = record_viewer_data = _ignore
