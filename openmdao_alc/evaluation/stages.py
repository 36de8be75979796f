"""Choose how the chain rule passes through a component or a loop."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..adapter.partials import (
    Partials,
    declared_state_entries,
    has_linear_solver,
    has_trusted_solver,
    lacks_matrix,
)
from ..adapter.solvers import solves_itself
from .chain import Derivatives, Explicit, Mask, Stage
from .coupled import Coupled
from .frame import Frame
from .iterated import Iterated
from .products import Products

LARGE_MATRIX = 10_000
"""With fewer entries, a factorization costs less than calls of a component's solver do."""
FEW_PRODUCTS = 50
"""A matrix that takes no more products than this costs no more than one iteration would."""
LARGE_LOOP = 2000
"""With fewer unknowns, a factorization of the whole loop costs little, however it fills in."""
NARROW_FEEDBACK = 0.05
"""If no more than this share of the unknowns feeds back, the others are eliminated by sweeps."""


class Stages:
    """Makes the stages of a frame, of whose computed slots only the `wanted` ones are read."""

    def __init__(self, frame: Frame, wanted: Mask, mode: str) -> None:
        """Components without a matrix are sure to work in `mode`."""
        self._frame, self._wanted, self._sure_mode = frame, wanted, mode
        self.mode = "auto"
        """The mode in which the stages made so far must be used."""

    def of(self, parts: Sequence[Derivatives], name: str, feeds_back: bool) -> Stage:
        """Return the stage of one component, or of the components of a loop."""
        first = parts[0]
        is_free = isinstance(first, Partials) and lacks_matrix(first.unit.system)
        if not feeds_back and (not is_free or self._is_exact(first)):
            return self._alternatives(first, name)[0]
        return self.equations(parts, name)

    def equations(self, parts: Sequence[Derivatives], name: str) -> Coupled | Iterated:
        """Return what solves the linear equations of some components together."""
        own = [part for part in parts if isinstance(part, Partials) and self._is_whole(part)]
        free = [part for part in own if lacks_matrix(part.unit.system)]
        solves = any(has_linear_solver(part.unit.system) for part in free)
        solves |= any(map(_has_large_solver, own))
        products = sum(part.products_for_matrix for part in free)
        sweeps = np.inf if solves else products
        if not solves and products <= FEW_PRODUCTS:
            if len(own) < len(parts) or not self._is_narrow(own):
                return self._coupled(parts, name)
            sweeps = np.inf
        members = [self._alternatives(part, name) for part in parts]
        return Iterated(members, self._coupled(parts, name), len(self._frame.slots), sweeps)

    def _is_narrow(self, parts: Sequence[Partials]) -> bool:
        """Tell whether a loop is large and little of it feeds back, as in aerostructural ones."""
        unknowns = sum(len(part.rows) for part in parts)
        if unknowns < LARGE_LOOP or not all(solves_itself(part.unit.system) for part in parts):
            return False
        read, feedback = np.zeros(len(self._frame.slots), bool), 0
        for part in parts:
            read[part.unit.sources] = True
            feedback += int(read[part.rows].sum())
        return feedback <= NARROW_FEEDBACK * unknowns

    def _is_whole(self, part: Derivatives) -> bool:
        return bool(self._frame.computed[part.rows].all())

    def _is_exact(self, part: Derivatives) -> bool:
        if not (part.implicit and isinstance(part, Partials)):
            return True
        return has_trusted_solver(self._frame.model, part.unit.system)

    def _alternatives(self, part: Derivatives, name: str) -> list[Stage]:
        """Return the stage of one component, and what serves in a loop if that is singular."""
        frame = self._frame
        whole = part if isinstance(part, Partials) and self._is_whole(part) else None
        if whole and lacks_matrix(whole.unit.system):
            self.mode = self._sure_mode
            return [Products(whole, self.mode, self._is_exact(whole))]
        if not part.implicit:
            return [Explicit(part, self._wanted, frame.varies)]
        if whole is None:
            return [self._coupled([part], name)]
        solving = whole if _has_large_solver(whole) else None
        return [
            self._coupled([part], name, solving),
            Products(whole, self._sure_mode, trusted=False),
        ]

    def _coupled(
        self, parts: Sequence[Derivatives], name: str, solving: Partials | None = None
    ) -> Coupled:
        return Coupled(parts, self._frame.computed, self._frame.varies, name, solving)


def _has_large_solver(part: Partials) -> bool:
    system = part.unit.system
    return has_linear_solver(system) and declared_state_entries(system) >= LARGE_MATRIX
