"""What `compare` returns."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..coordination.data.structure import Array
from ..reporting.canvas import new_figure
from .plot import draw
from .rows import Row, as_html, as_table, save_rows
from .subject import Subject, Verdict
from .trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEASIBLE = 1e-6
"""The most violation that a run may have, for its objective to stand in for the optimum."""
_PENALTY = 10.0
_SAMPLES = 20


class Comparison:
    """The runs of `compare`. It prints as a table.

    Attributes
    ----------
    rows : list
        A `Row` for each architecture and start.
    optimum : float
        The objective from which errors are measured. NaN if none was given and no run was feasible.
    """

    def __init__(
        self, subject: Subject, trials: Mapping[tuple[str, int], Trial], optimum: float | None
    ) -> None:
        self._subject, self._optimum_was_given = subject, optimum is not None
        if optimum is None:
            optimum = _best([trial.verdict for trial in trials.values()], subject.sign)
        self.optimum = float(optimum)
        labels = list(dict.fromkeys(label for label, _ in trials))
        keys = sorted(trials, key=lambda key: labels.index(key[0]))
        self._trials = [trials[key] for key in keys]
        self.rows = [self._row(*key, trials[key]) for key in keys]

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return as_html(self.rows, self._note())

    def table(self, every_start: bool = False) -> str:
        """Return the table, with the reasons for failures below it.

        Parameters
        ----------
        every_start : bool
            Give a line a run. By default, several starts make one line of medians.
        """
        return as_table(self.rows, self._note(), every_start)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Save a row a run. A text that a spreadsheet would run as a formula gets a leading '.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        save_rows(self.rows, Path(path))

    def plot(self, figure: Figure | None = None) -> Figure:
        """Plot error against evaluations. This needs matplotlib.

        It shows the larger of error and violation. To get them, the first call runs the whole
        model at up to 20 designs of each run, trial steps included.

        Parameters
        ----------
        figure : Figure, optional
            An empty figure to draw in, such as pyplot's ``figure()`` for a window.

        Returns
        -------
        Figure
            Save it with ``savefig(path)``.
        """
        if figure is None:
            figure = new_figure(7.5, 4.2)
        draw(figure.add_subplot(), self.rows, self._curves, math.isfinite(self.optimum))
        return figure

    @cached_property
    def _curves(self) -> list[Array]:
        """For each run, rows of the evaluations spent and the whole model's error by then."""
        problem, curves = self._subject.judging_problem(), []
        for trial in self._trials:
            *course, (total, _) = trial.course
            picked = np.unique(np.linspace(0, len(course) - 1, _SAMPLES).round().astype(int))
            points = [(course[k][0], self._subject.judge(problem, course[k][1])) for k in picked]
            curve = [
                (spent, np.fmax(self._error(verdict.objective), verdict.violation))
                for spent, verdict in (*points, (total, trial.verdict))
                if spent
            ]
            curves.append(np.array(curve, dtype=float).reshape(-1, 2))
        return curves

    def _note(self) -> str:
        if math.isnan(self.optimum):
            return "No run ended at a feasible design, so errors need the optimum to be given."
        source = "given optimum" if self._optimum_was_given else "best feasible objective found"
        return f"Errors are relative to the {source}, {self.optimum:.9g}."

    def _error(self, objective: float) -> float:
        size, first = abs(self.optimum), abs(self._subject.first.objective)
        if size < 1e-6 * min(first, 1.0):  # an optimum of zero, as far as one can tell
            size = min(first, 1.0)
        return abs(objective - self.optimum) / (size or 1.0)

    def _row(self, label: str, start: int, trial: Trial) -> Row:
        return Row(
            architecture=label,
            start=start,
            status=trial.status,
            objective=trial.verdict.objective,
            error=self._error(trial.verdict.objective),
            violation=trial.verdict.violation,
            violated=trial.verdict.violated,
            rounds=trial.rounds,
            optimizations=trial.optimizations,
            evaluations=trial.evaluations,
            gradients=trial.gradients,
            critical_path=trial.critical_path,
            seconds=trial.seconds,
            message=trial.message,
            design=self._subject.by_name(trial.course[-1][1]),
        )


def _best(verdicts: list[Verdict], sign: float) -> float:
    """Return the best feasible objective. A run must not win by what its violation buys it."""

    def merit(verdict: Verdict) -> float:
        return sign * verdict.objective + _PENALTY * abs(verdict.objective) * verdict.violation

    feasible = [verdict for verdict in verdicts if verdict.violation <= _FEASIBLE]
    return min(feasible, key=merit).objective if feasible else math.nan
