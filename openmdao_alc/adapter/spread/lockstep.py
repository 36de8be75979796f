"""Make the ranks of a system fail together.

OpenMDAO lets an exception unwind one rank while the others go on to the next transfer, and wait
there for ever. So each step of a system ends with a word among its ranks on how it went.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import openmdao.api as om
from openmdao.core.system import System

from ...partition.pieces import Outline

Agreeing = Callable[[Any], AbstractContextManager]
"""Gives the context that all ranks of a communicator leave with an exception, or none of them."""

_STEPS = ("_solve_nonlinear", "_apply_nonlinear", "_guess_nonlinear", "_linearize")
_LINEAR = ("compute_jacvec_product", "apply_linear", "solve_linear")
"""These run in the innermost loops, and a failure in them is seldom the point's."""


@contextmanager
def lockstep(root: om.Group, outline: Outline, agreeing: Agreeing) -> Iterator[None]:
    """Within the context, an exception in a component or a parallel group reaches all its ranks."""
    with ExitStack() as stack:
        for system in reversed(list(root.system_iter(include_self=True))):
            outlined = outline.systems[system.pathname]
            if outline.is_spread(system.pathname):
                held = _Held(agreeing, system.comm)
                for name in _STEPS:
                    _wrap(stack, system, name, held.in_group)
                    for child in system._subsystems_myproc:
                        _wrap(stack, child, name, partial(held.in_child, child.comm))
            elif system.comm.size > 1 and not (outlined.children or outlined.solitary):
                guard = partial(_guarded, partial(agreeing, system.comm))
                _wrap(stack, system, "_call_user_function", guard)
        yield


@contextmanager
def with_first_ranks_results(components: Iterable[System], comm: Any) -> Iterator[None]:
    """Within the context, all ranks of `comm` go on from what the first one has computed.

    So noise that differs from rank to rank cannot make them take different steps.
    """
    with ExitStack() as stack:
        for component in components:
            _wrap(stack, component, "_call_user_function", partial(_copied, component, comm))
        yield


@contextmanager
def _copied(
    component: System,
    comm: Any,
    original: Callable[..., AbstractContextManager],
    function: str,
    *arguments: Any,
    **keywords: Any,
) -> Iterator[None]:
    with original(function, *arguments, **keywords):
        yield
    if function == "apply_nonlinear":
        comm.Bcast(component._residuals._data)
    elif function in ("compute", "solve_nonlinear", "guess_nonlinear"):
        comm.Bcast(component._outputs._data)


def _wrap(stack: ExitStack, system: System, name: str, wrapper: Callable[..., Any]) -> None:
    if name in vars(system):
        stack.callback(setattr, system, name, vars(system)[name])
    else:
        stack.callback(vars(system).pop, name, None)
    setattr(system, name, partial(wrapper, getattr(system, name)))


@contextmanager
def _guarded(
    agreeing: Callable[[], AbstractContextManager],
    original: Callable[..., AbstractContextManager],
    function: str,
    *arguments: Any,
    **keywords: Any,
) -> Iterator[None]:
    with ExitStack() as stack:
        if function not in _LINEAR:
            stack.enter_context(agreeing())
        with original(function, *arguments, **keywords):
            yield


class _Held:
    """Keeps the error of a parallel group's child until the other ranks have done theirs."""

    def __init__(self, agreeing: Agreeing, comm: Any) -> None:
        self._agreeing, self._comm, self._depth = agreeing, comm, 0
        self._error: Exception | None = None

    def in_group(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
        self._depth += 1
        try:
            with self._agreeing(self._comm):  # so a slow child is never taken for a stuck one
                method(*arguments, **keywords)
        finally:
            self._depth -= 1
            error, self._error = self._error, None
            with self._agreeing(self._comm):
                if error is not None:
                    raise error

    def in_child(
        self, comm: Any, method: Callable[..., Any], *arguments: Any, **keywords: Any
    ) -> None:
        if self._error is None:
            try:
                with self._agreeing(comm):
                    method(*arguments, **keywords)
            except Exception as error:
                if not self._depth:  # it runs as a piece, and its group does not
                    raise
                self._error = error
