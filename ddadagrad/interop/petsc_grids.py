"""Grids from a distributed PETSc matrix, and from its DMDA where that can be coarsened."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ddadagrad.algebraic.coarsening import classical_transfers
from ddadagrad.arrays import Array
from ddadagrad.parallel.layout import Layout
from ddadagrad.parallel.team import Team
from ddadagrad.sparse.graph import Graph
from ddadagrad.sparse.transfer import Transfer
from ddadagrad.subspaces.grids import COARSEST_NODES, SHARED_NODES, Grid


def _as_scipy(mat: Any) -> Any:
    starts, columns, values = mat.getValuesCSR()
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, mat.getSize()[1]))


def _as_petsc(rows: Any, own_columns: int, comm: Any) -> Any:
    rows.sort_indices()
    parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=parts, comm=comm)


def _plain(mat: Any) -> Any:
    return mat if mat.getType() in ("seqaij", "mpiaij") else mat.convert("aij", PETSc.Mat())


def fetched(mat: Any, rows: Array, *, square: bool) -> Any:
    """Return some rows from any ranks, in the given order; if `square`, those columns too."""
    order = np.argsort(rows)
    chosen = PETSc.IS().createGeneral(rows[order].astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    every = PETSc.IS().createStride(mat.getSize()[1], 0, 1, comm=PETSc.COMM_SELF)
    (piece,) = _plain(mat).createSubMatrices(chosen, chosen if square else every)
    matrix, place = _as_scipy(piece), np.argsort(order)
    piece.destroy()
    matrix = matrix[place][:, place] if square else matrix[place]
    matrix.sort_indices()
    return matrix


def _couplings(hessian: Any) -> Any:
    """Return a symmetric matrix that is positive on the diagonal and on the Hessian's pattern."""
    rows, (first, _) = abs(_as_scipy(_plain(hessian))), hessian.getOwnershipRange()
    floor = 1e-8 * (hessian.norm(PETSc.NormType.INFINITY) or 1.0)
    rows.data += floor
    rows = sparse.csr_array(rows + floor * sparse.eye_array(*rows.shape, k=first))
    couplings = _as_petsc(rows, rows.shape[0], hessian.comm)
    couplings.axpy(1.0, couplings.transpose(PETSc.Mat()))
    return couplings


def _can_halve(dm: Any) -> bool:
    axes = zip(dm.getSizes(), dm.getBoundaryType(), dm.getOwnershipRanges(), strict=True)
    periodic, room = PETSc.DM.BoundaryType.PERIODIC, 4 * max(dm.getStencilWidth(), 1)
    return all(n % 2 == (kind != periodic) and min(owned) >= room for n, kind, owned in axes)


def _levels(hessian: Any, dm: Any, team: Team) -> tuple[list[Any], list[Any]]:
    """Return each level's couplings, and the prolongations between them, finest first."""
    couplings, transfers = [_couplings(hessian)], []

    def add(transfer: Any) -> None:
        transfers.append(transfer)
        couplings.append(couplings[-1].ptap(transfer))

    while dm and couplings[-1].getSize()[0] > COARSEST_NODES and _can_halve(dm):
        fine, dm = dm, dm.coarsen()
        add(_plain(dm.createInterpolation(fine)[0]))
    # Each rank coarsens its own block, so no matrix has to move.
    block = _as_scipy(couplings[-1].getDiagonalBlock())
    large = couplings[-1].getSize()[0] > COARSEST_NODES
    own = (
        classical_transfers(block, max(COARSEST_NODES // team.size, 2))
        if large and block.nnz
        else []
    )
    for depth in range(max(*team.allgather(len(own)), not transfers and not large)):
        size = couplings[-1].getLocalSize()[0]
        rows = own[depth] if depth < len(own) else sparse.eye_array(size, format="csr")
        widths = team.allgather(rows.shape[1])
        parts = rows.data, rows.indices + sum(widths[: team.rank]), rows.indptr
        add(_as_petsc(sparse.csr_array(parts, (size, sum(widths))), rows.shape[1], hessian.comm))
    return couplings, transfers


def _layout(couplings: Any, rings: int, parents: Array, team: Team) -> Layout:
    first, last = couplings.getOwnershipRange()
    near = PETSc.IS().createGeneral(np.arange(first, last, dtype=PETSc.IntType), PETSc.COMM_SELF)
    if team.size > 1:
        couplings.increaseOverlap(near, rings)
    wanted = np.concatenate([near.getIndices(), parents])
    nodes = np.concatenate(
        [np.arange(first, last), np.unique(wanted[(wanted < first) | (wanted >= last)])]
    )
    owners = np.searchsorted(couplings.getOwnershipRanges(), nodes, side="right") - 1
    return Layout(nodes.astype(np.uint64), 1, team, owners)


def distributed_grids(
    hessian: Any, dm: Any, rings: int, team: Team, *, coarsen: bool
) -> list[Grid]:
    """Return grids whose owned nodes are PETSc's. Small coarse ones are held whole."""
    couplings, transfers = _levels(hessian, dm, team) if coarsen else ([_couplings(hessian)], [])
    layout, grids = _layout(couplings[0], rings, np.empty(0, int), team), []
    for depth, level in enumerate(couplings):
        nodes = layout.keys.astype(int)
        graph = Graph.of(fetched(level, nodes, square=True))
        if depth == len(transfers):
            grids.append(Grid(layout, graph, None))
            break
        rows = fetched(transfers[depth], nodes, square=False)
        below = Layout.whole(rows.shape[1])
        if rows.shape[1] > SHARED_NODES:
            below = _layout(couplings[depth + 1], 1, rows.indices, team)
        grids.append(Grid(layout, graph, Transfer.of(rows[:, below.keys.astype(int)])))
        layout = below
    return grids
