"""Whether the constraints can be met, for a method that has given up without meeting them.

Gaps that a method cannot close may only show its own weakness. A restoration of the whole problem
decides. Its steps are no rounds of the run and their designs are not used, but their cost counts.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from itertools import islice

from ...data.records import Halt, Round, Status
from ...data.structure import Array
from ...session import Session
from ..newton.progress import AtRest
from .idf import idf

_MOST_STEPS = 100


def restore(run: Session, starts: Iterable[Array], met: float) -> Halt | None:
    """Return None if joint steps from some start bring the inconsistency within `met`.

    Else return how they ended, which is `AtRest` only if they came to rest from every start.
    """
    session, endings = copy(run), []  # it stands elsewhere, and adds to the same costs
    session.settings = replace(run.settings, joint_steps=False)  # so it has no one to give way to
    for start in starts:
        nearest: Round | None = None
        try:
            session.begin(start)
            for record in islice(idf(session), _MOST_STEPS):
                if record.accepted and record.inconsistency <= met:
                    return None
                if time.perf_counter() >= run.settings.deadline:
                    return Halt(Status.TIME_LIMIT)
                nearest = record if record.accepted else nearest
            endings.append(Halt(Status.STALLED))
        except Halt as ending:
            ending.evidence = nearest
            endings.append(ending)
    return endings[0] if all(isinstance(one, AtRest) for one in endings) else Halt(Status.STALLED)
