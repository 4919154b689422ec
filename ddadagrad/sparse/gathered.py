"""A matrix and its vectors, gathered on one rank in an order that the ranks do not affect."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Vector, as_index
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix


@kernel
def _expand(
    starts: Index, columns: Index, blocks: Index, size: int, out: tuple[Array, ...]
) -> None:
    """Turn an upper triangle of blocks into one of numbers, and note where each number lies."""
    (new_starts, new_columns, places), filled = out, 0
    for node in range(len(starts) - 1):
        for a in range(size):
            for k in range(starts[node], starts[node + 1]):
                for b in range(a if columns[k] == node else 0, size):
                    new_columns[filled] = columns[k] * size + b
                    places[filled] = (blocks[k] * size + b) * size + a
                    filled += 1
            new_starts[node * size + a + 1] = filled


class Gathering:
    """The first rank of the layout gets `upper`, the pattern of the upper triangle's rows."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.layout, team, block = layout, layout.team, layout.block
        keys = np.concatenate(team.allgather(layout.keys[: layout.owned_nodes]))
        first = team.sum_before(layout.owned_nodes)
        order = np.argsort(keys)
        ranking = np.empty(len(keys), np.int32)
        ranking[order] = np.arange(len(keys))
        numbers = np.resize(ranking[first : first + layout.owned_nodes], layout.nodes)
        layout.update_ghosts(numbers)
        self._own = layout.variables(numbers[: layout.owned_nodes].astype(int))
        self._order = layout.variables(order)

        listing = graph.listing(np.arange(layout.owned_nodes))
        rows, columns = numbers[listing.rows()], numbers[listing.columns]
        kept = np.flatnonzero(columns >= rows)
        self._entries = listing.entries[kept]
        pieces = team.gather((rows[kept], columns[kept]))
        if team.rank > 0:
            return
        rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        nodal = sparse.csr_array((np.arange(len(rows)), (rows, columns)), (len(keys),) * 2)
        count = nodal.nnz * block**2 - len(keys) * (block * (block - 1) // 2)
        starts, indices = np.zeros(layout.total + 1, np.int32), np.empty(count, np.int32)
        self._places = np.empty(count, np.int32)
        parts = as_index(nodal.indptr), as_index(nodal.indices), as_index(nodal.data)
        _expand(*parts, block, (starts, indices, self._places))
        self.upper = sparse.csr_array((self._places, indices, starts), (layout.total,) * 2)

    def values(self, matrix: BlockMatrix) -> Vector:
        """Return the values on `upper`; on other ranks, nothing."""
        pieces = self.layout.team.gather(matrix.blocks(self._entries).ravel())
        if not pieces:
            return np.empty(0)
        return (np.concatenate(pieces) if pieces[1:] else pieces[0]).take(self._places)

    def gather(self, *vectors: Vector) -> Array:
        """Return whole vectors as rows; on other ranks, nothing."""
        pieces = self.layout.team.gather(np.stack([v[: self.layout.owned] for v in vectors]))
        return (
            np.concatenate(pieces, axis=1).take(self._order, axis=1)
            if pieces
            else np.empty((len(vectors), 0))
        )

    def scatter(self, whole: Vector) -> Vector:
        """Return this rank's part of the first rank's vector."""
        part = np.empty(self.layout.size)
        part[: self.layout.owned] = self.layout.team.broadcast(whole)[self._own]
        self.layout.update_ghosts(part)
        return part
