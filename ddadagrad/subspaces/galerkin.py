"""The truncated Galerkin product PᵀBP, renewed only in the rows that change."""

import numpy as np

from ddadagrad.arrays import Index, Mask, allocate, scramble
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import load, member
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, any_lane
from ddadagrad.subspaces.graph import Graph
from ddadagrad.subspaces.link import Link
from ddadagrad.subspaces.matrix import BlockMatrix, places
from ddadagrad.subspaces.triple_product import Partial, multiply_rows


@kernel
def _mark_columns(starts: Index, columns: Index, rows: Mask, marked: Mask) -> None:
    for s in range(len(starts) - 1):
        for lane in range(LANES if any_lane(load(rows, s)) else 0):
            for bundle in range(starts[s], starts[s + 1] if rows[s * LANES + lane] else 0):
                marked[member(columns, bundle, lane)] = True


def _room_for(link: Link, source: BlockMatrix) -> Partial:
    children, neighbours = (
        int(np.diff(starts).max(initial=0))
        for starts in (link.children.starts, source.graph.starts)
    )
    places = np.zeros(slice_count(link.fine.nodes), np.uint32)
    most = min(children * neighbours, len(places)) + 1
    sums = allocate(most * link.fine.block**2 * LANES, zeroed=True)
    return np.zeros(most, np.uint32), sums, places


class GalerkinProduct:
    """Keeps `matrix` equal to PᵀBP, for the last B and the last set of free variables."""

    def __init__(self, graph: Graph, layout: Layout) -> None:
        self.matrix = BlockMatrix(graph, layout)
        self._stamps = self.matrix.stamps = np.zeros(
            LANES * slice_count(layout.nodes), dtype=np.int32
        )
        self._slots = allocate(layout.nodes * LANES, np.uint32, zeroed=True)
        self.rows_multiplied = 0
        self._source: BlockMatrix | None = None
        self._version = 0
        # Other ranks add to the rows of shared nodes, so those are renewed every time.
        border = layout.shared_nodes()
        listing = graph.listing(border)
        self._border, self._border_places = border, places(listing.entries, layout.block)
        rows = border[listing.rows()]
        keys = scramble(layout.keys[rows]) + layout.keys[listing.columns]
        owners = np.full(len(rows), layout.team.rank)
        ghost = rows >= layout.owned_nodes
        owners[ghost] = layout.ghost_owners[rows[ghost] - layout.owned_nodes]
        self._entry_layout = Layout(keys, layout.block**2, layout.team, owners)

    def forget(self) -> None:
        """Let go of the last B, and multiply all rows next time."""
        self._source = None

    def renew(self, source: BlockMatrix, link: Link, switched: Mask | None) -> None:
        """Follow B, given the fine nodes at which `link.free` has changed since the last call."""
        stale, values = self._stale_rows(source, link, switched), self.matrix.values
        self._source, self._version = source, source.version
        factors = source.entries, link.transfer.rows, link.free, source.block
        room = self._slots, _room_for(link, source)
        multiply_rows(stale, link.children.rows, factors, self.matrix.entries, *room)
        self.rows_multiplied += int(np.count_nonzero(stale))
        if link.gathers:
            link.fine.team.reduce(values)
        if len(self._border):
            border = values[self._border_places]
            self._entry_layout.collect(border)
            values[self._border_places] = border
        self.matrix.version += 1
        self._stamps[stale] = self.matrix.version

    def _stale_rows(self, source: BlockMatrix, link: Link, switched: Mask | None) -> Mask:
        rewritten = source.version != self._version and source.stamps is None
        if switched is None or source is not self._source or rewritten or link.gathers:
            return np.arange(len(self._stamps)) < link.coarse.nodes
        stale = np.zeros(len(self._stamps), dtype=bool)
        stale[self._border] = True
        changed = (
            np.zeros_like(switched) if source.stamps is None else source.stamps > self._version
        )
        _mark_columns(source.graph.starts, source.graph.columns, switched, changed)
        _mark_columns(link.transfer.starts, link.transfer.columns, changed, stale)
        return stale
