"""Which nodes are coupled, and pieces of such graphs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Mask, SciPyMatrix, allocate, as_index
from ddadagrad.jit import kernel
from ddadagrad.simd.access import member
from ddadagrad.simd.lanes import LANES
from ddadagrad.simd.slices import CompressedRows, listed, sliced


@kernel
def _reach(starts: Index, columns: Index, nodes: Array, reached: Mask, found: Array) -> int:
    count = 0
    for node in nodes:
        for bundle in range(starts[node // LANES], starts[node // LANES + 1]):
            other = member(columns, bundle, node % LANES)
            if not reached[other]:
                reached[other], found[count] = True, other
                count += 1
    return count


@kernel
def _count_entries(starts: Index, columns: Index, nodes: int) -> int:
    count = nodes
    for node in range(nodes):
        for bundle in range(starts[node // LANES], starts[node // LANES + 1]):
            count += member(columns, bundle, node % LANES) != node
    return count


@kernel
def _find_components(starts: Index, columns: Index, roots: Array) -> None:
    for node in range(len(roots)):
        for bundle in range(starts[node // LANES], starts[node // LANES + 1]):
            one, other = roots[node], roots[member(columns, bundle, node % LANES)]
            while one != other:
                low, high = min(one, other), max(one, other)
                one, other = roots[high], low
                roots[high] = min(low, one)
                one = low if one == high else one
    for node in range(len(roots)):
        roots[node] = roots[roots[node]]


class CompactRows(NamedTuple):
    """Plain compressed rows, and the place among them of each sliced entry."""

    starts: Index
    columns: Index
    positions: Index


@dataclass(frozen=True, eq=False)
class Graph:
    """A symmetric pattern in sliced rows, each of which begins with its own node."""

    starts: Index
    columns: Index
    nodes: int

    @classmethod
    def of(cls, matrix: SciPyMatrix) -> "Graph":
        """Take the pattern of a SciPy matrix that is symmetric and has its whole diagonal."""
        rows = sparse.csr_array(matrix)
        firsts, lengths = as_index(rows.indptr[:-1]), as_index(np.diff(rows.indptr))
        columns, nodes = rows.indices.astype(np.uint32), np.arange(len(lengths), dtype=np.uint32)
        columns[columns == np.repeat(nodes, lengths)] = columns[firsts]
        columns[firsts] = nodes
        starts, bundles = sliced(firsts, lengths, columns)
        return cls(starts, bundles, len(nodes))

    @property
    def bundles(self) -> int:
        """The number of bundles of entries."""
        return int(self.starts[-1])

    @cached_property
    def compact(self) -> CompactRows:
        """The rows without their padding, as matrices of blocks store them."""
        starts, columns, entries = self.listing()
        positions = allocate(LANES * self.bundles, np.uint32, zeroed=True)
        positions[entries] = np.arange(len(entries), dtype=np.uint32)
        return CompactRows(starts, columns, positions)

    def components(self) -> Array:
        """Give each node the lowest node that it is connected to."""
        roots = np.arange(self.nodes)
        _find_components(self.starts, self.columns, roots)
        return roots

    def entry_count(self, nodes: int) -> int:
        """Count the entries of the first rows, without their padding."""
        return _count_entries(self.starts, self.columns, nodes)

    def listing(self, nodes: Array | None = None) -> CompressedRows:
        """List some rows, or all."""
        rows = np.arange(self.nodes, dtype=np.uint32) if nodes is None else nodes
        return listed(self.starts, self.columns, rows)

    def numbered(self) -> SciPyMatrix:
        """Return a SciPy matrix in canonical form, whose values are the numbers of the entries."""
        starts, columns, entries = (part.view(np.int32) for part in self.listing())
        matrix = sparse.csr_array((entries, columns, starts), shape=(self.nodes, self.nodes))
        matrix.sort_indices()
        return matrix

    def pattern(self) -> SciPyMatrix:
        """Return a SciPy matrix of true values, whose rows are in no order."""
        starts, columns, _ = (part.view(np.int32) for part in self.listing())
        return sparse.csr_array((np.ones(len(columns), bool), columns, starts), (self.nodes,) * 2)

    def as_sparse(self) -> SciPyMatrix:
        """Return a SciPy matrix of ones."""
        matrix = self.numbered()
        matrix.data = np.ones(matrix.nnz)
        return matrix

    def induced(self, nodes: Array) -> tuple["Graph", Array]:
        """Return the graph among some nodes, and this one's entries for those of its listing."""
        starts, columns, entries = self.listing(nodes)
        places = renumbering(nodes, self.nodes)[columns]
        inside = places >= 0
        kept = as_index(np.concatenate([[0], np.cumsum(inside)])[starts])
        rows = sliced(kept[:-1], np.diff(kept), as_index(places[inside]))
        return Graph(rows[0], rows[1], len(nodes)), entries[inside]

    def reach(self, nodes: Array, reached: Mask) -> Array:
        """Mark some nodes' neighbours as reached, and list those that were not before."""
        found = np.empty(self.nodes, np.int64)
        return found[: _reach(self.starts, self.columns, nodes, reached, found)].copy()


def renumbering(kept: Array, count: int) -> Array:
    """Map each of `count` items to its place in `kept`, or to -1."""
    places = np.full(count, -1, dtype=np.int32)
    places[kept] = np.arange(len(kept), dtype=np.int32)
    return places
