"""The coordination method that the options of `ALCDriver` choose."""

from __future__ import annotations

from functools import partial

import openmdao.api as om

from ..coordination.loop import Method
from ..coordination.methods.classic.alternating import Form, alternating, exact, inexact
from ..coordination.methods.classic.centralized import Centralized
from ..coordination.methods.classic.dqa import (
    Simultaneous,
    SimultaneousCentralized,
    dqa,
    truncated_dqa,
)
from ..coordination.methods.classic.relaxation import distribute, relax_linking
from ..coordination.methods.classic.sequential import Sequential
from ..coordination.methods.newton.newton import newton
from ..subproblems.master_problem import MasterProblem

_SIMULTANEOUS = {"dqa": dqa, "tdqa": truncated_dqa}
SWEEPING_METHODS = {"alternating": alternating, "inexact": inexact, "exact": exact} | _SIMULTANEOUS
METHODS = ["newton", *SWEEPING_METHODS]


def chosen_method(
    options: om.OptionsDictionary, is_given: bool, master: MasterProblem | None, msginfo: str
) -> tuple[str, Method]:
    """Return the method and its name. `is_given` tells whether the user has set 'method'."""
    method, neighbours = options["method"], options["neighbours"]
    form: Form
    relaxed = Simultaneous if method in _SIMULTANEOUS else Sequential
    if options["coordination"] == "distributed":
        name, default = "distributed", "alternating"
        form = partial(relaxed, relax=partial(distribute, neighbours=neighbours))
        obstacle = "coordination='distributed' has no master"
    elif neighbours is not None:
        raise ValueError(
            f"{msginfo}: option 'neighbours' needs coordination='distributed'. In "
            "centralized coordination, a subproblem talks to the master alone."
        )
    elif options["linking"] == "relaxed":
        name, default = "relaxed", "inexact"
        form = partial(relaxed, relax=relax_linking)
        obstacle = "linking='relaxed' ties the subproblems to each other"
    elif method == "newton":
        for option in ("beta", "gamma"):
            if options[option] is not None:
                raise ValueError(
                    f"{msginfo}: option '{option}' has no meaning for method='newton', "
                    "whose weights follow its trust radius. Leave it out, or choose a method "
                    f"from {list(SWEEPING_METHODS)}."
                )
        return method, newton
    else:
        optimizer = master.attempt if master and not master.is_nonlinear else None
        centralized = SimultaneousCentralized if method in _SIMULTANEOUS else Centralized
        form = partial(centralized, optimizer=optimizer)
        return method, partial(SWEEPING_METHODS[method], form=form)
    if not is_given:
        method = default
    elif method == "newton":
        raise ValueError(
            f"{msginfo}: method='newton' needs a master over independent subproblems, but "
            f"{obstacle}. Leave out 'method', or choose one of {list(SWEEPING_METHODS)}."
        )
    return f"{name} {method}", partial(SWEEPING_METHODS[method], form=form)
