"""Sparse symmetric matrices of small blocks, of which each rank has its own nodes' rows."""

import math

import numpy as np

from ddadagrad.arrays import Array, Index, Vector
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.graph import Graph

# Kernels take the block size as the length of a tuple, which makes it a compile-time constant.
Block = tuple[int, ...]
# Row lengths, the diagonal, and the columns and values of the nonzeros below it.
Half = tuple[Array, Vector, Index, Vector]


@kernel
def _multiply_scalars(
    starts: Index, columns: Index, values: Vector, rows: int, x: Array, offset: Vector, out: Array
) -> None:
    entry = np.uint64(0)
    for row in range(rows):
        total = offset[row]
        end = starts[row + 1]
        while entry < end:
            total += values[entry] * x[columns[entry]]
            entry += np.uint64(1)
        out[row] = total


@kernel
def _pack(starts: Index, columns: Index, values: Vector, half: Half) -> None:
    lengths, diagonal, kept_columns, kept_values = half
    filled = 0
    for row in range(len(lengths)):
        first, own = filled, 0.0
        entry = np.uint64(starts[row])
        while entry < starts[row + 1]:
            column, value = columns[entry], values[entry]
            own = value if column == row else own
            kept_columns[np.uint64(filled)], kept_values[np.uint64(filled)] = column, value
            filled += (column < row) & (value != 0)
            entry += np.uint64(1)
        lengths[row], diagonal[row] = filled - first, own


@kernel
def _multiply_half(half: Half, x: Array, offset: Vector, out: Array) -> None:
    """Each entry below the diagonal also serves its mirror image, whose row is still in cache."""
    lengths, diagonal, columns, values = half
    entry = np.uint64(0)
    for row in range(len(lengths)):
        here, end = x[row], entry + lengths[row]
        total = offset[row] + diagonal[row] * here
        while entry < end:
            column, value = columns[entry], values[entry]
            total += value * x[column]
            out[column] += value * here
            entry += np.uint64(1)
        out[row] = total


@kernel
def _multiply_blocks(
    starts: Index,
    columns: Index,
    values: Vector,
    rows: int,
    x: Array,
    offset: Vector,
    out: Array,
    block: Block,
) -> None:
    size = len(block)
    for row in range(rows):
        for a in range(size):
            total = offset[row * size + a]
            for entry in range(starts[row], starts[row + 1]):
                first, column = (np.int64(entry) * size + a) * size, columns[entry] * size
                for b in range(size):
                    total += values[np.uint64(first + b)] * x[np.uint64(column + b)]
            out[row * size + a] = total


@kernel
def _inverse_root_diagonal(
    starts: Index, columns: Index, values: Vector, rows: int, block: Block, out: Vector
) -> None:
    size = len(block)
    for row in range(rows):
        entry = np.int64(starts[row])
        while columns[entry] != row:
            entry += 1
        for a in range(size):
            diagonal = abs(values[(entry * size + a) * size + a])
            out[row * size + a] = 1.0 / math.sqrt(diagonal) if diagonal > 0 else 0.0


@kernel
def _inverse_row_sums(
    starts: Index,
    columns: Index,
    values: Vector,
    rows: int,
    block: Block,
    scale: Vector,
    out: Vector,
) -> None:
    size = len(block)
    for row in range(rows):
        for a in range(size):
            total = 0.0
            entry = np.int64(starts[row])
            while entry < starts[row + 1]:
                first, column = (entry * size + a) * size, columns[np.uint64(entry)] * size
                for b in range(size):
                    total += abs(values[np.uint64(first + b)]) * scale[np.uint64(column + b)]
                entry += 1
            inverse = scale[row * size + a] / total
            out[row * size + a] = inverse if 0 < inverse < math.inf else 1.0


class BlockMatrix:
    """Values on a graph, one block an entry. Only the rows of owned nodes need be complete.

    `version` counts changes. `stamps`, if kept, holds the version at which each row last changed.
    """

    def __init__(self, graph: Graph, layout: Layout, values: Vector | None = None) -> None:
        self.graph = graph
        self.layout = layout
        self.block: Block = (0,) * layout.block
        self.values = np.zeros(len(graph.columns) * layout.block**2) if values is None else values
        self.version = 0
        self.stamps: Array | None = None
        self._half: Half | None = None

    @property
    def blocks(self) -> Array:
        """The values as one square block an entry."""
        return self.values.reshape(-1, self.layout.block, self.layout.block)

    def freeze(self) -> None:
        """Promise that all rows are final and symmetric, so products need read only half."""
        if self.layout.block == 1:
            nodes, room = self.graph.nodes, len(self.values) // 2 + 1
            self._half = (
                np.empty(nodes, np.uint16),
                np.empty(nodes),
                np.empty(room, np.uint32),
                np.empty(room),
            )
            _pack(*self.graph, self.values, self._half)

    def multiply(self, x: Array, offset: Vector, out: Array) -> None:
        """Write offset + Ax into out, on all copies of each node."""
        rows = self.layout.owned_nodes
        if self._half:
            _multiply_half(self._half, x, offset, out)
        elif self.layout.block == 1:
            _multiply_scalars(*self.graph, self.values, rows, x, offset, out)
        else:
            _multiply_blocks(*self.graph, self.values, rows, x, offset, out, self.block)
        self.layout.share(out)

    def mobility(self, out: Vector, scale: Vector) -> None:
        """Invert Gershgorin's bound on the matrix scaled to a unit diagonal; `scale` is spoilt."""
        rows = *self.graph, self.values, self.layout.owned_nodes, self.block
        _inverse_root_diagonal(*rows, scale)
        self.layout.share(scale)
        _inverse_row_sums(*rows, scale, out)
        self.layout.share(out)

    def part(self, nodes: Array | None, layout: Layout) -> "BlockMatrix":
        """Return the matrix among some of this rank's nodes, or among all of them."""
        if nodes is None:
            part = BlockMatrix(self.graph, layout, self.values)
            part._half = self._half
            return part
        graph, entries = self.graph.induced(nodes)
        part = BlockMatrix(graph, layout, self.blocks[entries].ravel())
        if self._half:
            part.freeze()
        return part
