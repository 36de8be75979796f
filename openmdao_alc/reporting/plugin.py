"""The report ``alc`` in OpenMDAO's reports system."""

from __future__ import annotations

import openmdao.api as om

from ..adapter.reports import is_asked_for, register_after_run
from .history import History
from .page import write_page

NAME = "alc"


def register() -> None:
    """Make the report known to OpenMDAO. This is the ``openmdao_report`` entry point."""
    register_after_run(NAME, report, "Partition and convergence of a decomposed optimization")


def report(problem: om.Problem) -> None:
    """Write the report, if it was asked for and the driver has one. This never costs a result."""
    driver = problem.driver
    if not is_asked_for(NAME, problem) or not hasattr(type(driver), "history"):
        return
    try:
        history = driver.history
    except RuntimeError:  # the run was refused before it had a partition
        return
    if not isinstance(history, History) or not driver._site().is_root:
        return
    try:
        path = problem.get_reports_dir(force=True) / f"{NAME}.html"
        write_page(history, path, driver.result.exit_status, driver.result.message)
    except Exception as error:
        om.issue_warning(
            f"the report '{NAME}' could not be written: {type(error).__name__}: {error}",
            prefix=driver.msginfo,
            category=om.DriverWarning,
        )
