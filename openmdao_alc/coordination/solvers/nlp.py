"""A sparse nonlinear program, solved by IPOPT (Wächter and Biegler 2006) as CasADi ships it.

It has the form of `qp`: the limits are those of the variables and then of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..data.matrices import Entries, sums
from ..data.structure import Array, Indices

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "inputs_check": False,
    "calc_lam_p": False,
    "no_nlp_grad": True,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "mu_strategy": "adaptive",
        "hessian_approximation": "limited-memory",
        "bound_relax_factor": 0.0,  # a model is never run outside its bounds
    },
}

_MOST_REQUESTS = 60
"""For one step, with two a trial point. At a wall of failures, IPOPT would go on for thousands."""

_Reply = Sequence[Array] | None
_Function = Callable[[Array], _Reply]


class Nonlinear(Protocol):
    """A scaled problem, whose responses are its objective and then its rows."""

    lower: Array
    upper: Array

    def values(self, point: Array) -> Array | None:
        """Return the responses, or None where there are none."""

    def jacobian(self, point: Array) -> Entries | None:
        """Return the responses' derivatives, or None where there are none."""


def iterates(problem: Nonlinear, start: Array, likely: Entries) -> Generator[Array, None, None]:
    """Yield each iterate, until IPOPT ends for any reason.

    The rows' derivatives are `likely` to have these entries. Where they have more, it begins anew.
    """
    functions = _Functions(problem, len(start), likely)
    while functions.has_grown:
        functions.has_grown = False
        yield from _paused(functions, start)
        start = functions.latest


class _Functions:
    """What IPOPT calls, with the rows' derivatives packed column by column."""

    def __init__(self, problem: Nonlinear, width: int, likely: Entries) -> None:
        self.problem, self.width, self.height = problem, width, len(problem.lower) - width
        self.places: Indices = np.unique(likely.columns * self.height + likely.rows)
        self.has_grown, self.latest = True, np.zeros(width)

    def values(self, point: Array) -> _Reply:
        found = self.problem.values(point)
        return None if found is None else np.split(found, [1])

    def gradient(self, point: Array) -> _Reply:
        if (known := self.values(point)) is None or (found := self.problem.jacobian(point)) is None:
            return None
        first = found.where(found.rows == 0)
        return known[0], sums(first.columns, first.values, self.width)

    def jacobian(self, point: Array) -> _Reply:
        if (known := self.values(point)) is None or (found := self.problem.jacobian(point)) is None:
            return None
        rows = found.where(found.rows > 0).at(-1, 0)
        places, count = rows.columns * self.height + rows.rows, len(self.places)
        self.places, self.latest = np.union1d(self.places, places), point
        self.has_grown = len(self.places) > count
        packed = sums(np.searchsorted(self.places, places), rows.values, len(self.places))
        return None if self.has_grown else (known[1], packed)


class _Request(NamedTuple):
    function: _Function
    point: Array


def _paused(functions: _Functions, start: Array) -> Generator[Array, None, None]:
    """Run IPOPT once. It has a thread only so that it can wait: the caller's runs the problem."""
    requests: SimpleQueue[_Request | Exception | None] = SimpleQueue()
    replies: SimpleQueue[_Reply] = SimpleQueue()
    is_open, last, asked = True, start, 0

    def ask(function: _Function, point: Array) -> _Reply:
        if not is_open:
            return None
        requests.put(_Request(function, point))
        return replies.get()

    def work() -> None:
        try:
            _solve(functions, start, ask)
            requests.put(None)
        except Exception as error:
            requests.put(error)

    thread = Thread(target=work, daemon=True)
    thread.start()
    try:
        while isinstance(request := requests.get(), _Request):
            if (asked := asked + 1) > _MOST_REQUESTS:
                return
            function, point = request
            reply = function(point)
            if function != functions.values:  # derivatives are asked for at iterates only
                if reply is None:
                    return
                if not np.array_equal(point, last):
                    last, asked = point, 0
                    yield point
            replies.put(reply)
        if request is not None:
            raise request
    finally:
        is_open = False
        replies.put(None)
        thread.join()


def _solve(functions: _Functions, start: Array, ask: Callable[[_Function, Array], _Reply]) -> None:
    """Call IPOPT, which hears of no reply as NaN."""
    import casadi  # most runs never need it

    class Callback(casadi.Callback):
        def __init__(self, function: _Function, given: list[Any], found: list[Any]) -> None:
            super().__init__()
            self.function, self.given, self.found = function, given, found
            self.construct(function.__name__, {})

        def get_n_in(self) -> int:
            return len(self.given)

        def get_n_out(self) -> int:
            return len(self.found)

        def get_sparsity_in(self, index: int) -> Any:
            return self.given[index]

        def get_sparsity_out(self, index: int) -> Any:
            return self.found[index]

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, given: Any, found: Any) -> int:
            reply = ask(self.function, np.frombuffer(given[0]).copy())
            for index, buffer in enumerate(found):
                if buffer:
                    np.frombuffer(buffer)[:] = np.nan if reply is None else reply[index]
            return 0

    problem, height, width = functions.problem, functions.height, functions.width
    none, one, point, rows = (casadi.Sparsity.dense(n, 1) for n in (0, 1, width, height))
    at_column, at_row = np.divmod(functions.places, max(height, 1))
    pattern = casadi.Sparsity.triplet(height, width, at_row.tolist(), at_column.tolist())
    values = Callback(functions.values, [point], [one, rows])
    derivatives = {
        "grad_f": Callback(functions.gradient, [point, none], [one, point]),
        "jac_g": Callback(functions.jacobian, [point, none], [rows, pattern]),
    }
    symbol = casadi.MX.sym("x", width)
    program: Any = dict(zip("xfg", (symbol, *values(symbol)), strict=True))
    solver = casadi.nlpsol("joint", "ipopt", program, _OPTIONS | derivatives)
    (lbx, lbg), (ubx, ubg) = np.split(problem.lower, [width]), np.split(problem.upper, [width])
    solver(x0=start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
