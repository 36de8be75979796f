"""Decomposed problems as plain functions, and their all-in-one solution by SciPy."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from openmdao_alc.coordination.data.settings import Settings
from openmdao_alc.coordination.data.structure import Block, Decomposition, Master
from openmdao_alc.coordination.local.subproblem import Subproblem
from openmdao_alc.coordination.local.tasks import SerialExecutor
from openmdao_alc.coordination.loop import coordinate
from openmdao_alc.coordination.methods.newton.newton import newton


class ComplexStep:
    def __init__(self, function):
        self.function = function

    def values(self, point):
        with np.errstate(all="ignore"):
            return np.hstack(self.function(point))

    def jacobian(self, point):
        steps = 1e-40j * np.eye(len(point))
        return np.array([self.values(point + step).imag / 1e-40 for step in steps]).T


def filled(value, count):
    return np.broadcast_to(np.asarray(value, float), count).copy()


def block(name, function, start, lower=-np.inf, upper=np.inf, links=(), copies=None, equal=0):
    """`function` returns objective, constraints and links. The first `equal` constraints are = 0,
    and the rest are <= 0."""
    start = np.array(start, float)
    count = len(ComplexStep(function).values(start)) - 1 - len(links)
    return Block(
        name,
        ComplexStep(function),
        start,
        filled(lower, len(start)),
        filled(upper, len(start)),
        np.where(np.arange(count) < equal, 0.0, -np.inf),
        np.zeros(count),
        np.array(links, np.intp),
        np.full(len(links), -1) if copies is None else np.array(copies, np.intp),
        [f"{name}.x{index}" for index in range(len(start))],
        [f"{name}.g{index}" for index in range(count)],
    )


def decompose(blocks, rows=None, row_lower=-np.inf, row_upper=np.inf, **master):
    count = 1 + max((link for one in blocks for link in one.links), default=-1)
    count = count if rows is None else len(rows[0])
    rows = np.zeros((0, count)) if rows is None else np.array(rows, float)
    start = np.zeros(count)
    for one in blocks:
        start[one.links] = np.nan_to_num(one.functions.values(one.start)[one.link_rows])
    plain = Master(
        start,
        filled(-np.inf, count),
        filled(np.inf, count),
        filled(np.nan, count),
        np.zeros(count),
        0.0,
        sparse.csr_array(rows),
        filled(row_lower, len(rows)),
        filled(row_upper, len(rows)),
        [f"y{index}" for index in range(count)],
        [f"row{index}" for index in range(len(rows))],
    )
    changes = {name: filled(value, count) for name, value in master.items()}
    return Decomposition(blocks, replace(plain, **changes))


def solve(decomposition, method=newton, observe=lambda record: None, verify=None, **settings):
    executor = SerialExecutor([Subproblem(one) for one in decomposition.blocks])
    verify = verify or (lambda record: None)
    return coordinate(
        decomposition, method, executor, Settings(**settings), observe=observe, verify=verify
    )


@dataclass
class Reference:
    objective: float
    design: np.ndarray
    prices: np.ndarray
    success: bool
    evaluations: int


def all_in_one(decomposition, objective_size=1.0):
    """Solve the paper's problem (4) in one piece, by SLSQP."""
    blocks, master = decomposition.blocks, decomposition.master
    ends = np.cumsum([0] + [len(one.start) for one in blocks])
    count, rows = ends[-1] + len(master.start), master.matrix.toarray()

    def stacked(point, derivative):
        """The objective, the master's rows, and each block's constraints and gaps."""
        y = np.eye(count)[ends[-1] :] if derivative else point[ends[-1] :]
        objective, parts = master.cost @ y, [rows @ y]
        for one, first, last in zip(blocks, ends, ends[1:], strict=False):
            if derivative:
                local = one.functions.jacobian(point[first:last]) @ np.eye(count)[first:last]
            else:
                local = one.functions.values(point[first:last])
            objective = objective + local[0]
            parts += [local[one.constraint_rows], local[one.link_rows] - y[one.links]]
        return objective / objective_size, np.concatenate(parts)

    lower, upper = [master.row_lower], [master.row_upper]
    for one in blocks:
        lower += [one.constraint_lower, np.zeros(len(one.links))]
        upper += [one.constraint_upper, np.zeros(len(one.links))]
    lower, upper = np.concatenate(lower), np.concatenate(upper)
    equal = lower == upper
    pick = np.eye(len(lower))
    floors, ceilings = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    signs = np.vstack([pick[floors], -pick[ceilings]])
    sides = [
        ("eq", pick[equal], lower[equal]),
        ("ineq", signs, np.concatenate([lower[floors], -upper[ceilings]])),
    ]
    found = minimize(
        lambda point: stacked(point, False)[0],
        np.concatenate([*(one.start for one in blocks), master.start]),
        jac=lambda point: stacked(point, True)[0],
        method="SLSQP",
        bounds=[
            pair for part in [*blocks, master] for pair in zip(part.lower, part.upper, strict=True)
        ],
        constraints=[
            {
                "type": kind,
                "fun": lambda point, side=side, limit=limit: (
                    side @ stacked(point, False)[1] - limit
                ),
                "jac": lambda point, side=side: side @ stacked(point, True)[1],
            }
            for kind, side, limit in sides
            if len(limit)
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    prices = objective_size * found.multipliers @ np.vstack([pick[equal], signs])
    return Reference(
        objective_size * found.fun + master.offset,
        found.x[ends[-1] :],
        prices[: len(rows)],
        found.success,
        found.nfev,
    )
