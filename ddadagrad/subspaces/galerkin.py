"""The truncated Galerkin product PᵀBP, recomputed only in the rows that change.

As in Kornhuber's truncated multigrid, P's rows are zero for fine variables that are not free. From
one cycle to the next, few variables join or leave that set, so most coarse rows stay as they are.
"""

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
    """Mark the columns of some rows of a pattern in sliced ELLPACK storage."""
    for s in range(len(starts) - 1):
        if not any_lane(load(rows, s)):
            continue
        for lane in range(LANES):
            if rows[s * LANES + lane]:
                for bundle in range(starts[s], starts[s + 1]):
                    marked[member(columns, bundle, lane)] = True


def _workspace(link: LevelTransfer, source: BlockMatrix) -> Partial:
    """Allocate for one slice of rows of PᵀB, which the scalar kernel then multiplies by P."""
    most_children = int(np.diff(link.children.starts).max(initial=0))
    most_neighbours = int(np.diff(source.graph.starts).max(initial=0))
    places = np.zeros(slice_count(link.fine.nodes), np.uint32)
    capacity = min(most_children * most_neighbours, len(places)) + 1
    sums = allocate(capacity * LANES, zeroed=True)
    return np.zeros(capacity, np.uint32), sums, places


class GalerkinProduct:
    """Keeps `matrix` equal to PᵀBP, for the latest B and the latest set of free variables.

    Each rank multiplies the rows of the fine nodes that it owns, and the ranks' contributions are
    then summed. `matrix.stamps` holds the version at which each coarse row last changed, so that
    the next level's product can skip rows too.
    """

    def __init__(
        self, link: LevelTransfer, graph: Graph, untruncated: BlockMatrix | None = None
    ) -> None:
        """Allocate the product on `graph`, this rank's coarse pattern. Collective.

        Given the `untruncated` product, only the rows that truncation reaches are ever multiplied.
        Every B must then equal the one that it was made from, except in rows that have a stamp.
        """
        self.link, layout = link, link.coarse
        self._untruncated = untruncated.values if untruncated else None
        values = copied(untruncated.values) if untruncated else None
        self.matrix = BlockMatrix(graph, layout, values)
        rows = LANES * slice_count(layout.nodes)
        self._contribution = self.matrix
        if link.coarse_is_replicated:
            # This rank's contribution is kept apart from the sum, so that the rows that do not
            # change can be summed again. The sum ends with a count for each row, of the ranks on
            # which it is stale, so that one allreduce serves both.
            self._contribution, count = BlockMatrix(graph, layout), len(self.matrix.values)
            self._sums = allocate(count + rows, zeroed=True)
            self.matrix.values = self._sums[:count]
        self._stamps = self.matrix.stamps = np.zeros(rows, dtype=np.int32)
        self._slots = allocate(layout.nodes * LANES, np.uint32, zeroed=True)
        self.rows_multiplied = 0
        self._source: BlockMatrix | None = None
        self._source_version = 0
        self._workspace: Partial | None = None
        self._border: BorderRows | None = None
        if layout.team.size > 1:
            self._border = BorderRows(self.matrix, link.reached_nodes())

    def renew(self, source: BlockMatrix, switched: Mask) -> bool:
        """Update the product, and say whether it may have changed on any rank. Collective.

        `source` is this rank's part of B. `switched` marks the fine nodes at which `link.free` has
        changed since the last call. It covers this rank's ghosts too, padded to whole slices.
        """
        link, matrix, border = self.link, self.matrix, self._border
        # All ranks know when B has changed. It then nearly always changes the product, so they
        # spend a reduction on the question only if it has not.
        is_new = source is not self._source
        known_stale = is_new or (link.fine.team.size > 1 and source.version != self._source_version)
        stale = self._stale_rows(source, switched)
        if is_new and source.area == 1:
            self._workspace = _workspace(link, source)
        self._source, self._source_version = source, source.version
        if not known_stale and not link.fine.team.sum(stale.any())[0]:
            return False
        if border:
            border.separate()
        link.mark_other_rows(stale, switched)
        self._multiply(source, stale)
        link.add_other_rows(stale, self._contribution)
        if link.coarse_is_replicated:
            matrix.values[:], self._sums[len(matrix.values) :] = self._contribution.values, stale
            stale = link.fine.team.reduce(self._sums)[len(matrix.values) :] > 0
        if border:
            border.join()
        if self._untruncated is not None:
            # A resumed run must repeat bit for bit, so a row must not depend on whether it was ever
            # multiplied. Values that differ from the untruncated ones by round-off are set to them.
            if border:
                stale[border.nodes] = True
            matrix.snap(self._all_rows() if link.coarse_is_replicated else stale, self._untruncated)
        if border:
            # Other ranks add to these rows, so only their values can tell if they have changed.
            border.mark_changed(stale)
            stale[link.coarse.owned_nodes :] = False
        matrix.version += 1
        self._stamps[stale] = matrix.version
        return True

    def _multiply(self, source: BlockMatrix, stale: Mask) -> None:
        """Recompute this rank's contribution to the stale rows, from the plain rows of P."""
        link, product = self.link, self._contribution
        self.rows_multiplied += int(np.count_nonzero(stale))
        if source.area == 1:
            factors = source.slices, link.transfer.rows, link.plain
            assert self._workspace is not None
            multiply_rows(
                stale, link.children.rows, factors, product.slices, self._slots, self._workspace
            )
        else:
            children, parents = link.plain_rows
            fine, plain = link.plain_product(source)
            triple_product(stale, children, fine.rows, parents, plain, link.block, product.rows)

    def _all_rows(self) -> Mask:
        """Mark every coarse row, but not the padding of the last slice."""
        return np.arange(len(self._stamps)) < self.link.coarse.nodes

    def _stale_rows(self, source: BlockMatrix, switched: Mask) -> Mask:
        """Mark the coarse rows that a changed row of B, or a switched fine node, can reach."""
        link, is_new = self.link, source is not self._source
        # Without stamps, a new version of B may differ in any row.
        rewritten = is_new or (source.version != self._source_version and source.stamps is None)
        if rewritten and (self._untruncated is None or link.coarse_is_replicated):
            return self._all_rows()
        if is_new:
            # The untruncated product still serves in rows that never changed. In shared rows it
            # holds the sum over the ranks, so this rank's contribution must be computed.
            stale, since = self._stamps > 0, 0
            if self._border:
                stale[self._border.nodes] = True
        else:
            stale, since = np.zeros(len(self._stamps), dtype=bool), self._source_version
        changed = np.zeros_like(switched) if source.stamps is None else source.stamps > since
        _mark_columns(source.graph.starts, source.graph.columns, switched, changed)
        _mark_columns(link.transfer.starts, link.transfer.columns, changed, stale)
        return stale
