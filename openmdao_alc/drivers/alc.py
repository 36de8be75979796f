"""Augmented Lagrangian coordination."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..adapter.recording import has_recorders
from ..coordination.data.records import Outcome
from ..coordination.data.settings import Settings
from ..coordination.data.structure import Decomposition
from ..coordination.integers.search import search
from ..coordination.loop import Method
from ..coordination.methods.classic.relaxation import distribute
from ..subproblems.integers import integer_columns
from .base import DecompositionDriver
from .journal import Journal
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


def _check_names(name: str, value: Any) -> None:
    is_list = isinstance(value, list | tuple | set | frozenset)
    if value is not None and not (is_list and all(isinstance(item, str) for item in value)):
        raise TypeError(
            f"Option '{name}' must be a list of design variables' names, and is {value!r}."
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

    _takes_integers = True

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
            "integers",
            None,
            allow_none=True,
            check_valid=_check_names,
            desc="The names of design variables that take whole values only.",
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

    def _partition_options(self) -> dict[str, Any]:
        return super()._partition_options() | {"integers": sorted(self.options["integers"] or ())}

    def _loop(self, journal: Journal) -> Callable[..., Outcome]:
        assembly, places = self._assembled(), defaultdict(list)
        for index, block in enumerate(assembly.layout.blocks):
            for column in integer_columns(assembly, index).tolist():
                places[block.variables[column].text].append((index, column))
        if not places:
            return super()._loop(journal)
        return partial(search, places=places, tell=journal.add_trial)

    def _solves_equation_6(self) -> bool:
        return self._method()[0] in SWEEPING_METHODS

    def _check(self, decomposition: Decomposition) -> None:
        recorded = self.recording_options["record_derivatives"] and has_recorders(self)
        names = self._assembled().model.integers.names
        if names and (recorded or "totals" in self.options["debug_print"]):
            raise ValueError(
                f"{self.msginfo}: there are no total derivatives by the integer '{names[0]}'. Turn "
                "off recording_options['record_derivatives'], and take 'totals' out of debug_print."
            )
        if self.options["neighbours"] is not None:
            distribute(decomposition, self.options["neighbours"])

    def _settings(self) -> Settings:
        names = "joint_steps", "initial_weight", "beta", "gamma"
        return replace(super()._settings(), **{name: self.options[name] for name in names})
