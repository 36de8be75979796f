"""The recorded format: the JSON in the ``msg`` of each driver case.

docs/reference/file_format.md describes it.
Files in this format must stay readable. Add keys freely, since readers skip what they do not
know, but raise `VERSION` before changing what a key means.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ..assembly.layout import Label, Layout
from ..coordination.data.records import Round
from ..coordination.data.structure import Decomposition

FORMAT = "openmdao_alc"
VERSION = 1

Record = dict[str, Any]

_ROUND_FIELDS = (
    *("number", "accepted", "joint", "objective", "objective_size"),
    *("inconsistency", "dual_residual", "design", "sizes", "prices", "bound_prices"),
    *("targets", "responses", "multipliers", "weights"),
)


def describe_problem(decomposition: Decomposition, layout: Layout) -> Record:
    """Return the part of a header that says what each number in a round stands for."""
    master = decomposition.master
    matrix = master.matrix.tocoo()
    return {
        "objective": _spans([layout.objective])[0],
        "variables": _spans(layout.variables),
        "constraints": _spans(layout.rows),
        "lower": master.row_lower,
        "upper": master.row_upper,
        "variable_lower": master.lower,
        "variable_upper": master.upper,
        "matrix": {"rows": matrix.row, "columns": matrix.col, "values": matrix.data},
        "subproblems": [
            {
                "name": block.name,
                "in_master": block.in_master,
                "systems": list(labels.systems),
                "variables": _spans(labels.variables),
                "constraints": _spans(labels.constraints),
                "lower": block.constraint_lower,
                "upper": block.constraint_upper,
                "variable_lower": block.lower,
                "variable_upper": block.upper,
                "links": block.links,
            }
            for block, labels in zip(decomposition.blocks, layout.blocks, strict=True)
        ],
    }


def describe_round(round_: Round, seconds: float) -> Record:
    """Return the record of a round that ended `seconds` into the run, but for its state."""
    return {name: getattr(round_, name) for name in _ROUND_FIELDS} | {
        "seconds": seconds,
        "subproblems": [
            {
                "status": solution.status.name,
                "point": solution.point,
                "constraints": solution.values[1 : 1 + len(solution.constraint_multipliers)],
                "sizes": solution.constraint_sizes,
                "prices": solution.constraint_multipliers,
                "evaluations": cost.evaluations,
                "gradients": cost.gradients,
                "optimizations": cost.optimizations,
                "seconds": cost.seconds,
            }
            for solution, cost in zip(round_.solutions, round_.costs, strict=True)
        ],
    }


def encode(parts: Mapping[str, Any]) -> str:
    """Return a case's message, which holds any of "header", "round" and "result"."""
    message = {"format": FORMAT, "version": VERSION, **parts}
    return json.dumps(_plain(message), separators=(",", ":"), allow_nan=False)


def labels_of(spans: Iterable[Record]) -> list[Label]:
    """Return a label for every scalar in a header's list of spans."""
    return [
        Label(
            span["kind"],
            span["name"],
            position,
            span["name"] if span["positions"] == [0] else f"{span['name']}[{position}]",
            span["units"],
            span["factor"],
            span["offset"],
            span["owner"],
        )
        for span in spans
        for position in span["positions"]
    ]


def first_difference(recorded: Record, present: Record) -> str | None:
    """Say how two headers differ in what their numbers mean. Bounds and constants may differ."""
    for (what, old), (_, new) in zip(_meanings(recorded), _meanings(present), strict=False):
        if old == new:
            continue
        sides = (("the file", old, set(new)), ("this model", new, set(old)))
        extras = {side: [item for item in own if item not in other] for side, own, other in sides}
        found = [f"only {side} has {some(items)}" for side, items in extras.items() if items]
        return f"{what} differ: {'; '.join(found) or 'they come in another order'}"
    return None


def _meanings(header: Record) -> Iterable[tuple[str, list[str]]]:
    def names(labels: Iterable[Label]) -> list[str]:
        return [f"{label.text} ({label.units})" if label.units else label.text for label in labels]

    subproblems, objective = header["subproblems"], header["objective"]
    sense = "maximize" if objective["factor"] < 0 else "minimize"
    yield "the objectives", [f"{sense} {name}" for name in names(labels_of([objective]))]
    yield "the subproblems", [subproblem["name"] for subproblem in subproblems]
    variables = labels_of(header["variables"])
    for subproblem in subproblems:
        whose = f"of subproblem '{subproblem['name']}'"
        yield f"the systems {whose}", sorted(subproblem["systems"])
        yield f"the variables {whose}", names(labels_of(subproblem["variables"]))
        yield f"the constraints {whose}", names(labels_of(subproblem["constraints"]))
        yield f"the links {whose}", names(variables[link] for link in subproblem["links"])
    yield "the master's variables", names(variables)
    yield "the linking constraints", names(labels_of(header["constraints"]))


def some(items: Sequence[str], most: int = 5) -> str:
    """Return the first of some names, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def _spans(labels: Iterable[Label]) -> list[Record]:
    """Fold each run of labels that differ only in position into one span."""
    return [
        {
            "kind": first.kind,
            "name": first.name,
            "positions": [int(label.position) for label in run],
            "units": first.units,
            "factor": first.factor,
            "offset": first.offset,
            "owner": first.block,
        }
        for first, run in groupby(labels, lambda label: label._replace(position=0, text=""))
    ]


def _plain(value: Any) -> Any:
    """Return `value` as strict JSON can hold it: "inf", "-inf" and "nan" become strings."""
    if isinstance(value, np.ndarray) and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return value
