"""A matrix and its vectors, gathered on one rank in an order that the ranks do not affect."""

from typing import TypeVar

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, Index, Vector, as_index
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix

T = TypeVar("T")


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
    """The first rank of the layout gets `upper`, the pattern of the upper triangle's rows.

    Once that is set up, it exchanges messages only with the ranks that own nodes.
    """

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.layout, team, block = layout, layout.team, layout.block
        counts = team.gather(layout.owned_nodes)
        # On the first rank, the other ranks that own nodes.
        self._owners = [rank for rank, count in enumerate(counts) if rank and count]
        keys = self._collect(layout.keys[: layout.owned_nodes])
        places = []
        if keys:
            ranking = np.argsort(np.argsort(np.concatenate(keys))).astype(np.int32)
            places = np.split(ranking, np.cumsum([len(each) for each in keys])[:-1])
        # On the first rank, the places in a whole vector of its variables and each owner's.
        self._variables = [layout.variables(each.astype(int)) for each in places]
        numbers = self._hand_out(places, np.zeros(layout.nodes, np.int32))
        nodes = layout.total // block

        listing = graph.listing(np.arange(layout.owned_nodes))
        rows, columns = numbers[listing.rows()], numbers[listing.columns]
        kept = np.flatnonzero(columns >= rows)
        self._entries = listing.entries[kept]
        pieces = self._collect((rows[kept], columns[kept]))
        if team.rank > 0:
            return
        rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        nodal = sparse.csr_array((np.arange(len(rows)), (rows, columns)), (nodes, nodes))
        count = nodal.nnz * block**2 - nodes * (block * (block - 1) // 2)
        starts, indices = np.zeros(layout.total + 1, np.int32), np.empty(count, np.int32)
        self._places = np.empty(count, np.int32)
        parts = as_index(nodal.indptr), as_index(nodal.indices), as_index(nodal.data)
        _expand(*parts, block, (starts, indices, self._places))
        self.upper = sparse.csr_array((self._places, indices, starts), (layout.total,) * 2)

    def _collect(self, item: T) -> list[T]:
        """On the first rank, list its item and each owner's. Elsewhere the list is empty."""
        team = self.layout.team
        if team.rank == 0:
            return [item, *map(team.receive, self._owners)]
        if self.layout.owned:
            team.send(item, 0)
        return []

    def _swap(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> None:
        if outgoing or incoming:
            self.layout.team.swap(outgoing, incoming)

    def _hand_out(self, parts: list[Array], out: Array) -> Array:
        """Write the first rank's `parts` into the owners' `out`, and update its ghosts."""
        layout = self.layout
        own = out[: layout.owned_nodes * (len(out) // max(layout.nodes, 1))]
        if layout.team.rank == 0:
            own[:] = parts[0]
            self._swap(dict(zip(self._owners, parts[1:], strict=True)), {})
        elif layout.owned:
            self._swap({}, {0: own})
        layout.update_ghosts(out)
        return out

    def values(self, matrix: BlockMatrix) -> Vector:
        """Return the values on `upper`; on other ranks, nothing."""
        pieces = self._collect(matrix.blocks(self._entries).ravel())
        if not pieces:
            return np.empty(0)
        return (np.concatenate(pieces) if pieces[1:] else pieces[0]).take(self._places)

    def gather(self, *vectors: Vector) -> Array:
        """Return whole vectors as rows; on other ranks, nothing."""
        layout, count = self.layout, len(vectors)
        own = np.stack([vector[: layout.owned] for vector in vectors], dtype=float)
        if layout.team.rank > 0:
            self._swap({0: own} if layout.owned else {}, {})
            return np.empty((count, 0))
        pieces = [np.empty((count, len(variables))) for variables in self._variables[1:]]
        self._swap({}, dict(zip(self._owners, pieces, strict=True)))
        whole = np.empty((count, layout.total))
        for variables, piece in zip(self._variables, [own, *pieces], strict=True):
            whole[:, variables] = piece
        return whole

    def scatter(self, whole: Vector) -> Vector:
        """Return this rank's part of the first rank's vector."""
        parts = [whole[variables] for variables in self._variables]
        return self._hand_out(parts, np.empty(self.layout.size))
