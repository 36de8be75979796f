"""A run as arrays by round, under the user's names and in the user's units."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..assembly.layout import Label
from ..coordination.data.structure import Array
from ..tables import markup
from ..tables.spreadsheet import write_csv
from . import scalars
from .arrays import (
    ByName,
    by_name,
    by_position,
    factors,
    in_units,
    part_of,
    stack,
    titles,
    widths_of,
)
from .case_file import Run, read_runs
from .record import Record, labels_of

if TYPE_CHECKING:
    from pandas import DataFrame

CONSTANT = "(constant)"
"""The owner of the part of a linking constraint that no design variable changes."""

ByLink = dict[str, ByName]


class Iterations(NamedTuple):
    """The points that one subproblem evaluated in one round, a row a point."""

    variables: ByName
    """Its own design variables and its copies, by name."""
    constraints: ByName
    """Its local constraints."""
    responses: ByName
    """What it gave for each link."""
    objective: Array
    """The subproblem's part of the objective, as it is minimized, in the model's units."""
    penalty: Array
    """What the coordination adds to `objective`."""


class History:
    """The course of a run. Get one from `read_history` or ``driver.history``.

    Every array has a row a round. Values are in the units in which the design variable, constraint
    or objective was declared, and a coupling's are in those of its output.

    Attributes
    ----------
    rounds : ndarray
        Each round's number.
    accepted : ndarray
        Whether its step was kept. A rejected round may hold infinities and NaN.
    joint : ndarray
        Whether it was a joint step, in which the subproblems were only evaluated.
    objective : ndarray
        The objective, as the subproblems found it.
    inconsistency, dual_residual : ndarray
        The two scaled residuals, which a success has brought below `tol`.
    elapsed : ndarray
        The seconds since ``run_driver()`` was called.
    objective_name : str
        The objective's name.
    subproblems : list of str
        The subproblems' names.
    driver, method : str
        The driver's class name, and its method.
    tol : float
        The driver's tolerance.
    exit_status, message : str or None
        How the run ended. None while it has not.
    final_round : int or None
        The round whose design it left.
    partition : dict
        What the printed partition says, as data.
    """

    def __init__(self, run: Run) -> None:
        header, result = run.header, run.result or {}
        self._header, self._rounds = header, list(run.rounds)
        self._objective = labels_of([header["objective"]])[0]
        self._variables = labels_of(header["variables"])
        self._rows = labels_of(header["constraints"])
        self._constraints = [row for row in self._rows if row.kind == "constraint"]
        """The rows but for the last ones, which define sums and are none of the user's."""
        self._blocks: list[Record] = header["subproblems"]

        is_idf = header["method"] == "idf"  # for the files that do not mark their joint steps
        self.rounds = self._column("number", int)
        self.accepted = self._column("accepted", bool)
        self.joint = np.array([record.get("joint", is_idf) for record in self._rounds], dtype=bool)
        self.objective = self._objective.factor * self._column("objective") + self._objective.offset
        self.inconsistency = self._column("inconsistency")
        self.dual_residual = self._column("dual_residual")
        self.elapsed = self._column("seconds")
        self.objective_name = self._objective.name
        self.subproblems = [block["name"] for block in self._blocks]
        self.driver, self.method, self.tol = header["driver"], header["method"], header["tol"]
        self.partition = header.get("partition", {})
        self.exit_status = result.get("status")
        self.message = result.get("message")
        self.final_round = result.get("round")

    def __len__(self) -> int:
        return len(self._rounds)

    def __repr__(self) -> str:
        ending = self.exit_status or "unfinished"
        return f"<History of {len(self)} rounds, {len(self.subproblems)} subproblems: {ending}>"

    def _repr_html_(self) -> str:
        heads = "Round", self.objective_name, "Inconsistency", "Dual residual", "Seconds", ""
        rows = [
            (
                self.rounds[k],
                self.objective[k],
                f"{self.inconsistency[k]:.2e}",
                f"{self.dual_residual[k]:.2e}",
                f"{self.elapsed[k]:.2f}",
                "; ".join(marks_of(self.joint[k], self.accepted[k])),
            )
            for k in range(len(self))
        ]
        ending = markup.paragraph(repr(self)[1:-1])
        return markup.for_notebook([markup.table(heads, markup.abridged(rows)), ending])

    @cached_property
    def units(self) -> dict[str, str | None]:
        """The units of every name in this history."""
        spans = [*self._header["variables"], *self._header["constraints"]]
        spans += [span for b in self._blocks for span in (*b["variables"], *b["constraints"])]
        return {span["name"]: span["units"] for span in (*spans, self._header["objective"])}

    @cached_property
    def design(self) -> ByName:
        """``design[name][round, entry]`` is a design variable's value."""
        return by_position(self._design.labels, self._design.values)

    @cached_property
    def constraints(self) -> ByName:
        """``constraints[name][round, entry]`` is a constraint's value, as the subproblems found it.

        An entry that no design variable moves is NaN or left out. So are the subproblems' own
        constraints in a file that does not record them.
        """
        labels = [*self._linking.labels, *self._local.labels]
        return by_position(labels, np.hstack([self._linking.values, self._local.values]))

    @cached_property
    def prices(self) -> ByName:
        """``prices[name][round, entry]`` is d(objective)/d(bound) of each linking constraint."""
        return by_position(self._linking.labels, self._linking.prices)

    @cached_property
    def shares(self) -> dict[str, ByName]:
        """``shares[name][owner][round, entry]`` is a term of the sum in an affine constraint.

        An owner is a subproblem, a variable that is a term by itself, or ``"(constant)"``.
        """
        design = self._table("design", len(self._variables))
        widths = widths_of(self._constraints)
        shares: dict[str, ByName] = {name: {} for name in widths}

        def add(row: Label, owner: str, term: Array | float) -> None:
            if owner not in shares[row.name]:
                shares[row.name][owner] = np.zeros((len(self), widths[row.name]))
            shares[row.name][owner][:, row.position] += term

        matrix = self._header["matrix"]
        for i, k, weight in zip(matrix["rows"], matrix["columns"], matrix["values"], strict=True):
            row, variable = self._rows[i], self._variables[k]
            if row.kind == "constraint":
                add(row, variable.block or variable.name, row.factor * weight * design[:, k])
        for row in self._constraints:
            if row.offset:
                add(row, CONSTANT, row.offset)
        return shares

    @cached_property
    def bounds(self) -> dict[str, tuple[Array, Array]]:
        """``bounds[name]`` is the lower and upper bounds of each linking constraint."""
        linking = self._linking
        found = by_position(linking.labels, np.array([linking.lower, linking.upper]))
        return {name: (lower, upper) for name, (lower, upper) in found.items()}

    @cached_property
    def entries(self) -> dict[str, dict[str, list[int]]]:
        """``entries[subproblem][name]`` is the entry that each column of a link's arrays holds."""
        positions = np.array([[label.position for label in self._links]], dtype=int)
        return {
            subproblem: {name: table[0].tolist() for name, table in links.items()}
            for subproblem, links in self._by_link(positions).items()
        }

    @cached_property
    def targets(self) -> ByLink:
        """``targets[subproblem][name][round, column]`` is what the subproblem was asked for."""
        return self._by_link(in_units(self._links, self._table("targets", len(self._links))))

    @cached_property
    def responses(self) -> ByLink:
        """What the subproblem gave, laid out as `targets`."""
        return self._by_link(in_units(self._links, self._table("responses", len(self._links))))

    @cached_property
    def multipliers(self) -> ByLink:
        """The v of the penalty v c + (w c)^2, with c = target - response, laid out as `targets`."""
        scale = abs(self._objective.factor) / factors(self._links)
        return self._by_link(self._table("multipliers", len(self._links)) * scale)

    @cached_property
    def weights(self) -> ByLink:
        """The w of that penalty, laid out as `targets`."""
        scale = abs(self._objective.factor) ** 0.5 / np.abs(factors(self._links))
        return self._by_link(self._table("weights", len(self._links)) * scale)

    @cached_property
    def gaps(self) -> ByLink:
        """How far each response is from the design, relative to its size, laid out as `targets`."""
        columns = [link for block in self._blocks for link in block["links"]]
        design = self._table("design", len(self._variables))[:, columns]
        sizes = self._table("sizes", len(self._variables))[:, columns]
        with np.errstate(all="ignore"):  # a rejected round may hold anything
            gaps = np.abs(design - self._table("responses", len(columns))) / sizes
        return self._by_link(gaps)

    @cached_property
    def status(self) -> ByName:
        """``status[subproblem][round]`` is how its optimization ended, such as ``"SOLVED"``."""
        return self._by_subproblem("status", "")

    @cached_property
    def evaluations(self) -> ByName:
        """``evaluations[subproblem][round]`` is the evaluations of its values in that round."""
        return self._by_subproblem("evaluations", 0)

    @cached_property
    def gradients(self) -> ByName:
        """``gradients[subproblem][round]`` is the evaluations of its derivatives in that round."""
        return self._by_subproblem("gradients", 0)

    @cached_property
    def seconds(self) -> ByName:
        """``seconds[subproblem][round]`` is the time that it took in that round."""
        return self._by_subproblem("seconds", 0.0)

    def iterations(self, subproblem: str, round: int) -> Iterations:
        """Return what a subproblem evaluated in a round. This needs ``record_subproblems=True``.

        Parameters
        ----------
        subproblem : str
            One of `subproblems`.
        round : int
            One of `rounds`.
        """
        if subproblem not in self.subproblems:
            raise KeyError(f"There is no subproblem '{subproblem}'. There are {self.subproblems}.")
        if round not in self.rounds:
            raise KeyError(f"There is no round {round}. There are {self.rounds.tolist()}.")
        index = self.subproblems.index(subproblem)
        found = part_of(self._rounds[self.rounds.tolist().index(round)], index).get("iterations")
        if found is None:
            raise KeyError(
                f"Round {round} has no iterations of '{subproblem}'. They are kept only with the "
                "driver's option record_subproblems=True."
            )
        block, count = self._blocks[index], len(found["penalties"])
        variables, constraints = labels_of(block["variables"]), labels_of(block["constraints"])
        links = [self._variables[link] for link in block["links"]]
        points = np.array(found["points"], dtype=float).reshape(count, len(variables))
        values = np.array(found["values"], dtype=float)
        values = values.reshape(count, 1 + len(constraints) + len(links))
        objective, limited, linked = np.split(values, [1, 1 + len(constraints)], axis=1)
        return Iterations(
            by_name(variables, in_units(variables, points)),
            by_name(constraints, in_units(constraints, limited)),
            by_name(links, in_units(links, linked)),
            objective[:, 0],
            np.array(found["penalties"], dtype=float),
        )

    def to_dataframe(self) -> DataFrame:
        """Return a table with a row a round, and ``round`` for its index. This needs pandas.

        The columns are `accepted`, `joint`, `elapsed`, `objective`, `inconsistency` and
        `dual_residual`, and then ``design:NAME``, ``constraint:NAME`` and ``price:NAME`` for each
        entry of `design`, `constraints` and `prices`, such as ``design:z[1]``.
        """
        try:
            from pandas import DataFrame
        except ImportError as error:
            raise ImportError(
                "to_dataframe() needs pandas, which is not installed: pip install pandas. "
                "to_csv() gives the same table without it."
            ) from error
        return DataFrame(self._columns()).set_index("round")

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Save the table of `to_dataframe`, without pandas. NaN is an empty cell.

        Parameters
        ----------
        path : str or Path
            The file to write.
        """
        columns = self._columns()
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        write_csv(Path(path), list(columns), rows)

    def _columns(self) -> ByName:
        """The prefixes keep users' names apart from ours, and from the start of a formula."""
        plain = "accepted", "joint", "elapsed", "objective", "inconsistency", "dual_residual"
        columns = {"round": self.rounds} | {name: getattr(self, name) for name in plain}
        design, linking, local = self._design, self._linking, self._local
        names = titles([*linking.labels, *local.labels])
        for prefix, own, table in (
            ("design", titles(design.labels), design.values),
            ("constraint", names, np.hstack([linking.values, local.values])),
            ("price", names[: len(linking.labels)], linking.prices),
        ):
            columns |= {f"{prefix}:{name}": table[:, k] for k, name in enumerate(own)}
        return columns

    @cached_property
    def _design(self) -> scalars.Scalars:
        return scalars.design(self._header, self._rounds)

    @cached_property
    def _linking(self) -> scalars.Scalars:
        return scalars.linking_constraints(self._header, self._rounds)

    @cached_property
    def _local(self) -> scalars.Scalars:
        return scalars.local_constraints(self._header, self._rounds)

    @cached_property
    def _links(self) -> list[Label]:
        return [self._variables[link] for block in self._blocks for link in block["links"]]

    def _column(self, key: str, dtype: type = float) -> Any:
        return np.array([record[key] for record in self._rounds], dtype=dtype)

    def _table(self, key: str, width: int, block: int | None = None) -> Array:
        return stack(self._rounds, key, width, block)

    def _by_link(self, table: Any) -> ByLink:
        links, first = {}, 0
        for block in self._blocks:
            own = slice(first, first + len(block["links"]))
            links[block["name"]] = by_name(self._links[own], table[:, own])
            first = own.stop
        return links

    def _by_subproblem(self, key: str, missing: Any) -> ByName:
        return {
            name: np.array([part_of(record, index).get(key, missing) for record in self._rounds])
            for index, name in enumerate(self.subproblems)
        }


def marks_of(joint: bool, accepted: bool) -> list[str]:
    """Return what a list of rounds says of one that was no ordinary step."""
    return [
        mark for mark, applies in (("joint step", joint), ("rejected", not accepted)) if applies
    ]


def read_history(path: str | os.PathLike[str], run: int = -1) -> History:
    """Read a run from the file of an ``om.SqliteRecorder`` that was attached to the driver.

    Parameters
    ----------
    path : str or Path
        The file. It may be that of a run which was killed, or is still going on.
    run : int
        Which run, where the file has several; by default the last. A run that was resumed in its
        own file counts as one.

    Returns
    -------
    History
        Arrays by round.
    """
    runs = read_runs(Path(path))
    if not runs:
        raise ValueError(
            f"'{path}' holds no rounds. Either the run ended before its first, or the recorder was "
            "not on the driver: use prob.driver.add_recorder()."
        )
    if not -len(runs) <= run < len(runs):
        raise IndexError(f"'{path}' has no run {run}: it holds {len(runs)}, counted from 0.")
    return History(runs[run])
