"""OpenMDAO's registry of reports."""

from __future__ import annotations

from collections.abc import Callable

import openmdao.api as om
from openmdao.utils import reports_system


def register_after_run(name: str, write: Callable[[om.Problem], None], description: str) -> None:
    """Register a report that follows every ``run_driver()``, unless it is registered already."""
    if name in reports_system._reports_registry:
        return
    report = om.register_report(name, write, description, "Problem", "run_driver", "post")
    for _, hook in report.hooks:
        hook["ncalls"] = None  # a report of the first run alone would mislead after a second


def is_asked_for(name: str, problem: om.Problem) -> bool:
    """Return whether the user has named that report for `problem`."""
    return bool(problem._has_active_report(name))
