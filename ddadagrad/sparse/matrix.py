"""Sparse symmetric matrices of small blocks, of which each rank has its own nodes' rows."""

import math

import numpy as np

from ddadagrad.arrays import Array, Index, Vector, allocate
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import gather, load, prefetch, read, write
from ddadagrad.simd.functions import sqrt
from ddadagrad.simd.lanes import LANES, everywhere, where
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.stencils import shared_stencils

# Kernels take the block size as the length of a tuple, which makes it a compile-time constant.
Block = tuple[int, ...]
# The graph's starts and columns, the first bundle of each slice's values, and the values.
Entries = tuple[Index, Index, Index, Vector]
# In slices. Most of a node's neighbours are no further on than this.
_AHEAD = 1024


@kernel
def _multiply(
    matrix: Entries, block: Block, parts: Block, x: Vector, sign: float, offset: Vector, out: Vector
) -> None:
    """A complex vector comes as a real one with two parts to a value.

    A block has at most three rows. They go together, so that x is gathered once for all.
    """
    (starts, columns, sources, values), size, split = matrix, len(block), len(parts)
    for s in range(len(starts) - 1):
        for part in range(split):
            prefetch(x, ((s + _AHEAD) * size * split + part) * LANES)
            first = second = third = everywhere(0.0)
            for k in range(starts[s + 1] - starts[s]):
                for b in range(size):
                    other = gather(x, columns, starts[s] + k, size * split, b * split + part)
                    at = (sources[s] + k) * size * size + b
                    prefetch(values, (at + 128) * LANES)
                    first += load(values, at) * other
                    if size > 1:
                        second += load(values, at + size) * other
                    if size > 2:
                        third += load(values, at + 2 * size) * other
            for a in range(size):
                total = first if a == 0 else second if a == 1 else third
                base = everywhere(0.0) if part else read(offset, s, size, a)
                write(out, s, size * split, a * split + part, base + sign * total)


@kernel
def _scaling_pass(matrix: Entries, block: Block, scale: Vector | None, out: Vector) -> None:
    """Find the scale that makes the diagonal one or, given that, the inverse row sums."""
    (starts, columns, sources, values), size = matrix, len(block)
    for s in range(len(starts) - 1):
        for a in range(size):
            if scale is None:
                diagonal = abs(load(values, (sources[s] * size + a) * size + a))
                result = where(diagonal > 0.0, 1.0 / sqrt(diagonal), 0.0)
            else:
                prefetch(scale, ((s + _AHEAD) * size + a) * LANES)
                total = everywhere(0.0)
                for k in range(starts[s + 1] - starts[s]):
                    for b in range(size):
                        value = load(values, ((sources[s] + k) * size + a) * size + b)
                        total += abs(value) * gather(scale, columns, starts[s] + k, size, b)
                inverse = read(scale, s, size, a) / total
                result = where((inverse > 0.0) * (inverse < math.inf), inverse, 1.0)
            write(out, s, size, a, result)


class BlockMatrix:
    """Values on a graph, one block an entry. Only the rows of owned nodes need be complete.

    `version` counts changes. `stamps`, if kept, holds the version at which each row last changed.
    """

    def __init__(self, graph: Graph, layout: Layout, values: Vector | None = None) -> None:
        self.graph = graph
        self.layout = layout
        self.block: Block = (0,) * layout.block
        count = graph.bundles * layout.block**2 * LANES
        self.values = allocate(count, zeroed=True) if values is None else values
        self.version = 0
        self.stamps: Array | None = None
        self._sources = graph.starts

    @property
    def entries(self) -> Entries:
        """The arrays, as kernels take them."""
        return self.graph.starts, self.graph.columns, self._sources, self.values

    def freeze(self, slack: float = 0.0) -> None:
        """Promise that the values are final, so that slices alike within `slack` can share them."""
        if self.layout.block == 1:
            self._sources = shared_stencils(self.graph.starts, self.values, slack)

    def multiply(self, x: Array, offset: Vector, out: Array, sign: float = 1.0) -> None:
        """Write offset + sign·Ax into out, on all copies of each node."""
        parts = (0,) * (x.itemsize // 8)
        _multiply(self.entries, self.block, parts, x.view(float), sign, offset, out.view(float))
        self.layout.share(out)

    def scaling(self, out: Vector, scale: Vector) -> None:
        """Invert Gershgorin's bound on the matrix scaled to a unit diagonal; `scale` is spoilt."""
        for known, wanted in (None, scale), (scale, out):
            _scaling_pass(self.entries, self.block, known, wanted)
            self.layout.share(wanted)

    def part(self, nodes: Array | None, layout: Layout) -> "BlockMatrix":
        """Return the matrix among some of this rank's nodes, or among all of them."""
        if nodes is None:
            part = BlockMatrix(self.graph, layout, self.values)
            part._sources = self._sources
            return part
        return Submatrix(self, nodes, layout).renewed()


@kernel
def _copy_entries(sources: Index, targets: Index, area: int, given: Vector, out: Vector) -> None:
    for k in range(len(sources)):
        source = sources[k] // LANES * area * LANES + sources[k] % LANES
        target = targets[k] // LANES * area * LANES + targets[k] % LANES
        for shift in range(0, area * LANES, LANES):
            out[np.uint64(target + shift)] = given[np.uint64(source + shift)]


class Submatrix:
    """The matrix among some of another one's nodes, which can follow its changes."""

    def __init__(self, whole: BlockMatrix, nodes: Array, layout: Layout) -> None:
        graph, entries = whole.graph.induced(nodes)
        self._whole, self._part = whole, BlockMatrix(graph, layout)
        self._entries, self._part.version = (entries, graph.listing().entries), -1

    def renewed(self) -> BlockMatrix:
        """Return the matrix, with the whole's present values."""
        whole, part = self._whole, self._part
        if part.version != whole.version:
            _copy_entries(*self._entries, len(whole.block) ** 2, whole.values, part.values)
            part.version = whole.version
        return part


def places(entries: Array, block: int) -> Array:
    """Return where some entries' blocks lie in a matrix's values, each as a square of indices."""
    bundle, lane = np.divmod(entries.astype(np.int64), LANES)
    inside = np.arange(0, block**2 * LANES, LANES).reshape(block, block)
    found: Array = (bundle * (block**2 * LANES) + lane)[:, None, None] + inside
    return found
