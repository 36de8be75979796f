"""The options that say where a driver's subproblems run."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral

import openmdao.api as om


def declare_execution_options(
    options: om.OptionsDictionary, on_run_parallel: Callable[[object, bool], bool]
) -> None:
    """Add the options that a `Site` reads. `on_run_parallel` is that option's ``set_function``."""
    options.declare(
        "workers", 1, types=Integral, lower=1, desc="Processes on this machine for the subproblems."
    )
    options.declare(
        "run_parallel",
        False,
        types=bool,
        set_function=on_run_parallel,
        desc="Spread the subproblems over the MPI ranks.",
    )
    options.declare(
        "start_method",
        None,
        values=[None, "fork", "loky"],
        desc="How workers start. None forks where that is safe, and else sends loky a clone.",
    )
    options.declare(
        "private_folders",
        None,
        values=[None, True, False],
        desc="Give each process its own working directory. None: if there is an external code.",
    )
    options.declare(
        "blas_threads",
        1,
        types=Integral,
        lower=1,
        allow_none=True,
        desc="BLAS threads in each process during a run. None leaves them as they are.",
    )
