"""On several ranks, an error of the model's own that has brought the method to a stop ends the job.

The model never meant a ``ValueError`` or an ``ArithmeticError`` as a failed point. Stepping back
from one is worth a try. But a batch job that is stuck at it should give its ranks back, with the
traceback and an exit status that shows it, and not spend them on recoveries.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from ..coordination.data.records import Halt, Round, Status
from ..coordination.local.subproblem import Subproblem
from ..coordination.loop import Method
from ..coordination.methods.joint.idf import idf
from ..coordination.session import Session


def raising_when_stuck(method: Method) -> Method:
    """Return the method, changed to raise such an error. Joint steps are a last resort already."""

    def run(session: Session) -> Iterator[Round]:
        try:
            yield from method(session)
        except Halt as halt:
            if halt.status is Status.EVALUATION_FAILED and halt.evidence is not None:
                reasons = (solution.message for solution in halt.evidence.solutions)
                session.run(dict(enumerate(map(_RaiseCause, reasons))))
            raise

    return method if method is idf else run


@dataclass(frozen=True)
class _RaiseCause:
    """A task that raises the model's own error, if that is the `reason` why a block failed."""

    reason: str

    def __call__(self, subproblem: Subproblem) -> None:
        error = getattr(subproblem.block.functions, "domain_error", None)
        if error is not None and self.reason.startswith(f"{type(error).__name__}: "):
            raise error
