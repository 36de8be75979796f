"""A case under alcoord, which leaves the subproblems to its user: here SLSQP, with gradients."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from alcoord import DimensionConverter, InnerLoop, OuterLoop
from cases import BudgetSpent, Model, Values
from openmdao.api import AnalysisError
from scipy.optimize import minimize

SETTINGS = [
    {"nested": nested, "weight": weight, "beta": beta, "tolerance": 1e-5}
    for nested, betas in ((True, (1.5,)), (False, (1.0, 1.1)))
    for beta in betas
    for weight in (0.1, 0.3, 1.0, 3.0)
]
"""alcoord's default is nested, with a weight of 0.1 and a beta of 1.5.

At a tolerance of 1e-4 it seldom ends within 1e-4 of an optimum.
"""


class Subproblem:
    """Some parts, in variables that are divided by their sizes. Couplings out are computed."""

    def __init__(self, model: Model, parts: Sequence[str], term: str | None, sizes: Values) -> None:
        self._model, self._term, self._sizes = model, term, sizes
        self._parts = [model.parts[name] for name in parts]
        computed = {name for part in self._parts for name in part.outputs}
        read = {name for part in self._parts for name in part.inputs}
        self.names = [name for name in sizes if name in computed | read]
        self._free = [name for name in self.names if name not in computed]
        self._limits = {n: limits for n, limits in model.constraints.items() if n in computed}
        self._is_free = np.concatenate([[n in self._free] * sizes[n].size for n in self.names])
        self._last: np.ndarray | None = None

    def __call__(
        self,
        local_shared_var_target: np.ndarray,
        lagrange_est: np.ndarray,
        penalty_weight: np.ndarray,
        initial_guess: np.ndarray,
        args: np.ndarray,
        **indices: list[int],
    ) -> dict[str, Any]:
        model, sizes, shared = self._model, self._sizes, args
        scale = model.case.sign / abs(model.case.optimum)

        def stacked(found: Values) -> np.ndarray:
            return np.concatenate([(found[name].T / sizes[name]).T for name in self.names])

        def objective(x: np.ndarray) -> float:
            try:
                found = self._values(x)
            except AnalysisError:  # outside a discipline's domain, so the line search steps back
                return 1e10
            gap = local_shared_var_target - stacked(found)[shared]
            own = scale * found[self._term][0] if self._term else 0.0
            return own + lagrange_est @ gap + np.sum((penalty_weight * gap) ** 2)

        def gradient(x: np.ndarray) -> np.ndarray:
            gap = local_shared_var_target - stacked(self._values(x))[shared]
            slopes = self._slopes(x)
            own = scale * slopes[self._term][0] if self._term else 0.0
            return own - (lagrange_est + 2 * penalty_weight**2 * gap) @ stacked(slopes)[shared]

        bounds = model.design | model.couplings
        lower, upper = (
            np.concatenate([bounds[name][side] / sizes[name] for name in self._free])
            for side in (0, 1)
        )
        # Its own last answer is a better start than the one that alcoord offers.
        start = initial_guess[self._is_free] if self._last is None else self._last
        found = minimize(
            objective,
            np.clip(start, lower, upper),
            jac=gradient,
            method="SLSQP",
            bounds=np.c_[lower, upper],
            constraints=list(self._constraints()),
            options={"ftol": 1e-10, "maxiter": 100},
        )
        self._last = found.x
        return {"objective": float(found.fun), "design var": stacked(self._values(found.x))}

    def _constraints(self) -> Iterator[dict[str, Any]]:
        model = self._model
        for name, limits in self._limits.items():
            for sign, bound in zip((1, -1), limits, strict=True):
                if np.isfinite(bound).all():
                    yield self._above_zero(name, np.diag(sign / model.sizes[name]), bound)
        if model.case.domain and (name := model.case.domain[0]) in self._free:
            yield self._above_zero(name, np.array([model.case.domain[1]]) / self._sizes[name][0], 0)

    def _above_zero(self, name: str, rows: np.ndarray, bound: Any) -> dict[str, Any]:
        values = self._split if name in self._free else self._values
        return {
            "type": "ineq",
            "fun": lambda x: rows @ (values(x)[name] - bound),
            "jac": lambda x: rows @ self._slopes(x)[name],
        }

    def _split(self, table: np.ndarray) -> Values:
        ends = np.cumsum([self._sizes[name].size for name in self._free])[:-1]
        pieces = zip(self._free, np.split(table, ends), strict=True)
        return {name: (piece.T * self._sizes[name]).T for name, piece in pieces}

    def _values(self, x: np.ndarray) -> Values:
        found = self._split(x)
        for part in self._parts:
            found |= part.values(found)
        return found

    def _slopes(self, x: np.ndarray) -> Values:
        point, slopes = self._values(x), self._split(np.eye(x.size))
        for part in self._parts:
            jacobian = part.jacobian(point)
            for of in part.outputs:
                slopes[of] = sum(jacobian[of, wrt] @ slopes[wrt] for wrt in part.inputs)
        return slopes


def solve(model: Model, nested: bool, weight: float, beta: float, tolerance: float) -> Values:
    """Return the design at which alcoord stops."""
    case, bounds = model.case, model.design | model.couplings
    read = {name for parts, _ in case.subproblems for p in parts for name in model.parts[p].inputs}
    sizes = {
        name: np.maximum(np.abs(model.start[name]), (upper - lower) / 10)
        for name, (lower, upper) in bounds.items()
        if name in read
    }
    subproblems = [Subproblem(model, parts, term, sizes) for parts, term in case.subproblems]
    owners = [name for name, size in sizes.items() for _ in size]
    matrix = np.array([[int(name in sub.names) for name in owners] for sub in subproblems])
    is_shared = matrix.sum(axis=0) > 1
    described = {
        j: {"optim type": "NLP", "function": subproblem, "args": is_shared[matrix[j] == 1]}
        for j, subproblem in enumerate(subproblems)
    }
    inner = InnerLoop(
        DimensionConverter(matrix.tolist(), len(owners)),
        described,
        np.concatenate([model.start[name] / size for name, size in sizes.items()]),
        skip_inner_loop=not nested,
    )
    outer = OuterLoop(
        inner, initial_weight=weight, weight_update_coefficient=beta, tol_outer=tolerance
    )
    with suppress(BudgetSpent):
        outer.run()
    found = inner._initial_guess  # its latest design, which is what run() returns
    return {name: found[np.equal(owners, name)] * sizes[name] for name in model.design}
