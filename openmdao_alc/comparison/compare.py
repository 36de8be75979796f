"""Run one model under several architectures."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real

import openmdao.api as om

from .architectures import Architectures, resolve
from .comparison import Comparison
from .subject import Starts, Subject
from .trial import run_trial


def compare(
    make_problem: Callable[[], om.Problem],
    architectures: Architectures | None = None,
    *,
    starts: Starts = 1,
    seed: int = 0,
    time_limit: float | None = None,
    optimum: float | None = None,
    disciplines: Iterable[str] | None = None,
    disp: bool = False,
) -> Comparison:
    """Optimize one model under several architectures, from the same starts, and measure each alike.

    Parameters
    ----------
    make_problem : callable
        Returns a new Problem that is set up and holds its initial values.
    architectures : list or dict, optional
        Each is a name from docs/comparing.md, a Driver, or a function that returns a new Driver.
        A Driver is copied for every run. The keys of a dict are the labels.
    starts : int or list of dict
        The model's own start and so many less one drawn within the bounds, or each start's design
        variables by name. A variable that lacks a bound is drawn within half its value, or within 1
        of zero.
    seed : int
        For the drawn starts.
    time_limit : float, optional
        The seconds after which a run is stopped. On Windows, or outside the main thread, the
        evaluation under way is finished first.
    optimum : float, optional
        The objective from which errors are measured. By default, the best one found with a
        violation of at most 1e-6.
    disciplines : list of str, optional
        The paths of the systems whose evaluations count. By default, the subproblems.
    disp : bool
        Print a line as each run ends.

    Returns
    -------
    Comparison
        A row a run, whether it succeeded, failed, raised an exception or ran out of time.

    Examples
    --------
    >>> from openmdao_alc.problems import sellar
    >>> [row.status for row in compare(sellar.build, ["MDF", "ALC"]).rows]
    ['SUCCESS', 'SUCCESS']
    """
    makers = resolve(architectures)
    check_settings(starts, time_limit, optimum)
    subject = Subject(make_problem, disciplines)
    trials = {}
    for number, start in enumerate(subject.starts(starts, seed)):
        for label, driver_for in makers.items():
            trials[label, number] = trial = run_trial(subject, driver_for, start, time_limit)
            if disp:
                print(
                    f"{label}, start {number}: {trial.status} at {trial.verdict.objective:.9g}, "
                    f"after {trial.evaluations} + {trial.gradients} evaluations",
                    flush=True,
                )
    return Comparison(subject, trials, optimum)


def check_settings(starts: object, time_limit: object, optimum: object) -> None:
    """Refuse settings that make no sense, before anything is run."""
    if isinstance(starts, Sequence):
        valid = bool(starts) and all(isinstance(start, Mapping) for start in starts)
    else:
        valid = isinstance(starts, Integral) and int(starts) > 0
    if not valid:
        raise ValueError(
            "starts must be a count of 1 or more, or a list of {design variable: value}, and is "
            f"{starts!r}."
        )
    if time_limit is not None and not (isinstance(time_limit, Real) and float(time_limit) > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, and is {time_limit!r}.")
    if optimum is not None and not (isinstance(optimum, Real) and math.isfinite(optimum)):
        raise ValueError(f"optimum must be a finite number, and is {optimum!r}.")
