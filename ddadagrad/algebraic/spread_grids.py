"""Grids for a matrix whose rows are spread over the ranks. Small coarse ones are held whole."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ddadagrad.algebraic.coarsening import transfers_for
from ddadagrad.algebraic.spread_matrix import Held, Ownership, SpreadMatrix
from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.parallel.layout import Layout
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import COARSEST_NODES, SHARED_NODES, Grid

# A prolongation, and how the coarse nodes are spread.
Link = tuple[SpreadMatrix, Ownership]


def symmetric_pattern_of(rows: SciPyMatrix, ownership: Ownership) -> SpreadMatrix:
    """Return a matrix that is positive on the diagonal, on the entries and on their mirrors."""
    ones = sparse.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
    if len(ownership.own):
        ones = ones + sparse.eye_array(*rows.shape, k=ownership.own.start, format="csr")
    return SpreadMatrix(ones + SpreadMatrix(ones, ownership).transposed().rows, ownership)


def held_of(grid: Grid, ownership: Ownership) -> Held:
    """Return the nodes of a finest grid."""
    return Held(ownership.own, grid.layout.keys[grid.layout.owned_nodes :].astype(np.int64))


def _grid(pattern: SpreadMatrix, held: Held, block: int) -> Grid:
    keys, ownership = held.numbers, pattern.ownership
    layout = Layout.whole(len(keys), block)
    if not held.whole:
        layout = Layout(keys.astype(np.uint64), block, ownership.team, ownership.owners(keys))
    return Grid(layout, Graph.of(pattern.among(held)), None)


def finest_grid(pattern: SpreadMatrix, rings: int, block: int) -> Grid:
    """Return the grid of this rank's nodes and some rings of ghosts, with no transfer yet."""
    return _grid(pattern, Held(pattern.ownership.own, pattern.neighbours(rings)), block)


def own_links(couplings: SciPyMatrix, points: Array | None, fine: Ownership) -> list[Link]:
    """Have each rank coarsen the `couplings` among its own nodes, so that no matrix has to move."""
    team, links = fine.team, []
    coarsest = max(COARSEST_NODES // team.size, 2)
    worthwhile = fine.total > COARSEST_NODES and couplings.nnz
    own = transfers_for(couplings, points, coarsest) if worthwhile else []
    for depth in range(team.largest(len(own))):
        size = len(fine.own)
        rows = own[depth] if depth < len(own) else sparse.eye_array(size, format="csr")
        coarse = Ownership.of(rows.shape[1], team)
        parts = rows.data, rows.indices.astype(np.int64) + coarse.own.start, rows.indptr
        links.append((SpreadMatrix(sparse.csr_array(parts, (size, coarse.total)), fine), coarse))
        fine = coarse
    return links


def with_coarse_grids(finest: Grid, pattern: SpreadMatrix, links: Sequence[Link]) -> list[Grid]:
    """Return the finest grid of a pattern, and one more for each link. This is collective."""
    grids, held = [finest], held_of(finest, pattern.ownership)
    for transfer, coarse in links:
        rows, pattern = transfer.rows_of(held), pattern.projected(transfer, coarse)
        pattern = symmetric_pattern_of(pattern.rows, coarse)
        held = Held(range(coarse.total), np.empty(0, np.int64), whole=True)
        if coarse.total > SHARED_NODES:
            held = Held(coarse.own, np.union1d(pattern.neighbours(1), coarse.foreign(rows.indices)))
        fine = grids.pop()
        grids.append(Grid(fine.layout, fine.graph, Transfer.of(held.columns_of(rows))))
        grids.append(_grid(pattern, held, fine.layout.block))
    return grids
