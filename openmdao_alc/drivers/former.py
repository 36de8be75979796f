"""The lines that set up the driver which this one replaces. They may stay in a script."""

from __future__ import annotations

from typing import Any

import openmdao.api as om

_OPTIONS = (
    *("optimizer", "singular_jac_behavior", "singular_jac_tol"),
    *("title", "print_opt_prob", "print_results", "user_terminate_signal", "hist_file"),
    "output_dir",
)
"""Those of ScipyOptimizeDriver and pyOptSparseDriver that mean nothing here."""
_ATTRIBUTES = ("opt_settings", "hist_file", "hotstart_file")


def declare_former_options(options: om.OptionsDictionary) -> None:
    """Add the options that only other drivers have."""
    for name in _OPTIONS:
        options.declare(name, None, desc="Ignored. It lets a script for another driver run as is.")
    options.declare(
        "gradient_method",
        "openmdao",
        values=["openmdao", "pyopt_fd", "snopt_fd"],
        desc="As in pyOptSparseDriver: all but 'openmdao' difference each subproblem as a whole.",
    )


def warn_of_former_settings(driver: Any, has_coloring: bool) -> None:
    """Name, in one warning, all that was set and has no effect."""
    ignored = [f"'{name}'" for name in _OPTIONS if driver.options[name] is not None]
    ignored += [name for name in _ATTRIBUTES if getattr(driver, name, None)]
    if has_coloring:
        ignored.append("the coloring of the whole model's derivatives")
    if ignored:
        om.issue_warning(
            f"ignoring what is meant for another driver: {', '.join(ignored)}. To choose "
            "the optimizer of a subproblem, call set_subproblem_driver().",
            prefix=driver.msginfo,
            category=om.DriverWarning,
        )
