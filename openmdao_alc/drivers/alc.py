"""Augmented Lagrangian coordination."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..coordination.alternating import alternating
from ..coordination.loop import Method
from ..coordination.newton import newton
from ..coordination.settings import Settings
from .base import DecompositionDriver, positive

CITATION = """
@article{Tosserams_block_separable_2008,
  author = {Tosserams, S. and Etman, L. F. P. and Rooda, J. E.},
  title = {Block-separable linking constraints in augmented {L}agrangian coordination},
  journal = {Structural and Multidisciplinary Optimization},
  year = {2008},
}
"""

_METHODS: dict[str, Method] = {"newton": newton, "alternating": alternating}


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
            values=list(_METHODS),
            desc="How targets and multipliers are updated between rounds.",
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
            desc="The factor by which a weight grows. None lets the method choose.",
        )
        declare(
            "gamma",
            None,
            types=(float, int),
            allow_none=True,
            lower=0.0,
            upper=1.0,
            desc="A weight grows unless its gap shrinks by this factor. None: the method chooses.",
        )

    def _method(self) -> tuple[str, Method]:
        return self.options["method"], _METHODS[self.options["method"]]

    def _settings(self) -> Settings:
        weights = {name: self.options[name] for name in ("initial_weight", "beta", "gamma")}
        return replace(super()._settings(), **weights)
