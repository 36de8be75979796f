"""Tell a point at which the model cannot be evaluated from a fault in the model's code."""

from __future__ import annotations

from traceback import walk_tb

import openmdao.api as om
from openmdao.components.interp_util.outofbounds_error import OutOfBoundsError


def is_bad_point(error: BaseException | None) -> bool:
    """Tell whether an error is one of OpenMDAO's ways to say that another point may do.

    Besides `AnalysisError`, they are a point beyond a table and a singular matrix in a solver.
    """
    if isinstance(error, om.AnalysisError | OutOfBoundsError):
        return True
    if type(error) is not RuntimeError:
        return False
    modules = [frame.f_globals.get("__name__") for frame, _ in walk_tb(error.__traceback__)]
    return modules[-1:] == [om.DirectSolver.__module__]
