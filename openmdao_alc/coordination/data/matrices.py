"""Block-structured matrices, put together from their entries in one go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .structure import Array, Indices


class Entries(NamedTuple):
    """Some entries of a matrix."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def along_diagonal(cls, values: Array) -> Entries:
        """Return the entries of a diagonal matrix."""
        return cls(np.arange(len(values)), np.arange(len(values)), values)

    @classmethod
    def of_blocks(cls, parts: Sequence[Array]) -> Entries:
        """Return the nonzero entries of a block-diagonal matrix. A block may be empty."""
        heights, widths = np.array([part.shape for part in parts]).T
        lengths = np.repeat(widths, heights)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        first_columns = np.repeat(np.cumsum(widths) - widths, heights)
        columns = np.arange(len(rows)) + (first_columns - np.cumsum(lengths) + lengths)[rows]
        values = np.concatenate([part.ravel() for part in parts])
        kept = values != 0
        return cls(rows[kept], columns[kept], values[kept])

    def at(self, row: int, column: int) -> Entries:
        """Return the entries, moved down and to the right."""
        return Entries(self.rows + row, self.columns + column, self.values)

    def times(self, factors: Array | float) -> Entries:
        """Return the entries, each multiplied."""
        return Entries(self.rows, self.columns, self.values * factors)


def assemble(shape: tuple[int, int], *pieces: Entries, dense: bool) -> Array | sparse.csr_array:
    """Return the sum of the pieces. Making a sparse matrix costs more than using a small one."""
    rows, columns, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    if not dense:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, columns), values)
    return matrix


def block_diagonal(parts: Sequence[Array]) -> sparse.csr_array:
    """Return the sparse matrix with these dense blocks, some of which may be empty."""
    height, width = np.sum([part.shape for part in parts], axis=0)
    return assemble((height, width), Entries.of_blocks(parts), dense=False)
