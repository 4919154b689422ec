"""Coarse levels for a matrix: by its nodes' places if those are known, or else by pyamg."""

import numpy as np
from scipy import sparse

from ddadagrad.arrays import Array, SciPyMatrix
from ddadagrad.mesh.aggregation import coarser_levels
from ddadagrad.mesh.point_graph import PointGraph
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import Grid


def transfers_for(couplings: SciPyMatrix, points: Array | None, coarsest: int) -> list[SciPyMatrix]:
    """Return prolongations, finest first, for a symmetric matrix of couplings between nodes."""
    if points is None:
        return _classical_transfers(couplings, coarsest)
    pattern = sparse.csr_array(abs(couplings) + sparse.eye_array(len(points)), dtype=bool)
    graph = PointGraph(
        np.arange(len(points)), np.array(points, float, order="C"), pattern, 1, Team()
    )
    return [p.as_sparse(len(coarse.names)) for p, coarse in coarser_levels(graph, coarsest)]


def _classical_transfers(matrix: SciPyMatrix, coarsest: int) -> list[SciPyMatrix]:
    """Return prolongations, finest first, whose rows are convex combinations or empty.

    They are made for the Laplacian with the sizes of the matrix's couplings, which suits any
    matrix, definite or not, and keeps constants.
    """
    import pyamg

    couplings = sparse.triu(abs(matrix), k=1, format="csr")
    couplings = (couplings + couplings.T) / (couplings.max() or 1.0)
    degrees = couplings.sum(axis=1)
    laplacian = sparse.csr_array(
        sparse.diags_array(degrees * (1 + 1e-10) + (degrees == 0)) - couplings
    )
    laplacian.indices, laplacian.indptr = (
        a.astype(np.int32) for a in (laplacian.indices, laplacian.indptr)
    )
    transfers: list[SciPyMatrix] = []
    while laplacian.shape[0] > coarsest:
        levels = pyamg.ruge_stuben_solver(laplacian, max_levels=2, max_coarse=1).levels
        # Stop where the graph no longer shrinks, or fills in as an expander's does.
        if len(levels) < 2 or levels[1].A.nnz > max(1.5 * matrix.nnz, 1e5):
            break
        transfer = sparse.csr_array(levels[0].P)
        if not 0 < transfer.shape[1] < 0.85 * transfer.shape[0]:
            break
        transfer.data = np.where(transfer.data > 0, transfer.data, 0.0)
        transfer.eliminate_zeros()
        transfer.data /= np.repeat(transfer.sum(axis=1), np.diff(transfer.indptr))
        transfers.append(transfer)
        laplacian = levels[1].A
    return transfers


def whole_grids(pattern: SciPyMatrix, transfers: list[SciPyMatrix], block: int) -> list[Grid]:
    """Return the grids that a pattern and its prolongations make, each held whole."""
    grids = []
    for transfer in [*transfers, None]:
        rows = None if transfer is None else Transfer.of(transfer)
        grids.append(Grid(Layout.whole(pattern.shape[0], block), Graph.of(pattern), rows))
        if transfer is not None:
            diagonal = sparse.eye_array(transfer.shape[1], format="csr")
            pattern = transfer.T.tocsr() @ (pattern @ transfer) + diagonal
            pattern.data[:] = 1.0
    return grids
