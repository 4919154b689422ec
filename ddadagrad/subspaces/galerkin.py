"""The truncated Galerkin product PᵀBP, renewed only in the rows that change."""

import numpy as np

from ddadagrad.arrays import Index, Mask, Vector, allocate, copied
from ddadagrad.jit import kernel
from ddadagrad.parallel.layout import Layout
from ddadagrad.simd.access import load, member, store
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, any_lane, everywhere, where
from ddadagrad.sparse.border import BorderRows
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.matrix import BlockMatrix
from ddadagrad.sparse.triple_product import Partial, multiply_rows
from ddadagrad.subspaces.level_transfer import LevelTransfer


@kernel
def _mark_columns(starts: Index, columns: Index, rows: Mask, marked: Mask) -> None:
    for s in range(len(starts) - 1):
        for lane in range(LANES if any_lane(load(rows, s)) else 0):
            for bundle in range(starts[s], starts[s + 1] if rows[s * LANES + lane] else 0):
                marked[member(columns, bundle, lane)] = True


@kernel
def _snap(stale: Mask, starts: Index, area: int, untruncated: Vector, values: Vector) -> None:
    """Give rows that truncation has not touched their untruncated values, to the last bit.

    Rows then do not depend on whether they were ever multiplied, so a resumed run is the same.
    """
    for s in range(len(starts) - 1):
        if any_lane(load(stale, s)):
            miss = size = everywhere(0.0)
            for at in range(starts[s] * area, starts[s + 1] * area):
                miss += abs(load(values, at) - load(untruncated, at))
                size += abs(load(untruncated, at))
            for at in range(starts[s] * area, starts[s + 1] * area):
                store(
                    values, at, where(miss < 1e-9 * size, load(untruncated, at), load(values, at))
                )


def _room_for(link: LevelTransfer, source: BlockMatrix) -> Partial:
    children, neighbours = (
        int(np.diff(starts).max(initial=0))
        for starts in (link.children.starts, source.graph.starts)
    )
    places = np.zeros(slice_count(link.fine.nodes), np.uint32)
    most = min(children * neighbours, len(places)) + 1
    sums = allocate(most * link.fine.block**2 * LANES, zeroed=True)
    return np.zeros(most, np.uint32), sums, places


class GalerkinProduct:
    """Keeps `matrix` equal to PᵀBP, for the last B and the last set of free variables.

    Given the `untruncated` product, it multiplies only rows that truncation reaches. Every B must
    then be the one that was projected, but for rows that have a stamp.
    """

    def __init__(
        self, graph: Graph, layout: Layout, untruncated: BlockMatrix | None = None
    ) -> None:
        self._untruncated = untruncated.values if untruncated else None
        values = copied(untruncated.values) if untruncated else None
        self.matrix = BlockMatrix(graph, layout, values)
        rows = LANES * slice_count(layout.nodes)
        self._stamps = self.matrix.stamps = np.zeros(rows, dtype=np.int32)
        self._slots = allocate(layout.nodes * LANES, np.uint32, zeroed=True)
        self.rows_multiplied = 0
        self._source: BlockMatrix | None = None
        self._version = 0
        self._border = BorderRows(self.matrix)

    def renew(self, source: BlockMatrix, link: LevelTransfer, switched: Mask | None) -> None:
        """Follow B, given the fine nodes at which `link.free` has changed since the last call."""
        stale, values = self._stale_rows(source, link, switched), self.matrix.values
        self._source, self._version = source, source.version
        factors = source.entries, link.transfer.rows, link.free, source.block
        room = self._slots, _room_for(link, source)
        self._border.separate()
        multiply_rows(stale, link.children.rows, factors, self.matrix.entries, *room)
        self.rows_multiplied += int(np.count_nonzero(stale))
        if link.gathers:
            link.fine.team.reduce(values)
        self._border.join()
        if self._untruncated is not None:
            stale[self._border.nodes] = True
            _snap(stale, self.matrix.graph.starts, link.fine.block**2, self._untruncated, values)
        stale[self._border.nodes] = False
        stale[self._border.changed()] = True
        self.matrix.version += 1
        self._stamps[stale] = self.matrix.version

    def _stale_rows(self, source: BlockMatrix, link: LevelTransfer, switched: Mask | None) -> Mask:
        new = source is not self._source
        rewritten = new or (source.version != self._version and source.stamps is None)
        if switched is None or link.gathers or (rewritten and self._untruncated is None):
            return np.arange(len(self._stamps)) < link.coarse.nodes
        stale = self._stamps > 0 if new else np.zeros(len(self._stamps), dtype=bool)
        stale[self._border.nodes] = new
        since = 0 if new else self._version
        changed = np.zeros_like(switched) if source.stamps is None else source.stamps > since
        _mark_columns(source.graph.starts, source.graph.columns, switched, changed)
        _mark_columns(link.transfer.starts, link.transfer.columns, changed, stale)
        return stale
