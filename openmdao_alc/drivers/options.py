"""The options that every driver has, and checks of their values."""

from __future__ import annotations

import math
import os
from numbers import Integral, Real

import openmdao.api as om

from ..assembly.assembly import MAX_LINK_SIZE


def positive(name: str, value: float | None) -> None:
    """Check an option whose value, if it has one, must be above zero."""
    if value is not None and not 0 < value < float("inf"):
        raise ValueError(f"Option '{name}' must be a positive number, and is {value}.")


def a_number(name: str, value: float | None) -> None:
    """Check an option whose limits NaN would slip through."""
    if value is not None and not math.isfinite(value):
        raise ValueError(f"Option '{name}' must be a finite number, and is {value}.")


def declare_shared_options(options: om.OptionsDictionary) -> None:
    """Declare the options that do not depend on the architecture."""
    declare = options.declare
    declare(
        "tol",
        1e-6,
        types=Real,
        check_valid=positive,
        desc="Tolerance on the scaled inconsistency and on optimality alike.",
    )
    declare(
        "maxiter", 200, types=Integral, lower=0, desc="The most rounds, rejected ones included."
    )
    declare(
        "time_limit",
        None,
        types=Real,
        allow_none=True,
        check_valid=positive,
        desc="Seconds from the start of run_driver(), after which no further round begins.",
    )
    declare("disp", True, types=(bool, int), desc="Print the partition, each round and a summary.")
    declare(
        "partition",
        None,
        types=dict,
        allow_none=True,
        desc="{subproblem name: [system paths]}, in place of the automatic partition.",
    )
    declare(
        "couplings",
        None,
        types=dict,
        allow_none=True,
        desc="{coupling name: {'lower', 'upper', 'ref'}}: bounds and sizes for couplings.",
    )
    declare(
        "max_link_size",
        MAX_LINK_SIZE,
        types=Integral,
        lower=1,
        desc="The most entries that one link between subproblems may have.",
    )
    declare(
        "hotstart_file",
        None,
        types=(str, os.PathLike),
        allow_none=True,
        desc="A recorder's file, from whose last accepted round to go on.",
    )
    declare(
        "record_subproblems",
        False,
        types=bool,
        desc="Keep every point that each subproblem evaluates, for History.iterations().",
    )
