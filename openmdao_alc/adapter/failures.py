"""Tell a point at which the model cannot be evaluated from a fault in the model's code."""

from __future__ import annotations

from collections.abc import Callable
from traceback import walk_tb
from types import FrameType

import openmdao.api as om
from openmdao.components.interp_util.outofbounds_error import OutOfBoundsError

from ..coordination.data.structure import EvaluationError

_DIRECT_SOLVERS = ("openmdao.solvers.linear.direct", "openmdao.solvers.linear.petsc_direct_solver")


class DomainError(EvaluationError):
    """A root, a logarithm or the like refused this point. Its `__cause__` is the model's error."""

    __cause__: Exception


def original(error: BaseException) -> BaseException:
    """Return the model's own error, where OpenMDAO has failed in adding its prefix to that."""
    frames = _frames(error)
    in_wrapper = bool(frames) and frames[-1].f_code.co_name == "_call_user_function"
    return (error.__context__ or error) if type(error) is TypeError and in_wrapper else error


def is_bad_point(error: BaseException | None) -> bool:
    """Tell whether an error is one of OpenMDAO's ways to say that another point may do.

    Besides `AnalysisError`, they are a point beyond a table and a singular matrix in a solver.
    """
    if error is None:
        return False
    if isinstance(error := original(error), om.AnalysisError | OutOfBoundsError):
        return True
    modules = [frame.f_globals.get("__name__") for frame in _frames(error)[-1:]]
    return type(error) is RuntimeError and any(m in _DIRECT_SOLVERS for m in modules)


def blame_domain(raised: Exception, repeat: Callable[[], object]) -> None:
    """Raise a `DomainError` if `raised` is an error of arithmetic that `repeat` raises too.

    One that does not come again at the same point is not the point's fault.
    """
    error = original(raised)
    if not isinstance(error, ValueError | ArithmeticError):
        return
    try:
        repeat()
    except Exception as again:
        if type(original(again)) is type(error):
            raise DomainError(f"{type(error).__name__}: {error}") from error


def _frames(error: BaseException) -> list[FrameType]:
    return [frame for frame, _ in walk_tb(error.__traceback__)]
