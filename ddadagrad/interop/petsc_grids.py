"""Grids from a distributed PETSc matrix, and from its DMDA where that can be coarsened."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ddadagrad.algebraic.blocks import BLOCK_SIZES, evident_block_size, nodal, points_behind
from ddadagrad.algebraic.coarsening import transfers_for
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


def nodes_of(hessian: Any, x: Any, team: Team) -> tuple[int, Array | None]:
    """Return the unknowns a node, and this rank's nodes' places if a near-null space tells them."""
    block = max(hessian.getBlockSize(), x.getBlockSize())
    dm = x.getDM() or hessian.getDM()
    if block == 1 and not dm and hessian.getSize()[0] > COARSEST_NODES:
        block = evident_block_size(_as_scipy(_plain(hessian)), team)
    if block not in BLOCK_SIZES:
        return 1, None
    space = hessian.getNearNullSpace()
    modes = [mode.array_r for mode in space.getVecs()] if space else []
    return block, points_behind(np.column_stack(modes), block, team) if modes else None


def _couplings(hessian: Any, block: int) -> Any:
    """Return a symmetric matrix that is positive on the diagonal and on the Hessian's pattern."""
    rows, first = nodal(_as_scipy(_plain(hessian)), block), hessian.getOwnershipRange()[0] // block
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


def _levels(
    finest: Any, dm: Any, nodes: tuple[int, Array | None], team: Team
) -> tuple[list[Any], list[Any]]:
    """Return each level's couplings, and the prolongations between them, finest first."""
    couplings, transfers, (size_of_node, points) = [finest], [], nodes

    def add(transfer: Any) -> None:
        transfers.append(transfer)
        couplings.append(couplings[-1].ptap(transfer))

    while dm and couplings[-1].getSize()[0] > COARSEST_NODES and _can_halve(dm):
        fine, dm = dm, dm.coarsen()
        rows = (
            nodal(_as_scipy(_plain(dm.createInterpolation(fine)[0])), size_of_node) / size_of_node
        )
        width = dm.createGlobalVec().getLocalSize() // size_of_node
        add(_as_petsc(rows, width, finest.comm))
        points = None
    # Each rank coarsens its own block, so no matrix has to move.
    block = _as_scipy(couplings[-1].getDiagonalBlock())
    large = couplings[-1].getSize()[0] > COARSEST_NODES
    own = (
        transfers_for(block, points, max(COARSEST_NODES // team.size, 2))
        if large and block.nnz
        else []
    )
    for depth in range(team.largest(len(own))):
        size = couplings[-1].getLocalSize()[0]
        rows = own[depth] if depth < len(own) else sparse.eye_array(size, format="csr")
        widths = team.allgather(rows.shape[1])
        parts = rows.data, rows.indices + sum(widths[: team.rank]), rows.indptr
        add(_as_petsc(sparse.csr_array(parts, (size, sum(widths))), rows.shape[1], finest.comm))
    return couplings, transfers


def _layout(couplings: Any, rings: int, parents: Array, block: int, team: Team) -> Layout:
    first, last = couplings.getOwnershipRange()
    near = PETSc.IS().createGeneral(np.arange(first, last, dtype=PETSc.IntType), PETSc.COMM_SELF)
    if team.size > 1:
        couplings.increaseOverlap(near, rings)
    wanted = np.concatenate([near.getIndices(), parents])
    nodes = np.concatenate(
        [np.arange(first, last), np.unique(wanted[(wanted < first) | (wanted >= last)])]
    )
    owners = np.searchsorted(couplings.getOwnershipRanges(), nodes, side="right") - 1
    return Layout(nodes.astype(np.uint64), block, team, owners)


def distributed_grids(
    hessian: Any, dm: Any, nodes: tuple[int, Array | None], rings: int, team: Team, *, coarsen: bool
) -> list[Grid]:
    """Return grids whose owned nodes are PETSc's. Small coarse ones are held whole."""
    block, finest = nodes[0], _couplings(hessian, nodes[0])
    couplings, transfers = _levels(finest, dm, nodes, team) if coarsen else ([finest], [])
    layout, grids = _layout(couplings[0], rings, np.empty(0, int), block, team), []
    for depth, level in enumerate(couplings):
        held = layout.keys.astype(int)
        graph = Graph.of(fetched(level, held, square=True))
        if depth == len(transfers):
            grids.append(Grid(layout, graph, None))
            break
        rows = fetched(transfers[depth], held, square=False)
        below = Layout.whole(rows.shape[1], block)
        if rows.shape[1] > SHARED_NODES:
            below = _layout(couplings[depth + 1], 1, rows.indices, block, team)
        grids.append(Grid(layout, graph, Transfer.of(rows[:, below.keys.astype(int)])))
        layout = below
    return grids
