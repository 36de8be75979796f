"""The entries of a run's design variables and constraints, each with its bounds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..assembly.layout import Label
from ..coordination.data.structure import Array
from .arrays import factors, in_units, stack
from .record import Record, labels_of

_SIDES = ("lower", "upper")


class Scalars(NamedTuple):
    """Arrays with a column a label, in the user's units. What a file does not hold is NaN."""

    labels: list[Label]
    owners: list[str]
    """The subproblem that each belongs to, or "" if it belongs to no one."""
    lower: Array
    upper: Array
    values: Array
    """A row a round, as have `prices` and `sizes`."""
    prices: Array
    sizes: Array
    """The scale on which a violation was judged."""


def design(header: Record, rounds: Sequence[Record]) -> Scalars:
    """Return the subproblems' own variables, and the master's values of the shared ones."""
    holders = [*enumerate(header["subproblems"]), (None, header)]
    labelled = [labels_of(holder["variables"]) for _, holder in holders]
    ends = np.cumsum([len(labels) for labels in labelled])
    stacked = stack(rounds, "bound_prices", ends[-1]) * header["objective"]["factor"]
    prices, parts = np.split(stacked, ends[:-1], axis=1), []
    for (index, holder), labels, own in zip(holders, labelled, prices, strict=True):
        key, kind = ("design", "shared") if index is None else ("point", "design")
        values = stack(rounds, key, len(labels), index)
        bounds = [holder.get(f"variable_{side}", [np.nan] * len(labels)) for side in _SIDES]
        owner = holder.get("name", "")
        parts.append(_of_kind(kind, labels, owner, bounds, values, own, np.nan * values))
    return _with_integers(_joined(parts, len(rounds)), header.get("integers", ()))


def _with_integers(design: Scalars, names: Sequence[str]) -> Scalars:
    """Keep an integer once, though each of its readers has it. It has no slope, and so no price."""
    columns: dict[Label, list[int]] = {}
    for column, label in enumerate(design.labels):
        columns.setdefault(label, []).append(column)
    kept = [own[0] for own in columns.values()]
    owners = [design.owners[own[0]] if len(own) == 1 else "" for own in columns.values()]
    found = Scalars(list(columns), owners, *(array[..., kept] for array in design[2:]))
    found.prices[:, [label.name in names for label in columns]] = np.nan
    return found


def linking_constraints(header: Record, rounds: Sequence[Record]) -> Scalars:
    """Return the affine linking constraints, and then the nonlinear ones."""
    labels, variables = labels_of(header["constraints"]), labels_of(header["variables"])
    entries = header["matrix"]
    places = np.array([entries["rows"], entries["columns"]], dtype=np.intp)
    matrix = sparse.csr_array((entries["values"], places), (len(labels), len(variables)), float)

    # The master's own terms always meet the bounds, so it is the subproblems' that count.
    terms = stack(rounds, "design", len(variables))
    links = np.array([link for b in header["subproblems"] for link in b["links"]], dtype=np.intp)
    supports = np.array([variables[link].kind == "support" for link in links], dtype=bool)
    terms[:, links[supports]] = stack(rounds, "responses", len(links))[:, supports]

    affine = _of_kind(
        "constraint",
        labels,
        "",
        [header[side] for side in _SIDES],
        (matrix @ terms.T).T,
        stack(rounds, "prices", len(labels)) * header["objective"]["factor"],
        (abs(matrix) @ stack(rounds, "sizes", len(variables)).T).T,
    )
    return _joined([affine, *_of_blocks(header, rounds, in_master=True)], len(rounds))


def local_constraints(header: Record, rounds: Sequence[Record]) -> Scalars:
    """Return the constraints that each belong to one subproblem."""
    return _joined(_of_blocks(header, rounds, in_master=False), len(rounds))


def _of_blocks(header: Record, rounds: Sequence[Record], in_master: bool) -> list[Scalars]:
    parts = []
    for index, block in enumerate(header["subproblems"]):
        if block["in_master"] == in_master:
            labels, bounds = labels_of(block["constraints"]), [block[side] for side in _SIDES]
            values, prices, sizes = (
                stack(rounds, key, len(labels), index) for key in ("constraints", "prices", "sizes")
            )
            prices *= header["objective"]["factor"]
            parts.append(
                _of_kind("constraint", labels, block["name"], bounds, values, prices, sizes)
            )
    return parts


def _of_kind(
    kind: str,
    labels: Sequence[Label],
    owner: str,
    bounds: Sequence[Sequence[float]],
    values: Array,
    prices: Array,
    sizes: Array,
) -> Scalars:
    """Keep the columns of one kind, and convert them from the model's units."""
    columns = [k for k, label in enumerate(labels) if label.kind == kind]
    kept = [labels[k] for k in columns]
    lower, upper = np.sort(in_units(kept, np.array(bounds, dtype=float)[:, columns]), axis=0)
    return Scalars(
        kept,
        [owner] * len(kept),
        lower,
        upper,
        in_units(kept, values[:, columns]),
        prices[:, columns] / factors(kept) + 0.0,  # which turns -0 into 0
        sizes[:, columns] * np.abs(factors(kept)),
    )


def _joined(parts: Sequence[Scalars], rounds: int) -> Scalars:
    return Scalars(
        [label for part in parts for label in part.labels],
        [owner for part in parts for owner in part.owners],
        np.hstack([np.empty(0), *(part.lower for part in parts)]),
        np.hstack([np.empty(0), *(part.upper for part in parts)]),
        np.hstack([np.empty((rounds, 0)), *(part.values for part in parts)]),
        np.hstack([np.empty((rounds, 0)), *(part.prices for part in parts)]),
        np.hstack([np.empty((rounds, 0)), *(part.sizes for part in parts)]),
    )
