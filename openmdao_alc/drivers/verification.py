"""The last word on a design: the user's whole model, run as any other driver would run it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from openmdao.core.driver import Driver

from ..adapter.failures import is_bad_point
from ..adapter.solvers import converging, solvers_to_watch
from ..assembly.assembly import Assembly
from ..assembly.states import states_of
from ..coordination.data.records import Halt, Outcome, Round, Status
from ..coordination.data.structure import Array, EvaluationError
from ..coordination.stopping.diagnosis import explain
from ..subproblems.limits import Limit

_WITH_GAPS = 2.0
"""How many times `tol` of its terms a constraint may be broken: by its own error, and by gaps."""
_AGREEMENT = 10.0
"""How many times `tol` the whole model may differ from the subproblems, whose gaps add up."""
_ON_USERS_SCALE = 100.0
"""How many times `tol` of its bound or ``ref`` anything may be off, however large its terms."""
_ROUNDING = 100 * np.finfo(float).eps
"""The share of its terms that is round-off in a value."""
_ANOTHER_ROOT = 0.1
"""A state that differs by this share of itself has not just been converged more loosely."""
_MOST_COMPLAINTS = 3
_MOST_RUNS = 4
"""After this many runs, a failed optimization tries no second design to leave the model at."""


class WholeModel:
    """Runs the whole model at a round's design, and judges what it gives."""

    def __init__(
        self, driver: Driver, assembly: Assembly, tol: float, limits: Sequence[Limit] = ()
    ) -> None:
        """The model must stand as its last whole run left it. `limits` hold beside its own."""
        self._limits = limits
        self._driver, self._assembly, self._tol = driver, assembly, tol
        self._model = model = assembly.model
        self._states = states_of(model)
        self._states_at_start = self._own_states = self._blocks_states = model.outputs[self._states]
        objective = model.outputs[model.objective.entries]
        self._at_start = np.nan_to_num(np.r_[assembly.read_model(), objective], posinf=0, neginf=0)
        self._has_failed, self._runs = False, 0
        self._post_processing_error: Exception | None = None
        self.was_asked = False
        """Whether the method has offered a design as its answer."""
        self.broken_affine: frozenset[str] = frozenset()
        """The linking components that the last run showed not to be affine after all."""
        self.strayed: int | None = None
        """The entry of a state that a subproblem has on another root than the whole model."""

    def run(self, round_: Round) -> str | None:
        """Leave the model converged at the round's design, or say why it cannot be."""
        return self.run_at([solution.point for solution in round_.solutions], round_.design)

    def run_at(self, points: Sequence[Array], design: Array) -> str | None:
        """Do the same at the blocks' `points` and the master's `design`.

        Its solvers start from its last whole run, as under any other driver. From a subproblem's
        states, they would confirm whichever root that has wandered to.
        """
        model = self._model
        self._assembly.write_design(points, design)
        from_blocks, self._blocks_states = model.outputs.copy(), model.outputs[self._states]
        model.outputs[self._states] = self._own_states
        solvers = solvers_to_watch(model.root) if len(self._states) else []
        error = self._try(converging(solvers) if solvers else nullcontext())
        if len(self._states) and (error or not np.isfinite(model.outputs[self._states]).all()):
            model.outputs[:] = from_blocks  # which also clears what the failure left elsewhere
            self._assembly.write_design(points, design)
            error = self._try(nullcontext())
        self._post_processing_error = (
            self._assembly.post_processing.reveal() or model.post_processing_error
        )
        self._has_failed = error is not None
        if error:
            return f"the whole model fails at this design: {error}"
        if np.isfinite(states := model.outputs[self._states]).all():
            self._own_states = states
        self.broken_affine = self._assembly.broken_affine()
        return None

    def _try(self, context: AbstractContextManager) -> Exception | None:
        self._runs += 1
        try:
            with context:
                self._model.run(self._driver)
        except Exception as error:
            if not (isinstance(error, EvaluationError) or is_bad_point(error)):
                raise
            return error
        return None

    def conclude(self, outcome: Outcome, best: Round, fragile: Sequence[int]) -> Outcome:
        """Leave the model at the `best` round of a run that failed, and add what that shows."""
        error = self._leave(best, fragile)
        if error and error not in outcome.message:
            return replace(outcome, message=f"{outcome.message} Besides, {error}")
        if failure := self._post_processing_error:
            besides = f"Besides, post-processing fails at this design, and gives NaN: {failure}"
            outcome = replace(outcome, message=f"{outcome.message} {besides}")
        # Limits that are not the model's own may be the conflict.
        limited = self._driver.options["couplings"] or self._limits
        if outcome.status is Status.INFEASIBLE and not limited and self._is_feasible():
            reason = "the subproblems do not agree, though this design meets the constraints"
            message = explain(self._assembly.decomposition, Status.STALLED, reason, best, self._tol)
            return replace(outcome, status=Status.STALLED, message=message)
        return outcome

    def _leave(self, round_: Round, fragile: Sequence[int]) -> str | None:
        """Leave the model at the best design of a run that failed, or say why it cannot be.

        The subproblems in `fragile` have met points that they cannot evaluate, and may stand at the
        edge of those. If the master's values are over that edge, their own copies are taken.
        """
        error = self.run(round_)
        if np.isfinite([self.objective(), *self._assembly.read_model()]).all():
            return error
        design = round_.design.copy()
        for index in fragile:
            block = self._assembly.decomposition.blocks[index]
            copied = block.copies >= 0
            design[block.links[copied]] = round_.solutions[index].point[block.copies[copied]]
        if np.array_equal(design, round_.design) or self._runs >= _MOST_RUNS:
            return error
        return self.run(replace(round_, design=design))

    def _is_feasible(self) -> bool:
        """Tell whether the last run met every constraint, by no scale but the constraint's own."""
        for goal in self._model.constraints:
            values = self._model.outputs[goal.entries]
            if not (goal.excess(values) <= _ROUNDING * abs(values)).all():
                return False
        return not self._has_failed

    def couplings_on_bounds(self, round_: Round) -> list[str]:
        """Return the couplings that the round's design has at a bound of theirs."""
        master, design = self._assembly.decomposition.master, round_.design
        room = np.minimum(design - master.lower, master.upper - design)
        labels = self._assembly.layout.variables
        found = (labels[i] for i in np.flatnonzero(room <= self._tol * round_.sizes).tolist())
        return list(dict.fromkeys(label.name for label in found if label.kind == "coupling"))

    def objective(self) -> float:
        """Return the objective of the last run in the user's units, or NaN if that run failed."""
        goal = self._model.objective
        return np.nan if self._has_failed else goal.stated(self._model.outputs[goal.entries]).item()

    def complaint(self, round_: Round) -> str | None:
        """Return what the whole model finds wrong with the round's design, or None."""
        self.was_asked = True
        if error := self.run(round_):
            return error
        if self.broken_affine:
            # Closing the gaps further cannot mend a false prediction.
            names = ", ".join(f"'{name}'" for name in sorted(self.broken_affine))
            raise Halt(Status.VERIFICATION_FAILED, f"{names} was taken for affine, and is not")
        found = [
            *self._violations(round_),
            *self._beyond_limits(round_),
            *self._disagreements(round_),
        ]
        if not found and (failure := self._post_processing_error):
            if not is_bad_point(failure):
                raise failure
            return f"the whole model fails at this design: {failure}"
        if found and (sentence := self._on_another_root()):
            raise Halt(Status.VERIFICATION_FAILED, sentence)
        found.sort(key=lambda item: -np.nan_to_num(item[0], nan=np.inf))
        texts = [text for _, text in found[:_MOST_COMPLAINTS]]
        if len(found) > len(texts):
            texts.append(f"and {len(found) - len(texts)} more")
        return "in the whole model, " + "; ".join(texts) if texts else None

    def _allowed(self, round_: Round, share: float, terms: Array, users: Array) -> Array:
        """Return `share` times `tol` of the terms, but no more than the user would overlook.

        Where there are no terms, the user's scale counts alone. Measured noise is overlooked too.
        """
        overlooked = np.maximum(_ON_USERS_SCALE * self._tol * users, _ROUNDING * terms)
        allowed = np.minimum(np.where(terms > 0, share * self._tol * terms, np.inf), overlooked)
        return np.maximum(allowed, share * round_.noise * terms)

    def _violations(self, round_: Round) -> Iterator[tuple[float, str]]:
        terms = self._terms(round_)
        for goal in self._model.constraints:
            values = self._model.outputs[goal.entries]
            allowed = self._allowed(round_, _WITH_GAPS, terms[goal.name], goal.limit_sizes)
            allowed += _ROUNDING * np.abs(values)
            excess, bounded = goal.excess(values), np.isfinite([goal.lower, goal.upper]).any(axis=0)
            for i in np.flatnonzero(bounded & ~(np.isfinite(values) & (excess <= allowed))):
                entry = f"{goal.name}[{i}]" if len(values) > 1 else goal.name
                value, lower, upper = goal.stated(np.r_[values[i], goal.lower[i], goal.upper[i]])
                text = f"{entry} = {value:.9g} is outside [{lower:.9g}, {upper:.9g}]"
                yield float(excess[i]) / float(allowed[i]), text

    def _beyond_limits(self, round_: Round) -> Iterator[tuple[float, str]]:
        """Hold the whole model to the limits that were set on the sub-Problems and the master."""
        if not self._limits:
            return
        goals, terms = {goal.name: goal for goal in self._model.constraints}, self._terms(round_)
        linked = self._assembly.read_model()
        for owner, place, *sides in self._limits:
            label = place.label(self._assembly.layout)
            lower, upper = label.factor * np.array(sides) + label.offset
            if label.kind == "constraint":
                goal, at = goals[label.name], label.position
                value = goal.stated(self._model.outputs[goal.entries])[at]
                size, ref = terms[label.name][at], goal.limit_sizes[at]
            elif place.is_constraint:  # the definition of a sum, which is an equality already
                continue
            elif place.block is None:
                value = label.factor * linked[place.entry] + label.offset
                size = ref = round_.sizes[place.entry]
            else:
                found = round_.solutions[place.block].point[place.entry]
                value, size, ref = label.factor * found + label.offset, abs(found), abs(found)
            allowed = label.factor * self._allowed(round_, _WITH_GAPS, size, ref)
            allowed += _ROUNDING * abs(value) + np.finfo(float).tiny
            if not lower - allowed <= value <= upper + allowed:
                text = f"{label.text} = {value:.9g} is outside [{lower:.9g}, {upper:.9g}]"
                yield max(lower - value, value - upper) / allowed, f"{text}, as set on {owner}"

    def _terms(self, round_: Round) -> dict[str, Array]:
        """Return the size of the terms that make up each entry: zero if no variable moves it."""
        layout = self._assembly.layout
        judged = [(layout.rows, round_.row_sizes)] + [
            (block.constraints, solution.constraint_sizes)
            for block, solution in zip(layout.blocks, round_.solutions, strict=True)
        ]
        terms = {goal.name: np.zeros(len(goal.entries)) for goal in self._model.constraints}
        for labels, sizes in judged:
            for label, size in zip(labels, sizes, strict=True):
                if label.kind == "constraint" and np.isfinite(size):
                    terms[label.name][label.position] = size
        for name, position in self._assembly.unmoved:
            terms[name][position] = 0.0
        return terms

    def _disagreements(self, round_: Round) -> Iterator[tuple[float, str]]:
        """Compare the couplings and the objective with the subproblems', in the model's units."""
        layout, master = self._assembly.layout, self._assembly.decomposition.master
        assert master.refs is not None
        goal, labels = self._model.objective, [*layout.variables, layout.objective]
        actual = np.r_[self._assembly.read_model(), layout.sign * self._model.outputs[goal.entries]]
        found = np.r_[round_.design, round_.objective]
        sizes = np.maximum(round_.sizes, np.abs(round_.design))
        sizes = np.r_[sizes, round_.objective_size * len(layout.blocks)]
        users = np.abs([found, self._at_start, np.r_[master.refs.variables, goal.refs]]).max(axis=0)
        allowed = self._allowed(round_, _AGREEMENT, sizes, users) + _ROUNDING * np.abs(found)
        with np.errstate(invalid="ignore"):
            errors = np.abs(actual - found) / allowed
        for at in np.flatnonzero(~(errors <= 1)):
            if (label := labels[at]).kind in ("coupling", "objective"):
                whole, parts = label.factor * np.r_[actual[at], found[at]] + label.offset
                text = f"{label.text} = {whole:.9g}, where the subproblems found {parts:.9g}"
                yield errors[at], text

    def _on_another_root(self) -> str:
        """Note and name a state that the last run found far from where its subproblem has it."""
        whole, parts = self._model.outputs[self._states], self._blocks_states
        least = _ON_USERS_SCALE * self._tol * np.abs(self._states_at_start).clip(min=1.0)
        far = np.maximum(_ANOTHER_ROOT * np.maximum(np.abs(whole), np.abs(parts)), least)
        for at in np.flatnonzero(np.abs(whole - parts) > far)[:1]:
            self.strayed = int(self._states[at])
            name = self._model.graph.variable_of(self.strayed).name
            return (
                f"the whole model's solver finds {name} = {whole[at]:.6g}, where the subproblems "
                f"have {parts[at]:.6g}. If its equation has several roots, bound it to one"
            )
        return ""
