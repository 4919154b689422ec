"""The truncated Galerkin product PᵀBP, renewed only in the rows that change."""

import numpy as np

from ddadagrad.arrays import Array, Index, Mask, Vector, scramble
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.subspaces.graph import Graph, select_rows
from ddadagrad.subspaces.link import Link
from ddadagrad.subspaces.matrix import Block, BlockMatrix

Rows = tuple[Index, Index, Vector]


@kernel
def _mark_parents(changed: Array, starts: Index, parents: Index, stale: Mask) -> None:
    for node in changed:
        for entry in range(starts[node], starts[node + 1]):
            stale[parents[entry]] = True


@kernel
def _multiply_rows(
    stale: Mask, children: Rows, fine: Rows, parents: Rows, coarse: Rows, free: Mask, block: Block
) -> None:
    size = len(block)
    area = size * size
    child_starts, child_nodes, child_shares = children
    fine_starts, fine_columns, fine_values = fine
    parent_starts, parent_nodes, parent_shares = parents
    starts, columns, values = coarse
    place = np.empty(len(stale), np.uint32)
    for row in range(len(stale)):
        if not stale[row]:
            continue
        for entry in range(starts[row], starts[row + 1]):
            place[columns[entry]] = entry
            for k in range(area):
                values[np.int64(entry) * area + k] = 0.0
        for child in range(child_starts[row], child_starts[row + 1]):
            i, left = child_nodes[child], child_shares[child]
            if size == 1 and not free[i]:
                continue
            for entry in range(fine_starts[i], fine_starts[i + 1]):
                j = fine_columns[entry]
                source = np.int64(entry) * area
                if size == 1 and not (free[j] and fine_values[entry]):
                    continue
                link, end = np.uint64(parent_starts[j]), parent_starts[j + 1]
                while link < end:
                    target = place[parent_nodes[link]] * area
                    share = left * parent_shares[link]
                    for a in range(size):
                        for b in range(size):
                            kept = free[np.uint64(i * size + a)] & free[np.uint64(j * size + b)]
                            value = fine_values[np.uint64(source + a * size + b)] if kept else 0.0
                            values[np.uint64(target + a * size + b)] += share * value
                    link += np.uint64(1)


class GalerkinProduct:
    """Keeps `matrix` equal to PᵀBP, for the last B and the last set of free variables."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.matrix = BlockMatrix(graph, layout)
        self._stamps = self.matrix.stamps = np.zeros(layout.nodes, dtype=np.int32)
        self.rows_multiplied = 0
        self._source: BlockMatrix | None = None
        self._version = 0
        # Other ranks add to the rows of shared nodes, so those are renewed every time.
        self._border = np.concatenate(
            [layout.lent_nodes(), np.arange(layout.owned_nodes, layout.nodes)]
        )
        starts, self._border_entries = select_rows(graph.starts, self._border)
        rows = np.repeat(self._border, np.diff(starts))
        keys = scramble(layout.keys[rows]) + layout.keys[graph.columns[self._border_entries]]
        owners = np.full(len(rows), layout.team.rank)
        ghost = rows >= layout.owned_nodes
        owners[ghost] = layout.ghost_owners[rows[ghost] - layout.owned_nodes]
        self._entry_layout = Layout(keys, layout.block**2, layout.team, owners)

    def forget(self) -> None:
        """Let go of the last B, and multiply all rows next time."""
        self._source = None

    def renew(self, source: BlockMatrix, link: Link, switched: Array) -> None:
        """Follow B, given the fine nodes at which `link.free` has changed since the last call."""
        stale = self._stale_rows(source, link, switched)
        self._source, self._version = source, source.version
        fine, coarse = (*source.graph, source.values), (*self.matrix.graph, self.matrix.values)
        _multiply_rows(
            stale, (*link.children,), fine, (*link.transfer,), coarse, link.free, source.block
        )
        self.rows_multiplied += int(np.count_nonzero(stale))
        if link.gathers:
            link.fine.team.reduce(self.matrix.values)
        if len(self._border):
            border = self.matrix.blocks[self._border_entries]
            self._entry_layout.collect(border)
            self.matrix.blocks[self._border_entries] = border
        self.matrix.version += 1
        self._stamps[stale] = self.matrix.version

    def _stale_rows(self, source: BlockMatrix, link: Link, switched: Array) -> Mask:
        rewritten = source.version != self._version and source.stamps is None
        if source is not self._source or rewritten or link.gathers:
            return np.ones(link.coarse.nodes, dtype=bool)
        stale = np.zeros(link.coarse.nodes, dtype=bool)
        stale[self._border] = True
        changed = source.graph.neighbours(switched).astype(int)
        if source.stamps is not None:
            changed = np.concatenate([changed, np.flatnonzero(source.stamps > self._version)])
        _mark_parents(changed, link.transfer.starts, link.transfer.columns, stale)
        return stale
