"""Sparse symmetric matrices of small blocks, of which each rank has its own nodes' rows."""

import math

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Mask, SciPyMatrix, Vector, allocate, as_index
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.lanes import LANES
from ddadagrad.sparse import block_kernels, scalar_kernels
from ddadagrad.sparse.block_kernels import Block, Rows
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.scalar_kernels import Slices
from ddadagrad.sparse.stencils import shared_stencils


class BlockMatrix:
    """Values on a graph, one block an entry. Only the rows of owned nodes need be complete.

    Numbers lie in the graph's slices, and larger blocks in its compact rows. `version` counts
    changes. `stamps`, if kept, holds the version at which each row last changed.
    """

    def __init__(self, graph: Graph, layout: Layout, values: Array | None = None) -> None:
        self.graph, self.layout = graph, layout
        self.block: Block = (0,) * layout.block
        self.area = layout.block**2
        # The last column of blocks is read as a whole vector.
        count = (
            len(graph.compact.columns) * self.area + LANES
            if self.area > 1
            else graph.bundles * LANES
        )
        self.values = allocate(count, zeroed=True) if values is None else values
        self.version = 0
        self.stamps: Array | None = None
        # The matrix is its values times this power of two.
        self.unit = 1.0
        self._sources = graph.starts
        self._rounded: BlockMatrix | None = None

    @property
    def slices(self) -> Slices:
        """The arrays of a matrix of numbers, as kernels take them."""
        return self.graph.starts, self.graph.columns, self._sources, self.values

    @property
    def rows(self) -> Rows:
        """Likewise for larger blocks."""
        return self.graph.compact.starts, self.graph.compact.columns, self.values

    def slots(self, entries: Array) -> Array:
        """Return the numbers, in `values`, of the blocks at some entries of the graph."""
        return self.graph.compact.positions.take(entries) if self.area > 1 else entries

    def places(self, entries: Array) -> Array:
        """Return where those blocks lie in `values`, each as a square of indices."""
        inside = np.arange(self.area).reshape(len(self.block), -1).T
        return (self.slots(entries).astype(np.int64) * self.area)[:, None, None] + inside

    def numbered(self) -> SciPyMatrix:
        """Return a SciPy matrix in canonical form, whose values are places in `values`."""
        rows = self.graph.numbered()
        if self.area == 1:
            return rows
        blocks = self.places(rows.data), rows.indices, rows.indptr
        return sparse.bsr_array(blocks, (self.layout.size,) * 2).tocsr()

    def blocks(self, entries: Array) -> Array:
        """Return those blocks, each transposed."""
        table = self.values[: len(self.values) // self.area * self.area].reshape(-1, self.area)
        return table.take(self.slots(entries), axis=0)

    def block_rows(self, nodes: Array) -> SciPyMatrix:
        """Return some nodes' rows, of blocks larger than a number, as a SciPy matrix."""
        starts, columns, entries = self.graph.listing(nodes)
        size = len(self.block)
        blocks = self.blocks(entries).reshape(-1, size, size).transpose(0, 2, 1)
        parts = np.ascontiguousarray(blocks), columns.astype(np.int32), starts.astype(np.int32)
        return sparse.bsr_array(parts, (len(nodes) * size, self.layout.size))

    def freeze(self, slack: float = 0.0) -> None:
        """Promise that the values are final, so that slices alike within `slack` can share them."""
        if self.area == 1:
            self._sources = shared_stencils(self.graph.starts, self.values, slack)

    @property
    def _own_rows(self) -> block_kernels.Rows:
        """The other rows' results come from their owners."""
        starts, columns, values = self.rows
        return starts[: self.layout.owned_nodes + 1], columns, values

    def multiply(self, x: Array, offset: Vector, out: Array, sign: float = 1.0) -> None:
        """Write offset + sign·Ax into out, on all copies of each node but those of guests."""
        operands = (
            (0,) * (x.itemsize // 8),
            x.view(float),
            sign * self.unit,
            offset,
            out.view(float),
        )
        if self.area == 1:
            scalar_kernels.multiply(self.slices, *operands)
        else:
            block_kernels.multiply(self._own_rows, self.block, *operands)
        self.layout.update_product(out)

    def scaling(self, out: Vector, scale: Vector) -> None:
        """Invert Gershgorin's bound on the matrix scaled to a unit diagonal; `scale` is spoilt."""
        for known, wanted in (None, scale), (scale, out):
            if self.area == 1:
                scalar_kernels.scaling_pass(self.slices, known, wanted)
            else:
                block_kernels.scaling_pass(self._own_rows, self.block, known, wanted)
            self.layout.update_ghosts(wanted)

    def snap(self, rows: Mask, exact: Vector) -> None:
        """Where some rows differ from other values by round-off alone, take those values."""
        if self.area == 1:
            scalar_kernels.snap(rows, self.graph.starts, exact, self.values)
        else:
            block_kernels.snap(rows, self.graph.compact.starts, self.area, exact, self.values)

    def rounded(self) -> "BlockMatrix":
        """Return a matrix for smoothing. Blocks are rounded, which halves what a product reads."""
        if self.area == 1:
            return self
        copy, starts = self._rounded, self.graph.compact.starts
        if copy is None:
            values = allocate(len(self.values), np.float32, zeroed=True)
            copy = self._rounded = BlockMatrix(self.graph, self.layout, values)
            copy.version = -1
        if copy.version != self.version:
            rows = np.ones(self.graph.nodes, dtype=bool)
            if self.stamps is None or copy.version < 0:
                largest = abs(self.values[starts[:-1].astype(int) * self.area]).max(initial=0)
                copy.unit = 2.0 ** math.frexp(largest)[1]
            else:
                rows = self.stamps > copy.version
            block_kernels.round_rows(rows, starts, self.area, self.values, copy.unit, copy.values)
            copy.version = self.version
        return copy

    def part(self, nodes: Array | None, layout: Layout) -> "BlockMatrix":
        """Return the matrix among some of this rank's nodes, or among all of them."""
        if nodes is None:
            part = BlockMatrix(self.graph, layout, self.values)
            part._sources, part.unit = self._sources, self.unit
            return part
        return Submatrix(self, nodes, layout).renewed()


@kernel
def _copy_blocks(sources: Index, targets: Index, area: int, given: Array, out: Array) -> None:
    for k in range(len(sources)):
        for part in range(area):
            out[np.uint64(targets[k] * area + part)] = given[np.uint64(sources[k] * area + part)]


class Submatrix:
    """The matrix among some of another one's nodes, which can follow its changes."""

    def __init__(self, whole: BlockMatrix, nodes: Array, layout: Layout) -> None:
        graph, entries = whole.graph.induced(nodes)
        self._whole, self._part = whole, BlockMatrix(graph, layout)
        self._part.values = allocate(len(self._part.values), whole.values.dtype, zeroed=True)
        self._slots = as_index(whole.slots(entries)), self._part.slots(graph.listing().entries)
        self._part.version = -1

    def renewed(self) -> BlockMatrix:
        """Return the matrix, with the whole's present values."""
        whole, part = self._whole, self._part
        if part.version != whole.version:
            _copy_blocks(*self._slots, whole.area, whole.values, part.values)
            part.version, part.unit = whole.version, whole.unit
        return part
