"""Split the model anew, and go on, where a run shows that its partition rested on an error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..adapter.system import Snapshot
from ..assembly.assembly import Assembly
from ..coordination.data.records import Outcome, Status
from ..coordination.data.settings import Settings
from ..execution.site import Site
from .journal import Journal
from .verification import WholeModel

Attempt = Callable[[Assembly, Settings], tuple[Outcome, WholeModel]]
"""Optimizes on one partition. It returns what came of it, and the judge of its designs."""
Reassemble = Callable[[frozenset[str], int | None], Assembly]
"""Takes the components that are not affine, and the entry of a state that has changed roots."""


def until_the_partition_holds(
    assembly: Assembly,
    settings: Settings,
    attempt: Attempt,
    reassemble: Reassemble,
    site: Site,
    journal: Journal,
) -> tuple[Outcome, WholeModel]:
    """Return the last attempt, and leave the model at its best design or else at the start."""
    start, strayed = Snapshot(assembly.model), None
    while True:
        outcome, whole = attempt(assembly, settings)
        if not settings.maxiter:
            return outcome, whole
        settings = replace(settings, maxiter=settings.maxiter - outcome.rounds)
        can_repeat = settings.maxiter > 0 and outcome.status is not Status.TIME_LIMIT
        has_strayed = strayed is None and whole.strayed is not None
        if outcome.best is None:
            start.restore()
        elif outcome.status is not Status.SUCCESS and not (
            can_repeat and (has_strayed or whole.broken_affine)
        ):
            with site.turn():
                outcome = whole.conclude(outcome, outcome.best, journal.fragile())
        if not (can_repeat and (has_strayed or whole.broken_affine - assembly.general)):
            return outcome, whole
        if has_strayed:
            strayed = whole.strayed
            journal.say("\nA subproblem found another root. Going on from the whole model's.\n")
        else:
            names = ", ".join(sorted(whole.broken_affine))
            journal.say(f"\nNot affine after all, so going into the master: {names}\n")
        if not whole.was_asked:
            start.restore()  # the false prediction may have led anywhere
        assembly = reassemble(assembly.general | whole.broken_affine, strayed)
