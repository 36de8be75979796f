"""The last word on a design: the user's whole model, run as any other driver would run it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from openmdao.core.driver import Driver

from ..adapter.driver import constraint_bounds
from ..adapter.failures import is_bad_point
from ..adapter.graph import run_model
from ..assembly.assembly import Assembly
from ..coordination.data.records import Outcome, Round, Status
from ..coordination.data.structure import Array
from ..coordination.session import Halt
from ..coordination.stopping.diagnosis import explain

_AGREEMENT = 10.0
"""How many times `tol` the whole model may differ from the subproblems, whose gaps add up."""
_ROUNDING = 100 * np.finfo(float).eps
_MOST_COMPLAINTS = 3
_MOST_RUNS = 4
"""With the one at the start, the whole model runs five times at most."""


class WholeModel:
    """Runs the whole model at a round's design, and judges what it gives."""

    def __init__(self, driver: Driver, assembly: Assembly, tol: float) -> None:
        self._driver, self._assembly, self._tol = driver, assembly, tol
        self._has_failed, self._runs = False, 0
        self.was_asked = False
        """Whether the method has offered a design as its answer."""
        self.broken_affine: frozenset[str] = frozenset()
        """The linking components that the last run showed not to be affine after all."""

    def run(self, round_: Round) -> str | None:
        """Leave the model converged at the round's design, or say why it cannot be."""
        points = [solution.point for solution in round_.solutions]
        self._assembly.write_design(points, round_.design)
        self._runs += 1
        try:
            run_model(self._driver)
        except Exception as error:
            if not is_bad_point(error):
                raise
            self._has_failed = True
            return f"the whole model fails at this design: {error}"
        self._has_failed = False
        self.broken_affine = self._assembly.broken_affine()
        return None

    def conclude(self, outcome: Outcome, best: Round, fragile: Sequence[int]) -> Outcome:
        """Leave the model at the `best` round of a run that failed, and add what that shows."""
        error = self._leave(best, fragile)
        if error and error not in outcome.message:
            return replace(outcome, message=f"{outcome.message} Besides, {error}")
        bounded_couplings = self._driver.options["couplings"]  # their bounds may be the conflict
        if outcome.status is Status.INFEASIBLE and not bounded_couplings and self._is_feasible():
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
        for name, value in self._driver.get_constraint_values(driver_scaling=False).items():
            value, (lower, upper) = np.ravel(value), constraint_bounds(self._driver, name)
            if not (np.maximum(lower - value, value - upper) <= _ROUNDING * abs(value)).all():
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
        if self._has_failed:
            return np.nan
        (value,) = self._driver.get_objective_values(driver_scaling=False).values()
        return float(np.ravel(value)[0])

    def complaint(self, round_: Round) -> str | None:
        """Return what the whole model finds wrong with the round's design, or None."""
        self.was_asked = True
        if error := self.run(round_):
            return error
        if self.broken_affine:
            # Closing the gaps further cannot mend a false prediction.
            names = ", ".join(f"'{name}'" for name in sorted(self.broken_affine))
            raise Halt(Status.VERIFICATION_FAILED, f"{names} was taken for affine, and is not")
        found = [*self._violations(round_), *self._disagreements(round_)]
        found.sort(key=lambda item: -np.nan_to_num(item[0], nan=np.inf))
        texts = [text for _, text in found[:_MOST_COMPLAINTS]]
        if len(found) > len(texts):
            texts.append(f"and {len(found) - len(texts)} more")
        return "in the whole model, " + "; ".join(texts) if texts else None

    def _violations(self, round_: Round) -> Iterator[tuple[float, str]]:
        values = self._driver.get_constraint_values(driver_scaling=False)
        values = {name: np.ravel(value).astype(float) for name, value in values.items()}
        for name, sizes in self._constraint_sizes(round_, values).items():
            value, (lower, upper) = values[name], constraint_bounds(self._driver, name)
            bounded = np.isfinite(lower) | np.isfinite(upper)
            with np.errstate(invalid="ignore", divide="ignore"):
                excess = np.maximum(lower - value, value - upper)
                met = np.isfinite(value) & (excess <= self._tol * sizes + _ROUNDING * np.abs(value))
                for i in np.flatnonzero(bounded & ~met):
                    entry = f"{name}[{i}]" if len(value) > 1 else name
                    limits = f"[{lower[i]:.9g}, {upper[i]:.9g}]"
                    yield excess[i] / sizes[i], f"{entry} = {value[i]:.9g} is outside {limits}"

    def _constraint_sizes(self, round_: Round, values: dict[str, Array]) -> dict[str, Array]:
        """Return the scale on which the coordination judged each entry, in the user's units."""
        layout, matrix = self._assembly.layout, self._assembly.decomposition.master.matrix
        judged = [(layout.rows, abs(matrix) @ round_.sizes)] + [
            (block.constraints, solution.constraint_sizes)
            for block, solution in zip(layout.blocks, round_.solutions, strict=True)
        ]
        sizes = {name: np.abs(value) for name, value in values.items()}
        for labels, found in judged:
            for label, size in zip(labels, found, strict=True):
                if size > 0 and label.kind == "constraint":
                    sizes[label.name][label.position] = abs(label.factor) * size
        return sizes

    def _disagreements(self, round_: Round) -> Iterator[tuple[float, str]]:
        layout = self._assembly.layout
        variables = layout.variables, self._assembly.read_model(), round_.design, round_.sizes
        objective_size = round_.objective_size * len(layout.blocks)
        pairs = [(layout.objective, self.objective(), round_.objective, objective_size)]
        pairs += [
            (label, label.factor * actual + label.offset, found, max(size, abs(found)))
            for label, actual, found, size in zip(*variables, strict=True)
            if label.kind == "coupling"
        ]
        for label, actual, found, size in pairs:
            found, size = label.factor * found + label.offset, abs(label.factor) * size
            if not abs(actual - found) <= _AGREEMENT * self._tol * size + _ROUNDING * abs(found):
                text = f"{label.text} = {actual:.9g}, where the subproblems found {found:.9g}"
                yield abs(actual - found) / size, text
