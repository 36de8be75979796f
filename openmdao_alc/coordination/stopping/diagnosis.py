"""Why a run did not succeed, in the user's names, and what to try."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.records import Round, SolveStatus, Status
from ..data.structure import Array, Decomposition
from ..solvers.master import least_gaps

_NAMED = 5
_TIGHT = 1e-4
"""A limit that is within this share of its size holds. A barrier never quite reaches one."""
_DIVERGED = 1e20
"""A variable that has grown by this factor has run away, as IPOPT judges."""
_REMEDIES = {
    Status.ITERATION_LIMIT: "Raise 'maxiter', or resume from a recording with 'hotstart_file'.",
    Status.TIME_LIMIT: "Raise 'time_limit', or resume from a recording with 'hotstart_file'.",
    Status.INFEASIBLE: (
        "Relax one of these limits. The search is local, so if a feasible design exists, "
        "start nearer to it."
    ),
    Status.STALLED: (
        "Check the derivatives with check_partials, tighten the model's solvers, or loosen 'tol'."
    ),
    Status.SUBPROBLEM_FAILED: (
        "Check its derivatives with check_partials, tighten its solvers, loosen 'tol', or give it "
        "another driver with set_subproblem_driver."
    ),
    Status.EVALUATION_FAILED: (
        "Bound its design variables, and its couplings with the 'couplings' option, to where it "
        "can be evaluated."
    ),
    Status.VERIFICATION_FAILED: (
        "Check the derivatives with check_partials, that finite-difference steps suit the "
        "variables' sizes, and that the model's solvers converge."
    ),
}


def failure(record: Round) -> Status | None:
    """Return the status that a round's failed subproblems call for, if it has any."""
    statuses = {solution.status for solution in record.solutions}
    for local, status in (
        (SolveStatus.EVALUATION_FAILED, Status.EVALUATION_FAILED),
        (SolveStatus.INFEASIBLE, Status.INFEASIBLE),
        (SolveStatus.UNFINISHED, Status.SUBPROBLEM_FAILED),
    ):
        if local in statuses:
            return status
    return None


def explain(
    decomposition: Decomposition,
    status: Status,
    reason: str,
    record: Round | None,
    tol: float,
    steepest: float = 0.0,
) -> str:
    """Return the message of a run that ended with `status`, on the evidence of one round."""
    parts = [f"{status.value.capitalize()}{': ' + reason.rstrip('.') if reason else ''}."]
    if record is not None and status not in (Status.SUCCESS, Status.UNBOUNDED):
        parts += _failed_subproblems(decomposition, record)
        if np.isfinite(record.inconsistency):
            if status is Status.INFEASIBLE:
                parts += _conflict(decomposition, record)
            parts += _worst_links(decomposition, record, tol)
            parts.append(
                f"The inconsistency is {record.inconsistency:.1e} and the dual residual "
                f"{record.dual_residual:.1e}, against a tolerance of {tol:.1e}."
            )
        if status in (Status.STALLED, Status.SUBPROBLEM_FAILED, Status.ITERATION_LIMIT):
            parts += _steep_term(record.objective, max(record.objective_size, steepest))
    return " ".join([*parts, _REMEDIES.get(status, "")]).strip()


def _listed(items: Sequence[str], most: int = _NAMED) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def _where(mask: np.ndarray) -> list[int]:
    return [int(index) for index in np.flatnonzero(mask)]


def runaways(decomposition: Decomposition, record: Round) -> str:
    """Return a clause on the variables that have run away at a feasible design, or ''."""
    names = (
        f"'{block.variable_names[column]}'"
        for block, solution in zip(decomposition.blocks, record.solutions, strict=True)
        for column in _where(abs(solution.point) > _DIVERGED * np.maximum(abs(block.start), 1.0))
    )
    listed = _listed(list(dict.fromkeys(names))) if record.inconsistency < 1 else ""
    return listed and f"bound {listed}"


def _steep_term(objective: float, size: float) -> list[str]:
    return [
        f"The objective is {objective:.3g}, but has changed by {size:.0e} over the variables' "
        "sizes. If that is a penalty term, lower its weight or make it a constraint."
    ] * bool(size > 1e7 * abs(objective) > 10)


def _failed_subproblems(decomposition: Decomposition, record: Round) -> list[str]:
    failed = [
        f"'{block.name}' ({solution.message.rstrip('.') or solution.status.value})"
        for block, solution in zip(decomposition.blocks, record.solutions, strict=True)
        if solution.status not in (SolveStatus.SOLVED, SolveStatus.CAPPED)
    ]
    return [f"Not solved in round {record.number}: {_listed(failed)}."] if failed else []


def _gaps(decomposition: Decomposition, record: Round) -> Array:
    links = decomposition.links
    return np.abs(record.design[links] - record.responses) / record.sizes[links]


def _worst_links(decomposition: Decomposition, record: Round, tol: float) -> list[str]:
    """Name the links that disagree most, or else those whose multipliers balance least."""
    links = decomposition.links
    errors, title = _gaps(decomposition, record), "Worst links"
    if errors.max(initial=0.0) <= tol:
        slopes = record.multipliers + 2 * record.weights**2 * (record.targets - record.responses)
        master = decomposition.master
        forces = master.cost + decomposition.gather(slopes) - record.prices @ master.matrix
        errors = np.abs(forces * record.sizes / record.objective_size)[links]
        title = "Worst links, by their unbalanced multipliers"
    owners = [block.name for block in decomposition.blocks for _ in block.links]
    names = decomposition.master.variable_names
    worst = [
        f"'{names[links[link]]}' in '{owners[link]}' ({errors[link]:.1e})"
        for link in np.argsort(-errors, kind="stable")[:3]
        if errors[link] > 0
    ]
    return [f"{title}: {', '.join(worst)}."] if worst else []


def _conflict(decomposition: Decomposition, record: Round) -> list[str]:
    """Name the limits that hold the gaps open: the master's, and those of the blocks with gaps."""
    master, gaps = decomposition.master, _gaps(decomposition, record)
    prices = least_gaps(decomposition, record)[1]
    pressure = np.abs(prices) * np.sqrt(master.squares @ record.sizes**2)
    widest = max(gaps.max(initial=0.0), 1e-2 * record.inconsistency, 1e-9)
    constraints = [master.row_names[row] for row in _where(pressure > 1e-3 * widest)]
    bounds = []
    for index, block in enumerate(decomposition.blocks):
        solution = record.solutions[index]
        strained = gaps[decomposition.spans[index]].max(initial=0.0) > 1e-2 * widest
        broken = block.excess(solution.values) > 1e-2 * widest * solution.constraint_sizes
        if not (strained or broken.any()):
            continue
        held = solution.values[block.constraint_rows]
        room = np.minimum(held - block.constraint_lower, block.constraint_upper - held)
        tight = _where(room < _TIGHT * solution.constraint_sizes)
        constraints += [block.constraint_names[row] for row in tight]
        room = np.minimum(solution.point - block.lower, block.upper - solution.point)
        tight = _where(room <= _TIGHT * np.maximum(abs(solution.point), abs(block.start)))
        bounds += [block.variable_names[column] for column in tight]
    named = [f"'{name}'" for name in dict.fromkeys(constraints)]
    parts = [f"the constraints {_listed(named, 12)}"] if named else []
    if bounds:
        parts.append("the bounds of " + _listed([f"'{name}'" for name in dict.fromkeys(bounds)]))
    return [f"In conflict: {'; '.join(parts)}."] if parts else []
