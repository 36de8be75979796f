"""The architectures that ALC is compared with. docs/architectures.md describes them."""

from __future__ import annotations

from dataclasses import replace

from ..coordination.data.settings import Settings
from ..coordination.loop import Method
from ..coordination.methods.bilevel.bliss import bliss
from ..coordination.methods.bilevel.collaborative import collaborative
from ..coordination.methods.bilevel.constraint_margin import constraint_margin
from ..coordination.methods.bilevel.penalty_decomposition import exact_penalty, inexact_penalty
from ..coordination.methods.joint.idf import idf
from .base import DecompositionDriver

_BILEVEL_ROUNDS = 500


class _Alternative(DecompositionDriver):
    def _settings(self) -> Settings:
        return replace(super()._settings(), joint_steps=False)

    def _refuse_subproblem_drivers(self, reason: str) -> None:
        if self._subproblems.drivers():
            raise ValueError(
                f"{self.msginfo}: set_subproblem_driver() cannot be honoured, for {reason}. "
                "Set each driver to None again, or use ALCDriver."
            )


class IDFDriver(_Alternative):
    """Individual discipline feasible: one optimizer, with the couplings among its variables.

    A round is one step of that optimizer, in which the subsystems are only evaluated.

    Parameters
    ----------
    **options
        Values for ``driver.options``, which docs/architectures.md lists.
    """

    def _method(self) -> tuple[str, Method]:
        self._refuse_subproblem_drivers("IDF optimizes no subproblem")
        return "idf", idf


class CollaborativeDriver(_Alternative):
    """Collaborative optimization (Braun): subproblems match the targets that a master optimizes.

    Parameters
    ----------
    **options
        Values for ``driver.options``. The default `tol` is 1e-3, and `maxiter` 500.
    """

    def _add_options(self) -> None:
        super()._add_options()
        self.options.update({"tol": 1e-3, "maxiter": _BILEVEL_ROUNDS})

    def _method(self) -> tuple[str, Method]:
        self._refuse_subproblem_drivers("these subproblems do not minimize their own objectives")
        return "collaborative", collaborative


class PenaltyDecompositionDriver(_Alternative):
    """Penalty decomposition (DeMiguel and Murray): a master minimizes the penalized optima.

    Parameters
    ----------
    **options
        Values for ``driver.options``. With ``exact=True`` the penalty is on the gaps' absolute
        values, and else on their squares. The default `tol` is 1e-4, and `maxiter` 500.
    """

    def _add_options(self) -> None:
        super()._add_options()
        self.options.update({"tol": 1e-4, "maxiter": _BILEVEL_ROUNDS})
        self.options.declare(
            "exact", False, types=bool, desc="Penalize absolute gaps, in place of their squares."
        )

    def _method(self) -> tuple[str, Method]:
        if not self.options["exact"]:
            return "inexact penalty", inexact_penalty
        self._refuse_subproblem_drivers("with exact=True the subproblems have elastic variables")
        return "exact penalty", exact_penalty


class ConstraintMarginDriver(_Alternative):
    """Constraint margins (Haftka and Watson): subproblems maximize their margins within budgets.

    Parameters
    ----------
    **options
        Values for ``driver.options``. The default `tol` is 1e-3, and `maxiter` 500.
    """

    def _add_options(self) -> None:
        super()._add_options()
        self.options.update({"tol": 1e-3, "maxiter": _BILEVEL_ROUNDS})

    def _method(self) -> tuple[str, Method]:
        self._refuse_subproblem_drivers("these subproblems maximize a margin")
        return "constraint margin", constraint_margin


class BLISS2000Driver(_Alternative):
    """BLISS-2000 (Sobieszczanski-Sobieski and others): a master on surfaces of weighted optima.

    A round optimizes every subproblem at each point of a sample, and at the master's solution.

    Parameters
    ----------
    **options
        Values for ``driver.options``. The default `tol` is 1e-3, and `maxiter` 50.
    """

    def _add_options(self) -> None:
        super()._add_options()
        self.options.update({"tol": 1e-3, "maxiter": 50})

    def _method(self) -> tuple[str, Method]:
        self._refuse_subproblem_drivers("these subproblems hold their copies at fixed values")
        return "bliss 2000", bliss
