"""Augmented Lagrangian coordination."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..coordination.data.settings import Settings
from ..coordination.data.structure import Decomposition
from ..coordination.loop import Method
from ..coordination.methods.classic.relaxation import distribute
from .base import DecompositionDriver
from .methods import METHODS, SWEEPING_METHODS, chosen_method
from .options import a_number, positive

CITATION = """
@article{Tosserams_block_separable_2008,
  author = {Tosserams, S. and Etman, L. F. P. and Rooda, J. E.},
  title = {Block-separable linking constraints in augmented {L}agrangian coordination},
  journal = {Structural and Multidisciplinary Optimization},
  year = {2008},
}
"""


def _check_neighbours(name: str, value: dict[Any, Any] | None) -> None:
    for key, others in (value or {}).items():
        if not isinstance(others, list | tuple | set | frozenset):
            raise TypeError(
                f"Option '{name}' must give each subproblem a list of names, "
                f"but {key!r} has {others!r}."
            )


class ALCDriver(DecompositionDriver):
    """Optimize a model as subproblems, coordinated by an augmented Lagrangian.

    The model needs no change: the driver finds its subproblems, shared variables, couplings and
    linking functions. It reports success only if the whole model confirms the design.

    Parameters
    ----------
    **options
        Values for ``driver.options``, which docs/options.md lists.

    Examples
    --------
    >>> from openmdao_alc.problems import sellar
    >>> prob = sellar.build()
    >>> prob.driver = ALCDriver(disp=False)
    >>> prob.run_driver().exit_status
    'SUCCESS'
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.cite = CITATION

    def _add_options(self) -> None:
        super()._add_options()
        declare = self.options.declare
        declare(
            "method",
            "newton",
            values=METHODS,
            check_valid=self._note_method,
            desc="How targets and multipliers are updated between rounds.",
        )
        self._method_is_given = False
        declare(
            "coordination",
            "centralized",
            values=["centralized", "distributed"],
            desc="Through a master problem, or directly between neighbours.",
        )
        declare(
            "linking",
            "support",
            values=["support", "relaxed"],
            desc="Linking constraints stand in the master on support variables, or are relaxed.",
        )
        declare(
            "neighbours",
            None,
            types=dict,
            allow_none=True,
            check_valid=_check_neighbours,
            desc="{subproblem: [subproblems]}: who talks to whom in distributed coordination.",
        )
        declare(
            "joint_steps",
            True,
            types=bool,
            desc="Where ALC is stuck, allow steps that move all subproblems together.",
        )
        declare(
            "initial_weight",
            None,
            types=(float, int),
            allow_none=True,
            check_valid=positive,
            desc="The first penalty weight, on scaled links. None lets the method choose.",
        )
        declare(
            "beta",
            None,
            types=(float, int),
            allow_none=True,
            lower=1.0,
            check_valid=a_number,
            desc="The factor by which a weight grows. None lets the method choose.",
        )
        declare(
            "gamma",
            None,
            types=(float, int),
            allow_none=True,
            lower=0.0,
            upper=1.0,
            check_valid=a_number,
            desc="A weight grows unless its gap shrinks by this factor. None: the method chooses.",
        )

    def _note_method(self, _name: str, _value: str) -> None:
        self._method_is_given = True

    def _method(self) -> tuple[str, Method]:
        master = self._subproblems.running_master()
        return chosen_method(self.options, self._method_is_given, master, self.msginfo)

    def _solves_equation_6(self) -> bool:
        return self._method()[0] in SWEEPING_METHODS

    def _check(self, decomposition: Decomposition) -> None:
        if self.options["neighbours"] is not None:
            distribute(decomposition, self.options["neighbours"])

    def _settings(self) -> Settings:
        names = "joint_steps", "initial_weight", "beta", "gamma"
        return replace(super()._settings(), **{name: self.options[name] for name in names})
