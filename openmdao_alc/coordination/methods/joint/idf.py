"""Individual discipline feasible: one optimizer, with copies of the couplings among its variables.

No subproblem is optimized. The blocks are only evaluated, all at once, and the Newton master moves
them all. Such a round is a *joint step*.
"""

from __future__ import annotations

from collections.abc import Iterator

from ...data.records import Round
from ...session import Session
from ..newton.newton import Rounds


def idf(session: Session) -> Iterator[Round]:
    """Optimize the whole problem, a step a round."""
    return Rounds(session, joint=True).run()
