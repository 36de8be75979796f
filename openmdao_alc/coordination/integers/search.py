"""A local search over the integers, in which each choice is judged by its continuous optimum.

Prices only say which choices to try first. It ends when no change of one integer by one step does
better. Trials leave no rounds of their own: their cost is charged to the next round that is kept.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, repeat

import numpy as np

from ..data.records import Cost, Halt, Outcome, Restart, Round, Status
from ..data.settings import Settings
from ..data.structure import Array, Decomposition
from ..local.subproblem import Subproblem
from ..local.tasks import Answer, Executor, Task
from ..loop import Method, coordinate
from ..stopping.diagnosis import explain
from .choices import Choice, Choices, Places
from .proposals import Proposals
from .survey import cuts_at
from .trials import LIMITS, Trial, is_lost, is_resting

Tell = Callable[[Mapping[str, int], float, bool], None]
"""Hears of a trial: the integers that it changed, its objective, and whether it is kept."""
Verify = Callable[[Round], str | None]

_PATIENCE = 8
"""Proposals in a row that may fail. Each adds a cut, and a convex problem seldom needs more."""
_MEANING = "Of the integers, this only means that no change of one of them by one step does better."
_ENDINGS = (*LIMITS, Status.UNBOUNDED, Status.VERIFICATION_FAILED)


def search(
    decomposition: Decomposition,
    method: Method,
    executor: Executor,
    settings: Settings,
    *,
    places: Places,
    tell: Tell = lambda changes, objective, is_kept: None,
    observe: Callable[[Round], None] = lambda record: None,
    verify: Verify = lambda record: None,
    restart: Restart | None = None,
) -> Outcome:
    """Do as `coordinate`, for a problem that has integer variables at these `places`."""
    meter = _Meter(executor, len(decomposition.blocks), restart.number if restart else 0)
    first = meter.number
    run = _Search(decomposition, Choices(decomposition, places), method, meter, settings, observe)
    outcome = run.finish(run.descend(restart, tell), verify)
    return replace(outcome, rounds=meter.number - first, costs=meter.costs)


class _Meter:
    """An executor that adds up what all solves cost, and counts the rounds that are kept."""

    def __init__(self, executor: Executor, blocks: int, number: int) -> None:
        self._executor, self.number = executor, number
        self.costs, self._unreported = [Cost()] * blocks, [Cost()] * blocks

    def run(
        self, tasks: Mapping[int, Task[Answer]], round_number: int = 0
    ) -> dict[int, tuple[Answer, Cost]]:
        answers = self._executor.run(tasks, self.number + 1)
        for index, (_, cost) in answers.items():
            self.costs[index] += cost
            self._unreported[index] += cost
        return answers

    def ask(self, tasks: Mapping[int, Task[Answer]]) -> dict[int, Answer]:
        answers = self.run(tasks)
        return {index: answers[index][0] for index in tasks}

    def keep(self, record: Round) -> Round:
        """Count a round, and give it all that was spent since the last."""
        self.number = record.number
        costs, self._unreported = self._unreported, [Cost()] * len(self.costs)
        return replace(record, costs=costs)


class _Search:
    _best: Trial
    _shown: Trial
    """The best of those whose rounds were kept."""

    def __init__(
        self,
        decomposition: Decomposition,
        choices: Choices,
        method: Method,
        meter: _Meter,
        settings: Settings,
        observe: Callable[[Round], None],
    ) -> None:
        self._decomposition, self._choices, self._method = decomposition, choices, method
        self._meter, self._settings, self._observe = meter, settings, observe
        self._last_round = meter.number + settings.maxiter
        self._tried: dict[Choice, Trial] = {}
        self._proposals = Proposals([])

    def descend(self, restart: Restart | None, tell: Tell) -> Status | None:
        """Go from choice to better choice. Return the limit that cuts this short, if one does."""
        first = self._solve(self._choices.start, None, is_kept=True, in_haste=True, restart=restart)
        self._best = self._shown = first
        step = np.zeros(len(self._best.choice), int)
        while (status := self._best.outcome.status) not in _ENDINGS:
            before = self._best
            for choice, in_haste in self._candidates(step):
                if (known := self._tried.get(choice)) and (in_haste or not known.is_hasty):
                    continue
                if limit := self._limit():
                    return limit
                trial = self._solve(choice, before, in_haste=in_haste)
                pairs = zip(self._choices.names, choice, before.choice, strict=True)
                changes = {name: new for name, new, old in pairs if new != old}
                tell(changes, trial.objective, trial.beats(before))
                if trial.beats(before):
                    self._go_to(trial)
                if self._best is not before:
                    step = np.subtract(choice, before.choice)
                    break
            else:
                return self._limit()
        return status

    def finish(self, limit: Status | None, verify: Verify) -> Outcome:
        """Prove the best choice's design, or say why the search has not succeeded."""
        best, tol = self._best, self._settings.tol
        if limit:
            if limit is (outcome := self._shown.outcome).status:
                return outcome
            reason = "not all the integers' neighbouring values have been tried"
            message = explain(self._decomposition, limit, reason, None, tol)
            return replace(outcome, status=limit, message=message)
        if best.is_feasible and (reason := self._choices.runaways(best.choice)):
            message = explain(self._decomposition, Status.UNBOUNDED, reason, None, tol)
            return replace(best.outcome, status=Status.UNBOUNDED, message=message)
        if best.is_feasible or best.is_hasty or best is not self._shown:
            best = self._solve(best.choice, best, is_kept=True, verify=verify)
        outcome = best.outcome
        if outcome.status is not Status.SUCCESS:
            if outcome.status in LIMITS and self._shown.beats(best):
                outcome = replace(outcome, best=self._shown.outcome.best)
            others = f"No other of the {len(self._tried)} choices of integers tried did better."
            return replace(outcome, message=f"{outcome.message} {others}")
        for trial in map(self._tried.__getitem__, self._choices.neighbours(best.choice)):
            if not trial.is_conclusive(best.objective):
                number = int(np.flatnonzero(np.subtract(trial.choice, best.choice))[0])
                message = (
                    f"The design is optimal for its integers, but it is not known whether "
                    f"{self._choices.names[number]} = {trial.choice[number]} does better. There: "
                    f"{trial.outcome.message}"
                )
                return replace(outcome, status=trial.outcome.status, message=message)
        return replace(outcome, message=f"{outcome.message} {_MEANING}")

    def _limit(self) -> Status | None:
        if self._meter.number >= self._last_round:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.perf_counter() >= self._settings.deadline else None

    def _candidates(self, step: np.ndarray) -> Iterator[tuple[Choice, bool]]:
        """Yield the choices to try from the best one, and whether a hasty verdict will do."""
        best, choices = self._best.choice, self._choices
        yield from zip(chain(self._suggestions(), self._proposed()), repeat(True))
        if np.count_nonzero(step) == 1:  # where prices mislead, single steps alone would crawl
            yield choices.moved(best, 2 * step), True
        neighbours = sorted(choices.neighbours(best), key=self._proposals.estimate)
        for in_haste in (True, False):
            yield from zip(neighbours, repeat(in_haste))

    def _proposed(self) -> Iterator[Choice]:
        """Yield the choices that the cuts rate best. Each is to be tried before the next."""
        best, choices = self._best, self._choices
        if (menus := choices.menus(best.choice)) != self._proposals.menus:
            self._proposals = Proposals(menus)
        latest = best
        for _ in range(_PATIENCE):
            if self._limit():
                break
            self._survey(latest)
            if (choice := self._proposals.best(best.choice, best.objective, self._tried)) is None:
                break
            yield choice
            latest = self._tried[choice]

    def _suggestions(self) -> Iterator[Choice]:
        """Yield the best choice with the integers that each block's own optimizer would prefer."""
        choices = self._choices
        tasks = dict.fromkeys(range(len(choices.numbers)), _suggestion)
        for index, point in self._meter.ask(tasks).items():
            if point is not None:
                step, numbers = np.zeros(len(choices.names), int), choices.numbers[index]
                step[numbers] = point[choices.columns[index]] - np.take(self._best.choice, numbers)
                yield choices.moved(self._best.choice, step)

    def _survey(self, trial: Trial) -> None:
        if trial.outcome.best:
            self._meter.ask(self._choices.holds(trial.choice, True))
            self._proposals.cuts += cuts_at(
                trial, self._choices, self._proposals.menus, self._meter.ask
            )

    def _go_to(self, trial: Trial) -> None:
        """Keep a trial's choice. If it is feasible, that takes a round, which can be resumed."""
        if trial.is_feasible:
            trial = self._solve(trial.choice, trial, is_kept=True)
        if trial.beats(self._best):
            self._best = trial
            self._shown = trial if trial.is_feasible else self._shown

    def _solve(
        self,
        choice: Choice,
        near: Trial | None,
        *,
        is_kept: bool = False,
        in_haste: bool = False,
        verify: Verify = lambda record: None,
        restart: Restart | None = None,
    ) -> Trial:
        """Solve a choice's problem, from the design of one `near` it if that is feasible.

        Unless its rounds are kept, it does without the blocks' own optimizers, and ends once it is
        sure to be worse than that one. In haste, it ends once it seems to be infeasible.
        """
        meter, settings, rounds = self._meter, self._settings, list[Round]()
        start = near.outcome.best if near and near.is_feasible else None
        to_beat = start.objective if start and not is_kept else np.inf

        def observe(record: Round) -> None:
            if is_kept:
                self._observe(meter.keep(record))
            rounds.append(record)
            if is_lost(record, to_beat) or (in_haste and is_resting(rounds)):
                raise Halt(Status.ITERATION_LIMIT)

        if is_kept:
            settings = replace(settings, maxiter=self._last_round - meter.number)
        if start:
            penalty = start.targets, start.multipliers, start.weights
            restart = Restart(meter.number, *penalty, start.sizes, {})
        meter.ask(self._choices.holds(choice, not is_kept))
        problem = self._choices.problem(choice, start)
        outcome = coordinate(
            problem, self._method, meter, settings, observe=observe, verify=verify, restart=restart
        )
        trial = Trial(choice, outcome, settings.tol)
        if rounds and is_lost(rounds[-1], to_beat):
            trial = trial._replace(outcome=replace(outcome, status=Status.SUCCESS, best=rounds[-1]))
        elif in_haste and is_resting(rounds):
            outcome = replace(outcome, status=Status.INFEASIBLE)
            trial = trial._replace(outcome=outcome, is_hasty=True)
        self._tried[choice] = trial
        return trial


def _suggestion(subproblem: Subproblem) -> Array | None:
    return subproblem.memory.extras.pop("suggestion", None)
