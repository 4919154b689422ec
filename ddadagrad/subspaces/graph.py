"""Which nodes are coupled, in compressed rows, and pieces of such graphs."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, as_index


class Graph(NamedTuple):
    """A symmetric pattern in which each node is its own neighbour. Rows need not be sorted."""

    starts: Index
    columns: Index

    @classmethod
    def of(cls, matrix: Any) -> "Graph":
        """Take the pattern of a SciPy matrix that is symmetric and has its whole diagonal."""
        rows = sparse.csr_array(matrix)
        return cls(as_index(rows.indptr), as_index(rows.indices))

    @property
    def nodes(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    def rows(self) -> Array:
        """Return the row of each entry."""
        return np.repeat(np.arange(self.nodes), np.diff(self.starts))

    def as_sparse(self) -> Any:
        """Return a SciPy matrix of ones."""
        parts = np.ones(len(self.columns)), self.columns.astype(int), self.starts.astype(int)
        return sparse.csr_array(parts, shape=(self.nodes, self.nodes))

    def induced(self, nodes: Array) -> tuple["Graph", Array]:
        """Return the graph among some nodes, and where its entries lie in this one."""
        starts, entries = select_rows(self.starts, nodes)
        columns = renumbering(nodes, self.nodes)[self.columns[entries]]
        inside = columns >= 0
        kept_before = np.concatenate([[0], np.cumsum(inside)])
        return Graph(as_index(kept_before[starts]), as_index(columns[inside])), entries[inside]

    def neighbours(self, nodes: Array) -> Array:
        """List some nodes' neighbours, with repeats."""
        found: Array = self.columns[select_rows(self.starts, nodes)[1]]
        return found


def select_rows(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Return the starts of some compressed rows once packed, and the entries that they hold."""
    first = starts[rows].astype(np.int64)
    lengths = starts[1:][rows] - first
    packed = np.concatenate([[0], np.cumsum(lengths)])
    return packed, np.repeat(first - packed[:-1], lengths) + np.arange(packed[-1])


def renumbering(kept: Array, count: int) -> Array:
    """Map each of `count` items to its place in `kept`, or to -1."""
    places = np.full(count, -1, dtype=np.int32)
    places[kept] = np.arange(len(kept), dtype=np.int32)
    return places
