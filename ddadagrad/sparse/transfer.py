"""A prolongation P with non-negative entries, which acts alike on each component of a node."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Mask, SciPyMatrix, Vector, allocate, as_index
from ddadagrad.jit import kernel
from ddadagrad.simd.access import SCATTERED, add_at, gather, load, read, write
from ddadagrad.simd.bundles import packed, slice_count
from ddadagrad.simd.connect import connected
from ddadagrad.simd.lanes import LANES, everywhere, where
from ddadagrad.simd.slices import listed, sliced
from ddadagrad.sparse.block_kernels import Block, Rows


@kernel
def _apply(rows: Rows, block: Block, values: Vector, kept: Mask | None, out: Vector) -> None:
    (starts, columns, shares), size = rows, len(block)
    for s in range(len(starts) - 1):
        for a in range(size):
            total = everywhere(0.0)
            for bundle in range(starts[s], starts[s + 1]):
                total += load(shares, bundle) * gather(values, columns, bundle, size, a)
            if kept is not None:
                total = where(read(kept, s, size, a), total, 0.0)
            write(out, s, size, a, total)


@kernel
def _move_shares(
    shares: Array, places: Index, count: int, cut: int, kept: Mask, out: Array
) -> None:
    for bundle in range(count):
        moved = load(shares, bundle)
        add_at(out, places, bundle, 1, 0, moved * load(kept, 0) if bundle >= cut else moved)


class Transfer(NamedTuple):
    """Sliced rows: for each of `nodes` fine nodes, its coarse parents and their shares."""

    starts: Index
    columns: Index
    shares: Array
    nodes: int

    @classmethod
    def of(cls, matrix: SciPyMatrix) -> "Transfer":
        """Convert a SciPy matrix."""
        rows = sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        return cls.of_rows(as_index(rows.indptr), as_index(rows.indices), rows.data)

    @classmethod
    def of_rows(cls, starts: Index, columns: Index, shares: Array) -> "Transfer":
        """Convert plain compressed rows."""
        return cls._make((*sliced(starts[:-1], np.diff(starts), columns, shares), len(starts) - 1))

    @property
    def rows(self) -> Rows:
        """The arrays, as kernels take them."""
        return self.starts, self.columns, self.shares

    def plain_rows(self, nodes: Array) -> Rows:
        """Return some fine nodes' rows as plain compressed rows."""
        starts, columns, entries = listed(self.starts, self.columns, nodes)
        return starts, columns, self.shares.take(entries)

    def all_rows(self) -> Rows:
        """Return all rows as plain compressed rows."""
        return self.plain_rows(np.arange(self.nodes, dtype=np.uint32))

    def as_sparse(self, coarse_nodes: int) -> SciPyMatrix:
        """Return a SciPy matrix."""
        starts, columns, shares = self.all_rows()
        parts = shares.astype(float), columns.view(np.int32), starts.view(np.int32)
        matrix = sparse.csr_array(parts, shape=(self.nodes, coarse_nodes))
        matrix.eliminate_zeros()
        return matrix

    def injection(self, nodes: int) -> tuple[Array, Array]:
        """Return those of the first fine nodes that copy a single parent, and those parents."""
        starts, columns, shares = self.plain_rows(np.arange(nodes, dtype=np.uint32))
        single = np.flatnonzero(np.diff(starts) == 1)
        single = single[shares[starts[single]] > 0]
        return single, columns[starts[single]]

    def apply(
        self, values: Vector, block: int, kept: Mask | None = None, out: Vector | None = None
    ) -> Vector:
        """Multiply a vector of `block` values a node; variables that are not kept get zero."""
        out = allocate(self.nodes * block) if out is None else out
        _apply(self.rows, (0,) * block, values, kept, out)
        return out

    def transposed(self, nodes: int, coarse_nodes: int) -> "Transfer":
        """Return the transpose of the first rows: each coarse node's children among them."""
        whole, slices = nodes // LANES, slice_count(nodes)
        firsts = np.arange(0, LANES * slices, LANES, dtype=np.uint32)
        firsts[whole:] = SCATTERED
        last = LANES * whole + np.arange(LANES)
        heads = np.repeat(firsts, np.diff(self.starts[: slices + 1]))
        own = packed(
            heads, as_index(np.tile(np.minimum(last, nodes - 1), len(heads[self.starts[whole] :])))
        )
        starts, columns, places = connected(self.columns, own, len(heads), 1, (coarse_nodes, nodes))
        shares = allocate(LANES * int(starts[-1]), self.shares.dtype, zeroed=True)
        _move_shares(self.shares, places, len(heads), int(self.starts[whole]), last < nodes, shares)
        return Transfer(starts, columns, shares, coarse_nodes)
