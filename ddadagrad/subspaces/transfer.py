"""A prolongation P with non-negative entries, which acts alike on each component of a node."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Vector, as_index
from ddadagrad.jit import kernel
from ddadagrad.subspaces.graph import select_rows
from ddadagrad.subspaces.matrix import Block


@kernel
def _apply(
    starts: Index, columns: Index, shares: Vector, block: Block, values: Vector, out: Vector
) -> None:
    size = len(block)
    for row in range(len(starts) - 1):
        for a in range(size):
            total = 0.0
            entry = np.uint64(starts[row])
            while entry < starts[row + 1]:
                total += shares[entry] * values[np.uint64(columns[entry] * size + a)]
                entry += np.uint64(1)
            out[row * size + a] = total


@kernel
def _transpose(
    starts: Index, columns: Index, shares: Vector, rows: int, out: tuple[Index, Index, Vector]
) -> None:
    new_starts, new_columns, new_shares = out
    for entry in range(starts[rows]):
        new_starts[columns[entry] + 2] += 1
    for column in range(2, len(new_starts)):
        new_starts[column] += new_starts[column - 1]
    for row in range(rows):
        for entry in range(starts[row], starts[row + 1]):
            place = new_starts[columns[entry] + 1]
            new_starts[columns[entry] + 1] = place + 1
            new_columns[place], new_shares[place] = row, shares[entry]


class Transfer(NamedTuple):
    """Compressed rows: for each fine node, its coarse parents and their shares."""

    starts: Index
    columns: Index
    shares: Vector

    @classmethod
    def of(cls, matrix: Any) -> "Transfer":
        """Convert a SciPy matrix."""
        rows = sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls(as_index(rows.indptr), as_index(rows.indices), rows.data)

    @classmethod
    def identity(cls, nodes: int) -> "Transfer":
        """Return the transfer between a grid and its own copy."""
        return cls(as_index(np.arange(nodes + 1)), as_index(np.arange(nodes)), np.ones(nodes))

    def as_sparse(self, coarse_nodes: int) -> Any:
        """Return a SciPy matrix."""
        parts = self.shares, self.columns.astype(int), self.starts.astype(int)
        return sparse.csr_array(parts, shape=(len(self.starts) - 1, coarse_nodes))

    def apply(self, values: Vector, block: int, out: Vector | None = None) -> Vector:
        """Multiply a vector of `block` values a node."""
        out = np.empty((len(self.starts) - 1) * block) if out is None else out
        _apply(*self, (0,) * block, values, out)
        return out

    def select(self, rows: Array) -> "Transfer":
        """Keep some fine nodes."""
        starts, entries = select_rows(self.starts, rows)
        return Transfer(as_index(starts), self.columns[entries], self.shares[entries])

    def transposed(self, rows: int, coarse_nodes: int) -> "Transfer":
        """Return the transpose of the first rows: each coarse node's children among them."""
        entries = int(self.starts[rows])
        out = np.zeros(coarse_nodes + 2, np.uint32), np.empty(entries, np.uint32), np.empty(entries)
        _transpose(*self, rows, out)
        return Transfer(out[0][:-1], out[1], out[2])
