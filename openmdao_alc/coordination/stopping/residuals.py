"""The two residuals of the honest stop: the first-order conditions of the undecomposed problem.

They are computed from where the blocks stand and from the multipliers that hold them there. No
weight, Hessian or step enters them, so no method can flatter them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..data.structure import Array, Decomposition
from ..local.subproblem import Report
from ..scaling.sizes import UNIT
from ..solvers.master import project

FINE = 2.0
"""The finer measures count up to this many tolerances. Further out, the gaps speak for them."""


def strictness(objective: float, whole_size: float) -> float:
    """Return the share of the objective's size against which optimality is judged.

    The size is how far the objective moves when every variable moves by its own size. One steep
    term can make that far more than the objective itself, and would hide the others' errors.
    An objective near zero cannot be judged against itself, so the share has a floor. That floor is
    not trusted far above the objective, unless the objective is zero to six places.
    """
    magnitude, floor = abs(objective), 1e-3
    if magnitude > 1e-6 * UNIT:
        floor = min(floor, max(100 * magnitude, UNIT) / whole_size)
    return float(np.clip(3 * magnitude / whole_size, floor, 1.0))


def inconsistency(
    decomposition: Decomposition, reports: Sequence[Report], gaps: Array, sizes: Array
) -> float:
    """Return the worst scaled gap, or violation of a local constraint."""
    widest = np.abs(gaps / sizes[decomposition.links]).max(initial=0.0)
    return max(float(widest), *(report.violation for report in reports))


def overdraft(
    decomposition: Decomposition, reports: Sequence[Report], gaps: Array, sizes: Array
) -> float:
    """Return the worst violation of a linking constraint, against how far its terms can move.

    Large terms that cancel must not excuse a violation.
    """
    master, links = decomposition.master, decomposition.links
    computed = decomposition.computed
    floors = np.concatenate([report.link_floors for report in reports])
    movable = sizes.copy()
    movable[links[computed]] = np.clip(100 * floors, 1e-5 * sizes[links], sizes[links])[computed]
    reach = abs(master.matrix) @ movable
    excess = master.matrix @ (decomposition.gather(gaps) / np.maximum(decomposition.counts, 1))
    return float((np.abs(excess)[reach > 0] / reach[reach > 0]).max(initial=0.0))


def stake(
    decomposition: Decomposition,
    reports: Sequence[Report],
    design: Array,
    gaps: Array,
    sizes: Array,
    prices: Array,
    worth: float,
) -> tuple[float, float]:
    """Return what the gaps and violations are worth, and the unspent budgets, as shares of `worth`.

    A small violation at a high price still makes a wrong objective.
    """
    master = decomposition.master
    # A copy's cost and the price of a constraint on it may cancel, but the whole model pays each.
    slopes = np.concatenate([np.maximum(abs(r.slopes), np.abs(r.copy_costs)) for r in reports])
    priced = prices != 0
    bounds = np.where(prices < 0, master.row_upper, master.row_lower)[priced]
    unspent = np.nan_to_num(bounds - (master.matrix @ design)[priced], posinf=0.0, neginf=0.0)
    total = float(slopes @ np.abs(gaps))
    for block, report in zip(decomposition.blocks, reports, strict=True):
        if report.violation:
            excess = block.excess(report.solution.values)
            total += float(np.abs(report.solution.constraint_multipliers * excess).sum())
    worth = max(worth, 1e-5 * float(slopes @ sizes[decomposition.links]))
    return total / worth, float(np.abs(prices[priced] * unspent).sum()) / worth


def dual_residual(
    decomposition: Decomposition,
    reports: Sequence[Report],
    design: Array,
    reaches: Array,
    objective_size: float,
) -> tuple[float, Array]:
    """Return the worst unbalanced force, scaled, and d(objective)/d(bound) for the master's rows.

    That is how far the design slides, within the master's constraints, under the forces that the
    blocks put on it; or the worst gradient that is left inside a block.
    """
    master = decomposition.master
    forces = master.cost + decomposition.gather(np.concatenate([r.slopes for r in reports]))
    curvature = np.maximum(decomposition.counts, 1) * objective_size / reaches**2
    slid, prices = project(master, design - forces / curvature, curvature)
    slide = float((np.abs(slid - design) / reaches).max(initial=0.0))
    return max(slide, *(report.stationarity / objective_size for report in reports)), prices
