"""The truncated Galerkin product PᵀBP, renewed only in the rows that change."""

import numpy as np

from ddadagrad.arrays import Index, Mask, allocate, copied
from ddadagrad.jit import kernel
from ddadagrad.simd.access import load, member
from ddadagrad.simd.bundles import slice_count
from ddadagrad.simd.lanes import LANES, any_lane
from ddadagrad.sparse.block_kernels import triple_product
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


def _room_for(link: LevelTransfer, source: BlockMatrix) -> Partial:
    children, neighbours = (
        int(np.diff(starts).max(initial=0))
        for starts in (link.children.starts, source.graph.starts)
    )
    places = np.zeros(slice_count(link.fine.nodes), np.uint32)
    most = min(children * neighbours, len(places)) + 1
    sums = allocate(most * LANES, zeroed=True)
    return np.zeros(most, np.uint32), sums, places


class GalerkinProduct:
    """Keeps `matrix` equal to PᵀBP, for the last B and the last set of free variables.

    Given the `untruncated` product, it multiplies only rows that truncation reaches. Every B must
    then be the one that was projected, but for rows that have a stamp.
    """

    def __init__(
        self, link: LevelTransfer, graph: Graph, untruncated: BlockMatrix | None = None
    ) -> None:
        self.link, layout = link, link.coarse
        self._untruncated = untruncated.values if untruncated else None
        values = copied(untruncated.values) if untruncated else None
        self.matrix = BlockMatrix(graph, layout, values)
        # Of a level that all ranks hold, each multiplies the share of its own fine nodes.
        self._share = BlockMatrix(graph, layout) if link.gathers else self.matrix
        rows = LANES * slice_count(layout.nodes)
        self._stamps = self.matrix.stamps = np.zeros(rows, dtype=np.int32)
        self._slots = allocate(layout.nodes * LANES, np.uint32, zeroed=True)
        self.rows_multiplied = 0
        self._source: BlockMatrix | None = None
        self._version = 0
        self._border = BorderRows(self.matrix)

    def renew(self, source: BlockMatrix, switched: Mask) -> bool:
        """Follow B, given the fine nodes at which `link.free` has changed; say if anything has."""
        link, matrix, stale = self.link, self.matrix, self._stale_rows(source, switched)
        new, self._source, self._version = source is not self._source, source, source.version
        if not (new or link.fine.team.sum(stale.any())[0]):
            return False
        self._border.separate()
        link.mark_other_rows(stale)
        self._multiply(source, stale)
        link.add_other_rows(source, self._share)
        if link.gathers:
            matrix.values[:] = self._share.values
            link.fine.team.reduce(matrix.values)
            stale = link.fine.team.reduce(stale.astype(float)) > 0
        self._border.join()
        if self._untruncated is not None:
            # A row's bits must not depend on whether it was ever multiplied, for a resumed run.
            stale[self._border.nodes] = True
            everywhere = np.arange(len(stale)) < link.coarse.nodes
            matrix.snap(everywhere if link.gathers else stale, self._untruncated)
        stale[self._border.nodes] = False
        stale[self._border.changed()] = True
        matrix.version += 1
        self._stamps[stale] = matrix.version
        return True

    def _multiply(self, source: BlockMatrix, stale: Mask) -> None:
        link, product = self.link, self._share
        self.rows_multiplied += int(np.count_nonzero(stale))
        if source.area == 1:
            factors = source.slices, link.transfer.rows, link.plain
            room = self._slots, _room_for(link, source)
            multiply_rows(stale, link.children.rows, factors, product.slices, *room)
        else:
            children, parents = link.plain_rows
            triple_product(
                stale, children, source.rows, parents, link.plain, link.block, product.rows
            )

    def _stale_rows(self, source: BlockMatrix, switched: Mask) -> Mask:
        link, new = self.link, source is not self._source
        rewritten = new or (source.version != self._version and source.stamps is None)
        if rewritten and (self._untruncated is None or link.gathers):
            return np.arange(len(self._stamps)) < link.coarse.nodes
        stale = self._stamps > 0 if new else np.zeros(len(self._stamps), dtype=bool)
        stale[self._border.nodes] = new
        since = 0 if new else self._version
        changed = np.zeros_like(switched) if source.stamps is None else source.stamps > since
        _mark_columns(source.graph.starts, source.graph.columns, switched, changed)
        _mark_columns(link.transfer.starts, link.transfer.columns, changed, stale)
        return stale
