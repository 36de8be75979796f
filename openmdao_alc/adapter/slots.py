"""A block's private vector of values holds a *slot* for each entry of the model that it uses."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..coordination.data.structure import Indices


class Slots:
    """Entries in the model's order, so that the outputs of one system stay side by side."""

    def __init__(self, parts: Iterable[ArrayLike]) -> None:
        self.entries: Indices = np.unique(np.concatenate([np.asarray(p, np.intp) for p in parts]))

    def __len__(self) -> int:
        return len(self.entries)

    def of(self, entries: ArrayLike) -> Indices:
        """Return the slots of some entries."""
        return np.searchsorted(self.entries, np.asarray(entries, np.intp))

    def span(self, entries: range) -> slice:
        """Return the slots of a run of entries."""
        first = int(np.searchsorted(self.entries, entries.start))
        return slice(first, first + len(entries))
